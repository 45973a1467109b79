//! A worker's cache of signatures.

use crate::key::Signature;

/// The number of entries in each bucket.
const WAYS: usize = 4;

/// A keyed hash of the signing key and of all the signed data except the validity period.
pub(crate) type CacheKey = [u8; 16];

/// A cache key, the Unix time of signing, and the signature. It is a tuple so that it is `Zeroable`.
pub(crate) type Entry = (CacheKey, u64, Signature);

/// A set-associative LRU cache. Pages that have not been written to use no memory.
pub(crate) struct SignatureCache(Vec<[Entry; WAYS]>);

impl SignatureCache {
    pub(crate) fn new(entries: usize) -> Self {
        Self(bytemuck::zeroed_vec(entries / WAYS))
    }

    /// Returns the entry for `key`, or else the entry to overwrite with it. That is the least
    /// recently used one, so a popular RRset survives a walk through the zone.
    #[inline]
    pub(crate) fn entry(&mut self, key: CacheKey) -> &mut Entry {
        let index = u128::from_le_bytes(key) as usize % self.0.len();
        let bucket = &mut self.0[index];
        let way = bucket.iter().position(|(cached, ..)| *cached == key).unwrap_or(WAYS - 1);

        bucket[..=way].rotate_right(1);
        &mut bucket[0]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_popular_entry_survives_a_scan() {
        let mut cache = SignatureCache::new(WAYS);
        let mut hits =
            |byte: u8| std::mem::replace(&mut cache.entry([byte; 16]).0, [byte; 16]) == [byte; 16];

        assert!(!hits(1));
        for other in 2..20 {
            assert!(!hits(other));
            assert!(hits(1));
        }
        assert!(!hits(2));
    }
}
