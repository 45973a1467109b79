//! A cached answer, which is encoded once so that a hit only has to copy it.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering::Relaxed};

use windrose_dns::edns::{self, ExtendedError, ExtendedErrorCode};
use windrose_dns::{
    BufferFull, HEADER_LEN, MAX_MESSAGE, MAX_TTL, Message, NameBuf, Query, Rcode, Record,
    RecordType, Reply, Section, encode_question,
};
use windrose_model::CacheSettings;

use crate::scrub::{Scrubbed, scrub};
use crate::{EcsKey, Key};

/// The TTL of a stale answer. It is also how long one is served before the upstreams are tried
/// again (RFC 8767 §4, §5).
pub const STALE_TTL: u32 = 30;
/// How long a resolution failure is cached. RFC 9520 §3.2 requires at least one second.
const FAILURE_TTL_MS: u64 = 5000;
/// The allocator's overhead for each allocation.
const ALLOCATION_OVERHEAD: usize = 24;
/// The hit count that eviction uses stops at this.
const MAX_HITS: u8 = 3;
/// The size of a record's TYPE, CLASS, TTL and RDLENGTH.
const RECORD_FIXED_LEN: usize = 10;
/// The offset of SCOPE PREFIX-LENGTH in an ECS option.
const ECS_SCOPE_OFFSET: usize = 3;

/// A cached answer, negative answer or resolution failure.
pub struct Entry {
    pub key: Key,
    pub rcode: Rcode,
    /// When it was stored.
    pub stored: u64,
    /// When its TTL ends.
    pub expires: u64,
    /// The number of records in the answer section, and in the authority section.
    record_counts: [u16; 2],
    /// The records as they follow the question in a reply, with their original TTLs.
    records: Box<[u8]>,
    /// It is served until this time even though it has expired.
    stale_until: AtomicU64,
    pub(crate) hits: AtomicU8,
    /// Whether it was prefetched and has not been given to a client yet.
    pub(crate) is_unused_prefetch: AtomicBool,
}

impl Entry {
    /// Builds the entry for an upstream's reply. Returns `None` unless the reply is an answer,
    /// NODATA or NXDOMAIN.
    pub fn from_reply(
        question: &Key,
        reply: &Message,
        settings: &CacheSettings,
        now: u64,
    ) -> Option<Self> {
        let rcode = [Rcode::NoError, Rcode::NxDomain]
            .into_iter()
            .find(|&rcode| rcode as u16 == reply.rcode())?;
        let Key { name, variant } = question;
        let Scrubbed { records, is_answered } =
            scrub(reply, name, variant.record_type, variant.dnssec_ok)?;

        let is_referral =
            records.is_empty() && !reply.recursion_available() && !reply.is_authoritative();
        let is_contradictory = is_answered && rcode == Rcode::NxDomain;
        if is_referral || is_contradictory {
            return None;
        }

        // A negative answer without a SOA is not cached (RFC 2308 §5).
        let negative_ttl = negative_ttl(&records).unwrap_or(0).min(settings.max_negative_ttl);
        let capped_ttl = |record: &Record| {
            if record.ttl > MAX_TTL {
                // A TTL with its top bit set counts as 0 (RFC 2181 §8).
                0
            } else if record.section == Section::Authority && !is_answered {
                record.ttl.min(negative_ttl).min(settings.max_ttl)
            } else {
                record.ttl.min(settings.max_ttl)
            }
        };
        let records = records.into_iter().map(|record| (record, capped_ttl(record)));
        let record_ttls = records.clone().map(|(_, ttl)| ttl);
        let ttl = record_ttls.chain((!is_answered).then_some(negative_ttl)).min().unwrap_or(0);

        let ecs = reply.option(edns::ECS);
        let scope = ecs.and_then(|option| option.get(ECS_SCOPE_OFFSET)).copied().unwrap_or(0);
        let key = Key { name: name.clone(), variant: variant.with_scope(scope) };
        Self::from_records(key, rcode, records, ttl, now)
    }

    /// Builds an entry from records and their TTLs, with the answer section first. Returns `None`
    /// if they do not fit in a message.
    pub fn from_records<'a>(
        key: Key,
        rcode: Rcode,
        records: impl Iterator<Item = (&'a Record, u32)> + Clone,
        ttl: u32,
        now: u64,
    ) -> Option<Self> {
        let question = encode_question(0, 0, &key.name, key.variant.record_type);
        let mut name = NameBuf::new();
        let query = Query::decode(&question, &mut name)?;

        let uncompressed_len: usize = records
            .clone()
            .map(|(record, _)| record.owner.len() + RECORD_FIXED_LEN + record.rdata.len())
            .sum();
        let mut buffer = vec![0; (question.len() + uncompressed_len).min(MAX_MESSAGE)];
        let mut reply = Reply::new(&query, &mut buffer, &[])?;

        let mut record_counts = [0; 2];
        for (record, ttl) in records {
            reply
                .add(record.section, &record.owner, record.record_type, ttl, &record.rdata)
                .ok()?;
            *record_counts.get_mut(record.section as usize)? += 1;
        }
        let length = reply.finish(rcode, None, 0, &[]);

        Some(Self {
            rcode,
            expires: now + u64::from(ttl) * 1000,
            record_counts,
            records: buffer[question.len()..length].into(),
            ..Self::failure(key, now)
        })
    }

