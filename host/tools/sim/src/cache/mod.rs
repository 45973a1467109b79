//! Replays queries through the server's own cache and predictor.

mod capture;
mod synthetic;
mod text;
mod trace;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use serde::Serialize;
pub use synthetic::{Browsing, shuffled};
pub use trace::Trace;
use windrose_cache::{Entry, Foresight, Keeper, Key};
use windrose_dns::{CLASS_IN, Rcode, Record, Section};
use windrose_model::CacheSettings;

/// How often the forwarder looks at its plans.
const TICK_MS: u64 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Method {
    Plain,
    /// A hit in the last tenth of an entry's life renews it, as with Unbound's `prefetch`.
    RefreshAhead,
    Prediction,
}

#[derive(Debug, Serialize)]
pub struct Figures {
    pub method: Method,
    pub queries: u64,
    /// Queries that had to wait, if only for the end of a look-up that was under way.
    pub misses: u64,
    pub mean_wait_ms: f64,
    pub upstream_queries: u64,
    /// Of those, the ones that no client was waiting for; and of those, the ones that a client has used.
    pub ahead: u64,
    pub used: u64,
}

struct Replay<'a> {
    trace: &'a Trace,
    settings: CacheSettings,
    upstream_ms: u64,
    keeper: Keeper,
    foresight: Foresight,
    /// When each look-up ends, and whether it is ahead of any client.
    flights: HashMap<&'a Key, (u64, bool)>,
    landings: BTreeMap<(u64, usize), &'a Key>,
    launched: [u64; 2],
    now: u64,
}

/// A look-up takes from half to one and a half times `upstream_ms`, the same each time for a name.
pub fn replay(trace: &Trace, method: Method, settings: CacheSettings, upstream_ms: u64) -> Figures {
    let settings = CacheSettings { predict: method == Method::Prediction, ..settings };
    let (keeper, foresight) =
        (Keeper::new(settings.bytes, Arc::default()), Foresight::new(settings));
    let (flights, landings, launched, now) = Default::default();
    let mut replay = Replay {
        trace,
        settings,
        upstream_ms,
        keeper,
        foresight,
        flights,
        landings,
        launched,
        now,
    };
    let (mut misses, mut waited) = (0, 0);
    for query in &trace.queries {
        let (key, now) = (&trace.questions[query.question as usize].0, query.time);
        replay.advance(now);
        let cache = Arc::clone(&replay.keeper.cache);
        let hit = cache.hit(&key.name, key.variant, now, Arc::clone);
        let is_ending = |it: &Entry| {
            method == Method::RefreshAhead && 10 * (it.expires - now) < it.expires - it.stored
        };
        if hit.as_deref().is_none_or(is_ending) && !replay.flights.contains_key(key) {
            replay.launch(key, hit.is_some());
        }
        if let Some((end, is_ahead)) = replay.flights.get_mut(key).filter(|_| hit.is_none()) {
            (misses, waited) = (misses + 1, waited + *end - now);
            cache.counts.used.fetch_add(std::mem::take(is_ahead).into(), Relaxed);
        }
        replay.foresight.sight(query.client, key, hit.as_deref(), &cache, now);
    }
    let (queries, [real, ahead]) = (trace.queries.len() as u64, replay.launched);
    let used = replay.keeper.cache.counts.used.load(Relaxed);
    Figures {
        method,
        queries,
        misses,
        mean_wait_ms: waited as f64 / queries.max(1) as f64,
        upstream_queries: real + ahead,
        ahead,
        used,
    }
}

impl<'a> Replay<'a> {
    /// Ends the look-ups and starts the predicted ones that are due before a time, in order.
    fn advance(&mut self, until: u64) {
        loop {
            let tick =
                self.foresight.next_due().map(|it| it.max(self.now + 1).next_multiple_of(TICK_MS));
            let landing = self.landings.first_key_value().map(|it| it.0.0);
            let Some(now) = tick.into_iter().chain(landing).min().filter(|&it| it <= until) else {
                break;
            };
            self.now = now;
            while let Some(key) =
                self.landings.first_entry().filter(|it| it.key().0 <= now).map(|it| it.remove())
            {
                self.land(key);
            }
            while tick == Some(now)
                && let Some(key) =
                    self.foresight.next(&self.keeper, |it| self.flights.contains_key(it), now)
            {
                self.launch(&self.trace.questions[self.trace.index[&key]].0, true);
            }
        }
        self.now = until;
    }

    fn launch(&mut self, key: &'a Key, is_ahead: bool) {
        let index = self.trace.index[key];
        let end = self.now
            + self.upstream_ms / 2
            + windrose_clients::scramble(index as u64) % (self.upstream_ms + 1);
        self.flights.insert(key, (end, is_ahead));
        self.landings.insert((end, index), key);
        self.launched[usize::from(is_ahead)] += 1;
    }

    fn land(&mut self, key: &Key) {
        let ttl = self.trace.ttl(self.trace.index[key]).min(self.settings.max_ttl);
        // It takes as much room as two addresses would.
        let record = Record {
            section: Section::Answer,
            owner: key.name.clone(),
            record_type: windrose_dns::RecordType::A,
            class: CLASS_IN,
            ttl,
            data: vec![0; 4],
        };
        let entry = Entry::of_records(
            key.clone(),
            Rcode::NoError,
            [(&record, ttl); 2].into_iter(),
            ttl,
            self.now,
        );
        if let Some(((_, is_ahead), entry)) = self.flights.remove(key).zip(entry.map(Arc::new)) {
            self.keeper.store(&entry, is_ahead, self.now);
            self.keeper.settle(self.now);
            self.foresight.note_fetched(&entry);
        }
    }
}
