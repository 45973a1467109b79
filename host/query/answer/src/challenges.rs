//! The TXT records of ACME's DNS-01 challenge (RFC 8555 §8.4), which lie over the zones.

use std::collections::HashMap;

use windrose_dns::{Full, Name, RecordType, Section, name};
use windrose_sign::Variety;
use windrose_zone::Found;

use crate::Outcome;
use crate::lookup::{Lookup, Step};
use crate::signing::Holding;

/// With its length.
pub const CHALLENGE_LABEL: &[u8] = b"\x0f_acme-challenge";
/// The next challenge for the same name may follow at once.
const TTL: u32 = 1;

/// The data of each name's records. Its ancestors are there too, with none.
#[derive(Default)]
pub struct Challenges(HashMap<Name, Vec<Vec<u8>>>);

impl Challenges {
    /// `text` is under 256 bytes long.
    pub fn add(&mut self, owner: &Name, text: &str) {
        name::suffixes(owner).for_each(|it| _ = self.0.entry(Name::from_wire(it)).or_default());
        self.0
            .entry(owner.clone())
            .or_default()
            .push([&[text.len() as u8], text.as_bytes()].concat());
    }
}

impl<'a> Lookup<'a, '_> {
    /// None if the challenges make no difference to what the zone has.
    #[inline(never)]
    pub(crate) fn step_to_challenge(
        &mut self,
        name: &[u8],
        found: &Found<'a>,
    ) -> Result<Option<Step<'a>>, Full> {
        let challenges = self.snapshot.challenges.load();
        let Some(texts) = challenges.0.get(name) else { return Ok(None) };
        let own = match *found {
            Found::Missing => None,
            Found::Node(node) if !texts.is_empty() => Some(node).filter(|it| it.name() == name),
            _ => return Ok(None),
        };
        let is_asked = matches!(self.query.record_type, RecordType::TXT | RecordType::ANY);
        if own.is_some_and(|it| !is_asked || it.set(RecordType::CNAME).is_some()) {
            return Ok(None);
        }
        if texts.is_empty() || !is_asked {
            let holding = Holding::Only((!texts.is_empty()).then_some(RecordType::TXT));
            return self.deny(name, holding, TTL).map(Some);
        }
        let own =
            own.and_then(|it| it.set(RecordType::TXT)).into_iter().flat_map(|it| it.records());
        let (mark, own) =
            (self.reply.mark(), own.filter(|it| !texts.iter().any(|text| text == it)));
        for data in texts.iter().map(Vec::as_slice).chain(own) {
            self.reply.add(Section::Answer, name, RecordType::TXT, TTL, data)?;
        }
        self.sign(Section::Answer, name, mark, Variety::Stock, false)?;
        Ok(Some(Step::Done(Outcome::Static)))
    }
}