    /// Builds an entry which records that no upstream answered.
    pub fn failure(key: Key, now: u64) -> Self {
        Self {
            key,
            rcode: Rcode::ServFail,
            stored: now,
            expires: now + FAILURE_TTL_MS,
            record_counts: [0; 2],
            records: Box::default(),
            stale_until: AtomicU64::new(0),
            hits: AtomicU8::new(0),
            is_unused_prefetch: AtomicBool::new(false),
        }
    }

    /// Builds an entry that occupies a slot and is never served.
    pub(crate) fn tombstone(key: Key) -> Self {
        Self { expires: 0, ..Self::failure(key, 0) }
    }

    /// Returns the TTL that it had when it was stored.
    #[inline]
    pub fn ttl(&self) -> u32 {
        ((self.expires - self.stored) / 1000) as u32
    }

    /// Returns whether it may be served without querying an upstream.
    #[inline]
    pub fn is_usable(&self, now: u64) -> bool {
        now < self.expires || now < self.stale_until.load(Relaxed)
    }

    /// Reports that the entry could not be refreshed, and returns whether it may still be served.
    ///
    /// An expired entry that may be served becomes usable for up to [`STALE_TTL`].
    pub fn try_serve_stale(&self, settings: &CacheSettings, now: u64) -> bool {
        let stale_limit = self.expires + u64::from(settings.stale) * 1000;
        if self.rcode == Rcode::ServFail || now >= stale_limit {
            return false;
        }

        if now >= self.expires {
            self.stale_until.store(stale_limit.min(now + u64::from(STALE_TTL) * 1000), Relaxed);
        }
        true
    }

    /// Adds the records to a reply that has only its question.
    ///
    /// Returns the RCODE and the extended error to finish the reply with.
    #[inline]
    pub fn write(
        &self,
        reply: &mut Reply,
        now: u64,
    ) -> Result<(Rcode, Option<ExtendedError>), BufferFull> {
        let age = (now.saturating_sub(self.stored) / 1000) as u32;
        let is_stale = now >= self.expires && self.ttl() > 0;

        reply.ecs_scope = self.key.variant.ecs.map_or(0, EcsKey::scope);
        reply.add_encoded(&self.records, self.record_counts, |ttl| {
            if is_stale { STALE_TTL } else { ttl.saturating_sub(age) }
        })?;

        let code = match self.rcode {
            Rcode::ServFail => Some(ExtendedErrorCode::CachedError),
            Rcode::NxDomain if is_stale => Some(ExtendedErrorCode::StaleNxDomain),
            _ => is_stale.then_some(ExtendedErrorCode::Stale),
        };
        Ok((self.rcode, code.map(|code| ExtendedError { code, text: "" })))
    }

    /// Encodes the reply that a client would get now.
    pub fn to_bytes(&self, now: u64) -> Option<Vec<u8>> {
        let question = encode_question(0, 0, &self.key.name, self.key.variant.record_type);
        let mut name = NameBuf::new();
        let query = Query::decode(&question, &mut name)?;

        let mut buffer = vec![0; HEADER_LEN + question.len() + self.records.len()];
        let mut reply = Reply::new(&query, &mut buffer, &[])?;
        let (rcode, _) = self.write(&mut reply, now).ok()?;
        let length = reply.finish(rcode, None, 0, &[]);

        Some(buffer[..length].into())
    }

    /// Counts a hit. A popular entry is only read, so workers do not contend for its cache line.
    #[inline]
    pub(crate) fn count_hit(&self) {
        let hits = self.hits.load(Relaxed);
        if hits < MAX_HITS {
            self.hits.store(hits + 1, Relaxed);
        }
    }

    /// Clears the mark of an unused prefetch, and returns whether it was set.
    #[inline]
    pub(crate) fn take_unused_prefetch(&self) -> bool {
        self.is_unused_prefetch.load(Relaxed) && self.is_unused_prefetch.swap(false, Relaxed)
    }

    /// Returns the memory that it takes, including the reference counts of its `Arc`.
    pub(crate) fn bytes(&self) -> usize {
        size_of::<(Self, [usize; 2])>()
            + self.key.name.len()
            + self.records.len()
            + 3 * ALLOCATION_OVERHEAD
    }
}

/// Returns the lesser of the SOA's TTL and its MINIMUM field (RFC 2308 §5).
fn negative_ttl(records: &[&Record]) -> Option<u32> {
    let soa = records.iter().find(|record| {
        record.section == Section::Authority && record.record_type == RecordType::SOA
    })?;
    let ttl = u32::from_be_bytes(*soa.rdata.last_chunk()?).min(soa.ttl);

    (ttl <= MAX_TTL).then_some(ttl)
}
