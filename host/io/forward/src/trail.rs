//! An EDNS option by which forwarders of ours tell each other two things: that a look-up is a predicted
//! one, and which of them it has been through. Other servers ignore it (RFC 6891 §6.1.2).

use std::hash::{BuildHasher, RandomState};

use windrose_dns::Message;
use windrose_dns::edns::TRAIL;

const HOPS: usize = 8;

#[derive(Clone, Default)]
pub(crate) struct Trail {
    pub(crate) is_predicted: bool,
    marks: Vec<[u8; 4]>,
}

impl Trail {
    /// The value is a byte of flags, and then the marks.
    pub(crate) fn of(query: &Message) -> Self {
        let (&flags, marks) =
            query.option(TRAIL).and_then(<[u8]>::split_first).unwrap_or((&0, &[]));
        Self { is_predicted: flags & 1 == 1, marks: marks.as_chunks().0.into() }
    }

    /// None if the query has been here before, or has gone round for too long. Our mark differs from
    /// name to name, so an upstream cannot know us by it.
    pub(crate) fn extended(mut self, secret: &RandomState, name: &[u8]) -> Option<Self> {
        let mark = (secret.hash_one(name) as u32).to_be_bytes();
        (self.marks.len() < HOPS && !self.marks.contains(&mark)).then(|| {
            self.marks.push(mark);
            self
        })
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        [&[u8::from(self.is_predicted)], self.marks.as_flattened()].concat()
    }
}
