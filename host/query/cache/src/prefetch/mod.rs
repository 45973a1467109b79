//! Decides what to fetch before a client asks for it.
//!
//! The prefetcher learns and predicts only from clients' queries, never from its own lookups.

mod clients;
mod questions;
mod records;

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;

pub use records::PrefetchRecord;
use windrose_dns::Rcode;
use windrose_model::CacheSettings;

use self::clients::{ClientCache, Clients};
use self::questions::{QuestionId, Questions};
use crate::{Cache, CacheWriter, Entry, Key};

/// An answer with a shorter TTL is never prefetched.
const MIN_TTL: u32 = 10;
/// An entry is refreshed this long before it expires. To count as cached, it must outlast the time
/// at which it is needed by half of this.
const LEAD_MS: u64 = 2000;
const MAX_SCHEDULED: usize = 50_000;
/// A prediction is dropped if it cannot start within this long of its due time.
const MAX_DELAY_MS: u64 = 3000;
const MAX_HINTS: usize = 10_000;
/// A hint stays useful for longer than a prediction, since it may be a link not yet followed.
const MAX_HINT_DELAY_MS: u64 = 30_000;

/// Learns from clients' queries, and schedules lookups ahead of them.
pub struct Prefetcher {
    settings: CacheSettings,
    questions: Questions,
    clients: Clients,
    /// The predictions, by the time at which each is due to start.
    schedule: BTreeMap<(u64, QuestionId), Prediction>,
    /// The hints and when each arrived, oldest first.
    hints: VecDeque<(Key, u64)>,
    /// The token bucket that enforces `budget`.
    tokens: f64,
    refilled_at: u64,
}

#[derive(Clone, Copy)]
struct Prediction {
    reason: Reason,
    /// When the answer should be in the cache.
    needed_at: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Reason {
    /// The question usually follows one that was just asked.
    Follows,
    /// The question is usually asked again soon after its answer expires.
    Recurs,
}

impl Prefetcher {
    /// Creates a prefetcher that has learnt nothing yet.
    pub fn new(settings: CacheSettings) -> Self {
        Self {
            settings,
            questions: Questions::default(),
            clients: Clients::default(),
            schedule: BTreeMap::new(),
            hints: VecDeque::new(),
            tokens: settings.budget.into(),
            refilled_at: 0,
        }
    }

    /// Applies new settings, and keeps what has been learnt.
    pub fn configure(&mut self, settings: CacheSettings) {
        self.settings = settings;
    }

    /// Returns the number of questions that it tracks, and the memory that they take.
    pub fn size(&self) -> (usize, usize) {
        (self.questions.len(), self.questions.bytes())
    }

    /// Learns from a client's query, and schedules the questions that are likely to follow.
    ///
    /// `hit` is the entry that answered the query, if it was cached.
    pub fn record_query(
        &mut self,
        client: IpAddr,
        key: &Key,
        hit: Option<&Entry>,
        cache: &Cache,
        now: u64,
    ) {
        // The answer for one ECS prefix says nothing of another, and prefixes identify clients.
        if !self.settings.predict || key.variant.ecs.is_some() {
            return;
        }

        let (id, question) =
            self.questions.record_query(key, hit.map(Entry::ttl), self.settings.predict_bytes, now);
        let expires = hit.map_or(now + u64::from(question.ttl) * 1000, |entry| entry.expires);
        let is_repeated = question.is_repeated();

        let client = self.clients.record_query((client, key.variant.server), id, expires, now);
        if is_repeated {
            for (distance, (earlier, time)) in client.preceding().enumerate() {
                self.questions.record_pair(earlier, id, distance, now.saturating_sub(time), now);
            }
        }

        let client_cache = client.cache;
        self.schedule_followers(id, client_cache, cache, now);
    }

    fn schedule_followers(&mut self, id: QuestionId, client: ClientCache, cache: &Cache, now: u64) {
        for (follower_id, follower, delay_ms) in self.questions.likely_followers(id, now) {
            let needed_at = now + delay_ms;
            let is_useful = follower.ttl >= MIN_TTL
                && !self.clients.has_cached(client, follower_id, needed_at)
                && !is_cached(cache, &follower.key, needed_at);
            if !is_useful || self.schedule.len() >= MAX_SCHEDULED {
                continue;
            }

            // An answer that would expire before it is needed is fetched later.
            let ttl_ms = u64::from(follower.ttl) * 1000;
            let would_expire = delay_ms + LEAD_MS > ttl_ms;
            let due = if would_expire { now + delay_ms.saturating_sub(ttl_ms / 2) } else { now };

            let prediction = Prediction { reason: Reason::Follows, needed_at };
            self.schedule.insert((due, follower_id), prediction);
        }
    }

