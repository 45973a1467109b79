//! Replays queries through the server's own cache and prefetcher.

mod capture;
mod synthetic;
mod text;
mod trace;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use serde::Serialize;
pub use synthetic::{BrowsingModel, shuffled};
pub use trace::Trace;
use windrose_cache::{CacheWriter, Entry, Key, Prefetcher};
use windrose_clients::mix64;
use windrose_dns::{CLASS_IN, Rcode, Record, RecordType, Section};
use windrose_model::CacheSettings;

use self::trace::Query;

/// How often the forwarder checks for prefetches that are due.
const TICK_MS: u64 = 5;

/// A way of filling the cache.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Method {
    /// Only a miss causes a lookup.
    Plain,
    /// A hit in the last tenth of an entry's TTL refreshes it, as with Unbound's `prefetch`.
    RefreshAhead,
    /// The prefetcher predicts queries.
    Prediction,
}

/// The result of replaying a trace with one method.
#[derive(Debug, Serialize)]
pub struct ReplayResult {
    pub method: Method,
    pub queries: u64,
    /// The queries that had to wait, even if only for a lookup that was already in flight.
    pub misses: u64,
    pub mean_wait_ms: f64,
    pub upstream_queries: u64,
    /// The upstream queries that were prefetches.
    pub ahead: u64,
    /// The prefetches whose answer a client used.
    pub used: u64,
}

/// The simulated forwarder.
struct Forwarder<'a> {
    trace: &'a Trace,
    method: Method,
    settings: CacheSettings,
    upstream_ms: u64,
    writer: CacheWriter,
    prefetcher: Prefetcher,
    in_flight: HashMap<&'a Key, InFlight>,
    /// The lookups in flight, by completion time and question index.
    completions: BTreeMap<(u64, usize), &'a Key>,
    now: u64,
    misses: u64,
    total_wait_ms: u64,
    lookups: u64,
    prefetches: u64,
}

struct InFlight {
    completes_at: u64,
    /// Whether no client is waiting for it.
    is_prefetch: bool,
}

/// Replays a trace through an empty cache.
///
/// A lookup takes from 0.5 to 1.5 times `upstream_ms`, and always as long for the same question.
pub fn replay(
    trace: &Trace,
    method: Method,
    settings: CacheSettings,
    upstream_ms: u64,
) -> ReplayResult {
    let settings = CacheSettings { predict: method == Method::Prediction, ..settings };
    let mut forwarder = Forwarder {
        trace,
        method,
        settings,
        upstream_ms,
        writer: CacheWriter::new(settings.bytes, Arc::default()),
        prefetcher: Prefetcher::new(settings),
        in_flight: HashMap::new(),
        completions: BTreeMap::new(),
        now: 0,
        misses: 0,
        total_wait_ms: 0,
        lookups: 0,
        prefetches: 0,
    };

    for query in &trace.queries {
        forwarder.advance_to(query.time);
        forwarder.handle_query(query);
    }

    let queries = trace.queries.len() as u64;
    ReplayResult {
        method,
        queries,
        misses: forwarder.misses,
        mean_wait_ms: forwarder.total_wait_ms as f64 / queries.max(1) as f64,
        upstream_queries: forwarder.lookups,
        ahead: forwarder.prefetches,
        used: forwarder.writer.cache.counters.prefetches_used.load(Relaxed),
    }
}

impl Forwarder<'_> {
    fn handle_query(&mut self, query: &Query) {
        let now = self.now;
        let index = query.question as usize;
        let key = &self.trace.questions[index].key;
        let hit = self.writer.cache.hit(&key.name, key.variant, now, Arc::clone);

        let needs_refresh = |entry: &Entry| {
            self.method == Method::RefreshAhead
                && 10 * (entry.expires - now) < entry.expires - entry.stored
        };
        if hit.as_deref().is_none_or(needs_refresh) && !self.in_flight.contains_key(key) {
            self.start_lookup(index, hit.is_some());
        }

        if hit.is_none()
            && let Some(lookup) = self.in_flight.get_mut(key)
        {
            self.misses += 1;
            self.total_wait_ms += lookup.completes_at - now;
            if std::mem::take(&mut lookup.is_prefetch) {
                self.writer.cache.counters.prefetches_used.fetch_add(1, Relaxed);
            }
        }

        self.prefetcher.record_query(query.client, key, hit.as_deref(), &self.writer.cache, now);
    }

    /// Completes the lookups and starts the prefetches that are due by `until`, in time order.
    fn advance_to(&mut self, until: u64) {
        loop {
            let next_due = self.prefetcher.next_due();
            let next_tick = next_due.map(|due| due.max(self.now + 1).next_multiple_of(TICK_MS));
            let next_completion = self.completions.keys().next().map(|&(time, _)| time);
            let next_event = next_tick.into_iter().chain(next_completion).min();
            let Some(now) = next_event.filter(|&time| time <= until) else { break };
            self.now = now;

            while let Some(first) = self.completions.first_entry()
                && let (time, _) = *first.key()
                && time <= now
            {
                let key = first.remove();
                self.finish_lookup(key);
            }
            if next_tick == Some(now) {
                self.start_prefetches();
            }
        }

        self.now = until;
    }

    fn start_prefetches(&mut self) {
        loop {
            let is_in_flight = |key: &Key| self.in_flight.contains_key(key);
            let Some(key) = self.prefetcher.next_lookup(&self.writer, is_in_flight, self.now)
            else {
                return;
            };
            self.start_lookup(self.trace.indices[&key], true);
        }
    }

    fn start_lookup(&mut self, index: usize, is_prefetch: bool) {
        let key = &self.trace.questions[index].key;
        let duration = self.upstream_ms / 2 + mix64(index as u64) % (self.upstream_ms + 1);
        let completes_at = self.now + duration;

        self.in_flight.insert(key, InFlight { completes_at, is_prefetch });
        self.completions.insert((completes_at, index), key);
        self.lookups += 1;
        self.prefetches += u64::from(is_prefetch);
    }

    fn finish_lookup(&mut self, key: &Key) {
        let Some(lookup) = self.in_flight.remove(key) else { return };
        let ttl = self.trace.ttl(self.trace.indices[key]).min(self.settings.max_ttl);

        // Every answer is given the size of two A records.
        let record = Record {
            section: Section::Answer,
            owner: key.name.clone(),
            record_type: RecordType::A,
            class: CLASS_IN,
            ttl,
            rdata: vec![0; 4],
        };
        let records = [(&record, ttl); 2].into_iter();
        let entry = Entry::from_records(key.clone(), Rcode::NoError, records, ttl, self.now);
        let Some(entry) = entry.map(Arc::new) else { return };

        self.writer.store(&entry, lookup.is_prefetch, self.now);
        self.writer.count_expired_prefetches(self.now);
        self.prefetcher.record_fetched(&entry);
    }
}
