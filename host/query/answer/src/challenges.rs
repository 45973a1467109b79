//! The TXT records of ACME DNS-01 challenges (RFC 8555 §8.4), which are overlaid on the zones.

use std::collections::HashMap;

use windrose_dns::{Name, name};

/// The first label of a challenge name, including its length byte.
pub const CHALLENGE_LABEL: &[u8] = b"\x0f_acme-challenge";

/// The TXT RDATA of each challenge name. Its ancestors are present as empty non-terminals.
#[derive(Default)]
pub struct ChallengeRecords(HashMap<Name, Vec<Vec<u8>>>);

impl ChallengeRecords {
    /// Adds a TXT record. `text` must be shorter than 256 bytes.
    pub fn add(&mut self, owner: &Name, text: &str) {
        for suffix in name::suffixes(owner) {
            self.0.entry(Name::from_wire(suffix)).or_default();
        }

        let rdata = [&[text.len() as u8], text.as_bytes()].concat();
        self.0.entry(owner.clone()).or_default().push(rdata);
    }

    /// Returns the RDATA at a name. It is empty for an ancestor of a challenge name.
    pub(crate) fn get(&self, name: &[u8]) -> Option<&[Vec<u8>]> {
        self.0.get(name).map(Vec::as_slice)
    }
}
