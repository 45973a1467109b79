//! Decides what to fetch before it is asked for.
//!
//! Only clients' queries are learnt from, and lead to predictions. A predicted look-up never does.

mod clients;
mod lessons;
mod subjects;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;

pub use lessons::Lesson;
use windrose_dns::Rcode;
use windrose_model::CacheSettings;

use self::clients::Clients;
use self::subjects::{Id, Subjects};
use crate::{Cache, Entry, Keeper, Key};

/// What lives for fewer seconds is never fetched ahead.
const SHORTEST_LIFE: u32 = 10;
/// How long before its end an entry is refreshed, and how long it must still last to count as cached.
const LEAD_MS: u64 = 2000;
/// Look-ups that may wait, and for how long beyond their time.
const PLANNED: usize = 50_000;
const PATIENCE_MS: u64 = 3000;
/// Clients expect a hint to hold for longer: it may be a link that is yet to be followed.
const HINT_PATIENCE_MS: u64 = 30_000;
const HINTS: usize = 10_000;

pub struct Foresight {
    settings: CacheSettings,
    subjects: Subjects,
    clients: Clients,
    /// By when each is due, with the time at which it is to be in the cache.
    agenda: BTreeMap<(u64, Id), (Cause, u64)>,
    hints: std::collections::VecDeque<(Key, u64)>,
    /// What is left of the budget, and when that was.
    tokens: (f64, u64),
}

#[derive(Clone, Copy)]
enum Cause {
    Follows,
    Recurs,
}

impl Foresight {
    pub fn new(settings: CacheSettings) -> Self {
        let (subjects, clients, agenda, hints) = Default::default();
        Self { settings, subjects, clients, agenda, hints, tokens: (settings.budget.into(), 0) }
    }

    pub fn configure(&mut self, settings: CacheSettings) {
        self.settings = settings;
    }

    /// How many questions it knows of, and the memory that those take.
    pub fn size(&self) -> (usize, usize) {
        (self.subjects.len(), self.subjects.bytes)
    }

    /// Call it for each query of a client, with the entry that has answered it at once, if any has.
    pub fn sight(
        &mut self,
        client: IpAddr,
        key: &Key,
        hit: Option<&Entry>,
        cache: &Cache,
        now: u64,
    ) {
        // An answer for one subnet says nothing of the next, and a subnet is a client's address.
        if !self.settings.predict || key.variant.subnet.is_some() {
            return;
        }
        let (id, subject) =
            self.subjects.sight(key, hit.map(Entry::life), self.settings.predict_bytes, now);
        let until = hit.map_or(now + u64::from(subject.life) * 1000, |it| it.expires);
        let is_known = subject.is_known();
        let client = self.clients.sight((client, key.variant.server), id, until, now);
        if is_known {
            client.before().for_each(|(earlier, rank, time)| {
                self.subjects.count_pair(earlier, id, rank, now.saturating_sub(time), now)
            });
        }
        let client = client.handle();
        for (follower, subject, lag) in self.subjects.likely_after(id, now) {
            // What would expire before it is wanted is fetched later.
            let life = u64::from(subject.life) * 1000;
            let (wanted, due) = (
                now + lag,
                now + if lag + LEAD_MS > life { lag.saturating_sub(life / 2) } else { 0 },
            );
            let is_of_use =
                subject.life >= SHORTEST_LIFE && !self.clients.holds(client, follower, wanted);
            if is_of_use && !is_cached(cache, &subject.key, wanted) && self.agenda.len() < PLANNED {
                self.agenda.insert((due, follower), (Cause::Follows, wanted));
            }
        }
    }

    /// Call it with each answer that has been fetched.
    pub fn note_fetched(&mut self, entry: &Entry) {
        let life = if entry.rcode == Rcode::ServFail { 0 } else { entry.life() };
        if let Some((id, subject)) = self.subjects.note_life(&entry.key, life)
            && life >= SHORTEST_LIFE
            && subject.recurs(entry.stored)
            && self.agenda.len() < PLANNED / 2
        {
            self.agenda.insert((entry.expires - LEAD_MS, id), (Cause::Recurs, entry.expires));
        }
    }

    /// Returns whether there was room for it.
    pub fn hint(&mut self, key: Key, now: u64) -> bool {
        (self.hints.len() < HINTS).then(|| self.hints.push_back((key, now))).is_some()
    }

    /// Clients are taken to have flushed their caches with ours.
    pub fn forget_clients(&mut self) {
        self.clients = Clients::default();
    }

    /// When [`Self::next`] may have something.
    pub fn next_due(&self) -> Option<u64> {
        self.hints.front().map(|it| it.1).or(self.agenda.first_key_value().map(|it| it.0.0))
    }

    /// The next question to ask upstream, which is then counted as a prediction made. Predictions come before
    /// hints.
    pub fn next(
        &mut self,
        keeper: &Keeper,
        is_under_way: impl Fn(&Key) -> bool,
        now: u64,
    ) -> Option<Key> {
        let (budget, (tokens, then)) = (f64::from(self.settings.budget), self.tokens);
        self.tokens = (budget.min(tokens + budget * now.saturating_sub(then) as f64 / 1000.0), now);
        while self.tokens.0 >= 1.0 {
            let (key, wanted) = match self.agenda.first_entry().filter(|it| it.key().0 <= now) {
                Some(first) => {
                    let ((due, id), (cause, wanted)) = first.remove_entry();
                    let subject = self.subjects.get(id).filter(|it| {
                        self.settings.predict
                            && now < due + PATIENCE_MS
                            && (matches!(cause, Cause::Follows) || it.recurs(now))
                    });
                    (subject.map(|it| it.key.clone()), wanted)
                }
                None => self
                    .hints
                    .pop_front()
                    .map(|(key, at)| ((now < at + HINT_PATIENCE_MS).then_some(key), now))?,
            };
            if let Some(key) = key.filter(|it| {
                !keeper.is_crowded(now)
                    && !is_cached(&keeper.cache, it, wanted)
                    && !is_under_way(it)
            }) {
                self.tokens.0 -= 1.0;
                keeper.cache.counts.made.fetch_add(1, Relaxed);
                return Some(key);
            }
        }
        None
    }
}

/// One that is known to be short-lived, or that is being given stale, is best left alone too.
fn is_cached(cache: &Cache, key: &Key, wanted: u64) -> bool {
    cache.peek(&key.name, key.variant).is_some_and(|it| {
        it.is_usable(wanted + LEAD_MS / 2)
            || it.life() < SHORTEST_LIFE && it.rcode != Rcode::ServFail
    })
}
