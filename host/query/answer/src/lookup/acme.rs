//! Answers for the names of ACME DNS-01 challenges.

use windrose_dns::{BufferFull, RecordType, Section};
use windrose_zone::LookupResult;

use super::{Lookup, NameContents, Step};
use crate::Outcome;

/// The TTL is short because the next challenge for the same name may follow immediately.
const CHALLENGE_TTL: u32 = 1;

impl<'a> Lookup<'a, '_> {
    /// Answers from the challenges, or returns `None` if they do not change the zone's answer.
    #[inline(never)]
    pub(super) fn answer_acme_challenge(
        &mut self,
        name: &[u8],
        found: &LookupResult<'a>,
    ) -> Result<Option<Step<'a>>, BufferFull> {
        let challenges = self.snapshot.challenges.load();
        let Some(records) = challenges.get(name) else { return Ok(None) };

        // A challenge hides a wildcard, but is merged with the name's own node.
        let own_node = match *found {
            LookupResult::NxDomain => None,
            LookupResult::Node(node) if !records.is_empty() => {
                (node.name() == name).then_some(node)
            }
            _ => return Ok(None),
        };
        let asks_for_txt = matches!(self.query.record_type, RecordType::TXT | RecordType::ANY);
        if own_node.is_some_and(|node| !asks_for_txt || node.rrset(RecordType::CNAME).is_some()) {
            return Ok(None);
        }

        if records.is_empty() || !asks_for_txt {
            let contents =
                NameContents::Synthesised((!records.is_empty()).then_some(RecordType::TXT));
            return self.answer_negative(name, contents, CHALLENGE_TTL).map(Some);
        }

        let from_zone = own_node.and_then(|node| node.rrset(RecordType::TXT));
        self.add_merged_rrset(
            Section::Answer,
            name,
            RecordType::TXT,
            CHALLENGE_TTL,
            records,
            from_zone,
        )?;
        Ok(Some(Step::Done(Outcome::Static)))
    }
}
