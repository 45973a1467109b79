//! One answer, encoded once so that a hit only copies it.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering::Relaxed};

use windrose_dns::edns::{self, ExtendedError, ExtendedErrorCode};
use windrose_dns::{
    Full, HEADER_LEN, MAX_MESSAGE, MAX_TTL, Message, NameBuf, Query, Rcode, Record, RecordType,
    Reply, Section, encode_question,
};
use windrose_model::CacheSettings;

use crate::chain::relevant;
use crate::{Key, Subnet};

/// Also how long an upstream that has failed is left alone about a stale answer (RFC 8767 §4, §5).
pub const STALE_TTL: u32 = 30;
/// RFC 9520 §3.2 asks for a second at least.
const FAILURE_MS: u64 = 5000;
/// What the allocator takes for each block, on top of what it gives.
const BLOCK: usize = 24;
const MOST_HITS: u8 = 3;

pub struct Entry {
    pub key: Key,
    pub rcode: Rcode,
    pub stored: u64,
    pub expires: u64,
    /// In the answer section, and in the authority section.
    counts: [u16; 2],
    /// As they follow the question in a reply, with the TTLs that they came with.
    records: Box<[u8]>,
    /// Until then it is given although it has expired.
    stale_until: AtomicU64,
    pub(crate) hits: AtomicU8,
    /// It was fetched ahead, and no client has had it yet.
    pub(crate) is_unused: AtomicBool,
}

impl Entry {
    /// None unless the reply is an answer or a denial.
    pub fn from_reply(
        asked: &Key,
        reply: &Message,
        settings: &CacheSettings,
        now: u64,
    ) -> Option<Self> {
        let rcode =
            [Rcode::NoError, Rcode::NxDomain].into_iter().find(|&it| it as u16 == reply.rcode())?;
        let (records, is_answered) =
            relevant(reply, &asked.name, asked.variant.record_type, asked.variant.dnssec_ok)?;
        let minimum = |it: &&Record| Some(u32::from_be_bytes(*it.data.last_chunk()?).min(it.ttl));
        let soa = records
            .iter()
            .find(|it| it.section == Section::Authority && it.record_type == RecordType::SOA);
        let is_referral =
            records.is_empty() && !reply.offers_recursion() && !reply.is_authoritative();
        if is_referral || is_answered && rcode == Rcode::NxDomain {
            return None;
        }
        // RFC 2308 §5: a denial holds for as long as its SOA says, and without one is not kept.
        let denial = soa
            .and_then(minimum)
            .filter(|&it| it <= MAX_TTL)
            .unwrap_or(0)
            .min(settings.max_negative_ttl);
        let ttl = |it: &Record| match it.ttl {
            // RFC 2181 §8
            high if high > MAX_TTL => 0,
            ttl if it.section == Section::Authority && !is_answered => {
                ttl.min(denial).min(settings.max_ttl)
            }
            ttl => ttl.min(settings.max_ttl),
        };
        let life = records
            .iter()
            .map(|it| ttl(it))
            .chain((!is_answered).then_some(denial))
            .min()
            .unwrap_or(0);
        let scope = reply.option(edns::SUBNET).and_then(|it| it.get(3)).copied().unwrap_or(0);
        let key = Key { name: asked.name.clone(), variant: asked.variant.scoped(scope) };
        Self::of_records(key, rcode, records.into_iter().map(|it| (it, ttl(it))), life, now)
    }

    /// Each record comes with its TTL, and the answers come first. None if they do not fit a message.
    pub fn of_records<'a>(
        key: Key,
        rcode: Rcode,
        records: impl Iterator<Item = (&'a Record, u32)> + Clone,
        life: u32,
        now: u64,
    ) -> Option<Self> {
        let (question, mut name) =
            (encode_question(0, 0, &key.name, key.variant.record_type), NameBuf::new());
        let room = question.len()
            + records.clone().map(|(it, _)| it.owner.len() + 10 + it.data.len()).sum::<usize>();
        let (query, mut buffer, mut counts) =
            (Query::decode(&question, &mut name)?, vec![0; room.min(MAX_MESSAGE)], [0; 2]);
        let mut reply = Reply::new(&query, &mut buffer, &[])?;
        for (record, ttl) in records {
            reply.add(record.section, &record.owner, record.record_type, ttl, &record.data).ok()?;
            *counts.get_mut(record.section as usize)? += 1;
        }
        let length = reply.finish(rcode, None, 0, &[]);
        let (records, expires) =
            (buffer[question.len()..length].into(), now + u64::from(life) * 1000);
        Some(Self { rcode, counts, records, expires, ..Self::failure(key, now) })
    }

