//! Signs the RRsets of a reply. Each worker has its own signer.

use std::hash::{BuildHasher, Hasher, RandomState};
use std::ops::Range;

use siphasher::sip128::{Hasher128, SipHasher13};
use windrose_dns::{
    BufferFull, CLASS_IN, Checkpoint, MAX_MESSAGE, RecordType, Reply, Section, name,
};

use crate::Keyring;
use crate::cache::SignatureCache;

const DAY: u64 = 86_400;
/// How far a signature's inception is backdated, for resolvers whose clocks are slow.
const INCEPTION_OFFSET: u64 = DAY;
/// How long a signature is valid after it is made.
const VALIDITY: u64 = 14 * DAY;
/// How long a signature is served. The rest of its validity outlasts any resolver's cache.
const REFRESH_INTERVAL: u64 = 3 * DAY;

/// The number of cached signatures, indexed by [`Variety`].
const CACHE_ENTRIES: [usize; 2] = [1 << 17, 1 << 13];
/// The number of new signatures per second, indexed by [`Variety`]. Each takes about 25 µs. Clients
/// with a verified source address have one such budget, and all other clients share another.
const SIGNATURES_PER_SECOND: [u64; 2] = [6000, 3000];
/// The size of a burst, as the time that it takes to accumulate.
const BURST_MS: u64 = 250;

/// The offsets of the RRSIG fields that differ between keys (RFC 4034 §3.1).
const ALGORITHM: usize = 2;
const EXPIRATION: Range<usize> = 8..12;
const INCEPTION: Range<usize> = 12..16;
const KEY_TAG: Range<usize> = 16..18;

/// The class of an RRset. Each has its own signature cache and rate limit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RRsetClass {
    /// The zone's contents bound the number of such RRsets.
    Bounded,
    /// The RRset depends on a name that the client chose, so a flood can request new ones forever.
    Unbounded,
}

/// A request to sign the single RRset that has been added to a reply `since` a mark.
pub struct SignRequest<'a> {
    pub keyring: &'a Keyring,
    pub section: Section,
    pub owner: &'a [u8],
    pub since: Checkpoint,
    pub class: RRsetClass,
    /// Whether the same RRset may have a different TTL in another reply.
    pub ttl_varies: bool,
    /// Whether the client's source address is known not to be spoofed.
    pub is_verified: bool,
    /// A monotonic time in milliseconds.
    pub now: u64,
    /// The Unix time in seconds.
    pub unix_time: u64,
}

/// One worker's online signer. It allocates on first use, and never again.
#[derive(Default)]
pub struct Signer {
    state: Option<Box<SignerState>>,
    /// The number of signatures made since the caller last reset this counter.
    pub signatures_made: u64,
    /// The number of RRsets that the rate limit left unsigned, since the caller last reset it.
    pub rate_limited: u64,
}

struct SignerState {
    hasher: SipHasher13,
    caches: [SignatureCache; 2],
    /// The rate limiters, indexed by the class of RRset and then by whether the client is verified.
    limiters: [[RateLimiter; 2]; 2],
    /// The RDATA of the RRset's records, and later of each RRSIG.
    rdata: Vec<u8>,
    /// The position of each record in `rdata`.
    records: Vec<Range<usize>>,
    /// The input to the signature (RFC 4034 §3.1.8.1).
    signed_data: Vec<u8>,
}

impl SignerState {
    fn new() -> Box<Self> {
        let random = RandomState::new();
        Box::new(Self {
            hasher: SipHasher13::new_with_keys(random.hash_one(0), random.hash_one(1)),
            caches: CACHE_ENTRIES.map(SignatureCache::new),
            limiters: Default::default(),
            rdata: Vec::with_capacity(MAX_MESSAGE),
            records: Vec::with_capacity(MAX_MESSAGE / 12),
            signed_data: Vec::with_capacity(2 * MAX_MESSAGE),
        })
    }
}