    /// Learns from the result of a lookup, and schedules its refresh if the question recurs.
    pub fn record_fetched(&mut self, entry: &Entry) {
        let ttl = if entry.rcode == Rcode::ServFail { 0 } else { entry.ttl() };

        if let Some((id, question)) = self.questions.record_ttl(&entry.key, ttl)
            && ttl >= MIN_TTL
            && question.recurs(entry.stored)
            && self.schedule.len() < MAX_SCHEDULED / 2
        {
            let prediction = Prediction { reason: Reason::Recurs, needed_at: entry.expires };
            self.schedule.insert((entry.expires - LEAD_MS, id), prediction);
        }
    }

    /// Queues a hint, and returns whether there was room for it.
    pub fn hint(&mut self, key: Key, now: u64) -> bool {
        let has_room = self.hints.len() < MAX_HINTS;
        if has_room {
            self.hints.push_back((key, now));
        }
        has_room
    }

    /// Forgets the clients. They are assumed to flush their caches when this server's is flushed.
    pub fn forget_clients(&mut self) {
        self.clients = Clients::default();
    }

    /// Returns when [`Self::next_lookup`] may next have a question, if anything is queued.
    pub fn next_due(&self) -> Option<u64> {
        let first_hint = self.hints.front().map(|&(_, arrived)| arrived);
        first_hint.or_else(|| self.schedule.keys().next().map(|&(due, _)| due))
    }

    /// Returns the next question to send upstream, and counts it as a prefetch.
    ///
    /// Predictions come before hints.
    pub fn next_lookup(
        &mut self,
        writer: &CacheWriter,
        is_in_flight: impl Fn(&Key) -> bool,
        now: u64,
    ) -> Option<Key> {
        self.refill_tokens(now);
        if self.tokens < 1.0 {
            return None;
        }

        loop {
            let (key, needed_at) =
                self.pop_prediction(now).or_else(|| Some((self.pop_hint(now)?, now)))?;
            if writer.is_under_pressure(now)
                || is_cached(&writer.cache, &key, needed_at)
                || is_in_flight(&key)
            {
                continue;
            }

            self.tokens -= 1.0;
            writer.cache.counters.prefetches.fetch_add(1, Relaxed);
            return Some(key);
        }
    }

    fn refill_tokens(&mut self, now: u64) {
        let budget = f64::from(self.settings.budget);
        let elapsed_ms = now.saturating_sub(self.refilled_at) as f64;

        self.tokens = budget.min(self.tokens + budget * elapsed_ms / 1000.0);
        self.refilled_at = now;
    }

    /// Takes the next prediction that is due and still valid, with the time at which it is needed.
    fn pop_prediction(&mut self, now: u64) -> Option<(Key, u64)> {
        while let Some(first) = self.schedule.first_entry()
            && let (due, id) = *first.key()
            && due <= now
        {
            let prediction = first.remove();
            if self.settings.predict
                && now < due + MAX_DELAY_MS
                && let Some(question) = self.questions.get(id)
                && (prediction.reason == Reason::Follows || question.recurs(now))
            {
                return Some((question.key.clone(), prediction.needed_at));
            }
        }
        None
    }

    /// Takes the next hint that is not too old.
    fn pop_hint(&mut self, now: u64) -> Option<Key> {
        std::iter::from_fn(|| self.hints.pop_front())
            .find(|&(_, arrived)| now < arrived + MAX_HINT_DELAY_MS)
            .map(|(key, _)| key)
    }
}

/// Returns whether the cache makes a prefetch unnecessary.
///
/// An entry that is being served stale, or whose TTL is too short to prefetch, also counts.
fn is_cached(cache: &Cache, key: &Key, needed_at: u64) -> bool {
    cache.peek(&key.name, key.variant).is_some_and(|entry| {
        let is_short_lived = entry.ttl() < MIN_TTL && entry.rcode != Rcode::ServFail;
        entry.is_usable(needed_at + LEAD_MS / 2) || is_short_lived
    })
}