    /// That no upstream has answered.
    pub fn failure(key: Key, now: u64) -> Self {
        let (counts, records, stale_until, hits, is_unused) = Default::default();
        Self {
            key,
            rcode: Rcode::ServFail,
            stored: now,
            expires: now + FAILURE_MS,
            counts,
            records,
            stale_until,
            hits,
            is_unused,
        }
    }

    /// Holds a place, and is never given.
    pub(crate) fn lapsed(key: Key) -> Self {
        Self { expires: 0, ..Self::failure(key, 0) }
    }

    /// In seconds, when it was stored.
    pub fn life(&self) -> u32 {
        ((self.expires - self.stored) / 1000) as u32
    }

    /// Whether it may be given without asking upstream.
    #[inline]
    pub fn is_usable(&self, now: u64) -> bool {
        now < self.expires || now < self.stale_until.load(Relaxed)
    }

    /// Says that it could not be renewed, and returns whether it may be given as it is.
    pub fn go_stale(&self, settings: &CacheSettings, now: u64) -> bool {
        let end = self.expires + u64::from(settings.stale) * 1000;
        let is_fit = self.rcode != Rcode::ServFail && now < end;
        if is_fit && now >= self.expires {
            self.stale_until.store(end.min(now + u64::from(STALE_TTL) * 1000), Relaxed);
        }
        is_fit
    }

    /// Adds it to a reply that has only its question, and returns how that is to be finished.
    #[inline]
    pub fn write(
        &self,
        reply: &mut Reply,
        now: u64,
    ) -> Result<(Rcode, Option<ExtendedError>), Full> {
        let (age, is_stale) = (
            (now.saturating_sub(self.stored) / 1000) as u32,
            now >= self.expires && self.life() > 0,
        );
        reply.scope = self.key.variant.subnet.map_or(0, |it| match it {
            Subnet::Within(network) => network.prefix_len(),
            Subnet::Exactly(network) => network.prefix_len() + u8::from(network.prefix_len() > 0),
        });
        reply.add_encoded(&self.records, self.counts, |ttl| {
            if is_stale { STALE_TTL } else { ttl.saturating_sub(age) }
        })?;
        let code = match self.rcode {
            Rcode::ServFail => Some(ExtendedErrorCode::CachedError),
            Rcode::NxDomain if is_stale => Some(ExtendedErrorCode::StaleNxDomain),
            _ => is_stale.then_some(ExtendedErrorCode::Stale),
        };
        Ok((self.rcode, code.map(|code| ExtendedError { code, text: "" })))
    }

    /// As a client would get it now.
    pub fn to_bytes(&self, now: u64) -> Option<Vec<u8>> {
        let (question, mut name) =
            (encode_question(0, 0, &self.key.name, self.key.variant.record_type), NameBuf::new());
        let (query, mut buffer) = (
            Query::decode(&question, &mut name)?,
            vec![0; HEADER_LEN + question.len() + self.records.len()],
        );
        let mut reply = Reply::new(&query, &mut buffer, &[])?;
        let (rcode, _) = self.write(&mut reply, now).ok()?;
        let length = reply.finish(rcode, None, 0, &[]);
        Some(buffer[..length].into())
    }

    /// A popular entry is only read, so that cores do not fight over its cache line.
    #[inline]
    pub(crate) fn count_hit(&self) {
        if let hits @ ..MOST_HITS = self.hits.load(Relaxed) {
            self.hits.store(hits + 1, Relaxed);
        }
    }

    #[inline]
    pub(crate) fn take_unused(&self) -> bool {
        self.is_unused.load(Relaxed) && self.is_unused.swap(false, Relaxed)
    }

    /// The memory that it takes, with its reference counts.
    pub(crate) fn bytes(&self) -> usize {
        size_of::<(Self, [usize; 2])>() + self.key.name.len() + self.records.len() + 3 * BLOCK
    }
}