impl Signer {
    /// Adds an RRSIG for each key. If the rate limit forbids a new signature, this counts it and
    /// fails as though the reply were full.
    pub fn sign(&mut self, reply: &mut Reply, request: &SignRequest) -> Result<(), BufferFull> {
        let &SignRequest { keyring, section, owner, unix_time, .. } = request;
        let class = request.class as usize;
        let SignerState { hasher, caches, limiters, rdata, records, signed_data } =
            &mut **self.state.get_or_insert_with(SignerState::new);

        rdata.clear();
        records.clear();
        let Some((record_type, ttl)) = reply.read_canonical_rdata(request.since, rdata, records)
        else {
            return Ok(());
        };
        // Put the records in canonical order (RFC 4034 §6.3).
        records.sort_unstable_by_key(|record| &rdata[record.clone()]);
        records.dedup_by_key(|record| &rdata[record.clone()]);

        // A record's TTL may be lower than the signed one. Rounding up to 2^n - 1 therefore lets a
        // few signatures cover every TTL that a policy returns.
        let original_ttl =
            if request.ttl_varies { u32::MAX >> ttl.max(63).leading_zeros() } else { ttl };
        let labels = name::labels(owner).count() - usize::from(name::is_wildcard(owner));

        // The fields that differ between keys are zero for now.
        signed_data.clear();
        signed_data.extend(record_type.0.to_be_bytes());
        signed_data.extend([0, labels as u8]);
        signed_data.extend(original_ttl.to_be_bytes());
        signed_data.extend([0; KEY_TAG.end - EXPIRATION.start]);
        signed_data.extend(&*keyring.apex);
        let rrsig_header_length = signed_data.len();

        for record in records.iter() {
            signed_data.extend(owner);
            signed_data.extend([record_type.0, CLASS_IN].map(u16::to_be_bytes).as_flattened());
            signed_data.extend(original_ttl.to_be_bytes());
            signed_data.extend((record.len() as u16).to_be_bytes());
            signed_data.extend(&rdata[record.clone()]);
        }
        let mut rrset_hasher = *hasher;
        rrset_hasher.write(signed_data);

        let needs_ksk =
            matches!(record_type, RecordType::DNSKEY | RecordType::CDS | RecordType::CDNSKEY);
        let keys = keyring
            .signing_keys
            .iter()
            .filter(|key| if needs_ksk { key.is_ksk } else { key.is_zsk });
        for key in keys {
            let mut key_hasher = rrset_hasher;
            key_hasher.write(&key.public);
            key_hasher.write_u16(key.tag);
            let cache_key = key_hasher.finish128().as_bytes();

            let (cached_key, cached_at, signature) = caches[class].entry(cache_key);
            // The lower bound matters too, because the clock may have been set back.
            let is_fresh = *cached_key == cache_key
                && (*cached_at..*cached_at + REFRESH_INTERVAL).contains(&unix_time);
            let signed_at = if is_fresh { *cached_at } else { unix_time };

            let expiration = (signed_at + VALIDITY) as u32;
            let inception = signed_at.saturating_sub(INCEPTION_OFFSET) as u32;
            signed_data[ALGORITHM] = key.algorithm;
            signed_data[EXPIRATION].copy_from_slice(&expiration.to_be_bytes());
            signed_data[INCEPTION].copy_from_slice(&inception.to_be_bytes());
            signed_data[KEY_TAG].copy_from_slice(&key.tag.to_be_bytes());

            if !is_fresh {
                let limiter = &mut limiters[class][usize::from(request.is_verified)];
                if limiter.try_acquire(SIGNATURES_PER_SECOND[class], request.now)
                    && let Some(new_signature) = key.key_pair.sign(signed_data)
                {
                    *cached_key = cache_key;
                    *cached_at = signed_at;
                    *signature = new_signature;
                    self.signatures_made += 1;
                } else {
                    self.rate_limited += 1;
                    return Err(BufferFull);
                }
            }

            rdata.clear();
            rdata.extend(&signed_data[..rrsig_header_length]);
            rdata.extend_from_slice(signature);
            reply.add(section, owner, RecordType::RRSIG, ttl, rdata)?;
        }
        Ok(())
    }
}

/// A token bucket.
#[derive(Default)]
struct RateLimiter {
    /// The time at which the bucket is full again, in thousandths of one signature's interval.
    full_at: u64,
}

impl RateLimiter {
    fn try_acquire(&mut self, per_second: u64, now_ms: u64) -> bool {
        let full_at = self.full_at.max(now_ms * per_second) + 1000;
        let is_allowed = full_at <= (now_ms + BURST_MS) * per_second;
        if is_allowed {
            self.full_at = full_at;
        }
        is_allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limiter_allows_one_burst_and_then_its_rate() {
        let mut limiter = RateLimiter::default();
        let mut allowed_at = |now| (0..1000).filter(|_| limiter.try_acquire(100, now)).count();

        assert_eq!(allowed_at(5000), 25);
        assert_eq!(allowed_at(5100), 10);
        assert_eq!(allowed_at(60_000), 25);
    }
}
