//! The private EDNS option that Windrose forwarders send to each other.
//!
//! It says whether a query is a prefetch, and which forwarders it has passed through, so that loops
//! are detected. Other servers ignore it (RFC 6891 §6.1.2).

use std::hash::{BuildHasher, RandomState};

use windrose_dns::{Message, edns};

const MAX_HOPS: usize = 8;
const PREFETCH_FLAG: u8 = 1;

type HopId = [u8; 4];

/// The option's value. On the wire it is a byte of flags, followed by the hop ids.
#[derive(Clone, Default)]
pub(crate) struct PathOption {
    pub(crate) is_prefetch: bool,
    hops: Vec<HopId>,
}

impl PathOption {
    /// Reads the option of a query. A query without one has an empty path.
    pub(crate) fn from_query(query: &Message) -> Self {
        let Some([flags, hops @ ..]) = query.option(edns::FORWARDING_PATH) else {
            return Self::default();
        };
        let (hops, _) = hops.as_chunks();

        Self { is_prefetch: flags & PREFETCH_FLAG != 0, hops: hops.into() }
    }

    /// Returns the path of a prefetch that starts at this server.
    pub(crate) fn for_prefetch(hasher: &RandomState, name: &[u8]) -> Self {
        Self { is_prefetch: true, hops: vec![hop_id(hasher, name)] }
    }

    /// Adds this server to the path. Returns `None` if it is already there, or if the path is too
    /// long.
    pub(crate) fn with_hop(mut self, hasher: &RandomState, name: &[u8]) -> Option<Self> {
        let id = hop_id(hasher, name);
        if self.hops.len() >= MAX_HOPS || self.hops.contains(&id) {
            return None;
        }

        self.hops.push(id);
        Some(self)
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let flags = if self.is_prefetch { PREFETCH_FLAG } else { 0 };
        [&[flags], self.hops.as_flattened()].concat()
    }
}

/// This server's id differs from name to name, so an upstream cannot use it to track the server.
fn hop_id(hasher: &RandomState, name: &[u8]) -> HopId {
    (hasher.hash_one(name) as u32).to_be_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn query_that_returns_to_a_server_is_a_loop() {
        let hasher = RandomState::new();
        let path = PathOption::default().with_hop(&hasher, b"a").unwrap();

        assert!(path.clone().with_hop(&hasher, b"a").is_none());
        assert!(path.with_hop(&hasher, b"b").is_some());
    }

    #[test]
    fn path_is_limited_to_max_hops() {
        let hasher = RandomState::new();
        let path_of = |hops: usize| {
            (0..hops as u8)
                .try_fold(PathOption::default(), |path, hop| path.with_hop(&hasher, &[hop]))
        };

        assert!(path_of(MAX_HOPS).is_some());
        assert!(path_of(MAX_HOPS + 1).is_none());
    }
}
