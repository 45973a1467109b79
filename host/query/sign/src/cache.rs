//! The signatures that one core has made.

use crate::key::Signature;

const WAYS: usize = 4;

/// A keyed hash of the key and of all that is signed but the times; when it was made; and the signature.
pub(crate) type Entry = ([u8; 16], u64, Signature);

/// Pages that hold nothing yet take no memory.
pub(crate) struct Cache(Vec<[Entry; WAYS]>);

impl Cache {
    pub(crate) fn new(entries: usize) -> Self {
        Self(bytemuck::zeroed_vec(entries / WAYS))
    }

    /// The entry for `subject`, or else the one that is to make room for it. That is the one used longest ago,
    /// so a set that is asked for often outlasts a walk through the zone.
    pub(crate) fn place(&mut self, subject: [u8; 16]) -> &mut Entry {
        let index = u128::from_le_bytes(subject) as usize % self.0.len();
        let ways = &mut self.0[index];
        let way = ways.iter().position(|it| it.0 == subject).unwrap_or(WAYS - 1);
        ways[..=way].rotate_right(1);
        &mut ways[0]
    }
}
