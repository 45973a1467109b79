//! Each client's recent queries, and a model of its own cache. None of this is saved.

use std::collections::{HashMap, VecDeque};
use std::hash::BuildHasher;
use std::net::IpAddr;

use windrose_clients::mix64;

use super::questions::{QuestionId, WIDEST_WINDOW};

const MAX_CLIENTS: usize = 4096;
/// The size of the table of answers that clients are assumed to have cached. An answer is forgotten
/// when a later one hashes to the same slot.
const CACHED_ANSWER_SLOTS: usize = 1 << 17;
/// A client that repeats a query whose answer it should have cached is assumed to have no cache for
/// this long.
const CACHELESS_MS: u64 = 3_600_000;

/// A client's address, and for intercepted queries, the server that it is querying.
type ClientKey = (IpAddr, Option<IpAddr>);

#[derive(Default)]
pub(super) struct Clients {
    by_key: HashMap<ClientKey, Client>,
    cached_answers: Vec<CachedAnswer>,
}

#[derive(Clone, Copy, Default)]
struct CachedAnswer {
    /// A hash of the client and the question.
    hash: u64,
    expires: u64,
}

#[derive(Default)]
pub(super) struct Client {
    pub(super) cache: ClientCache,
    /// Its recent questions and their times, latest first.
    queries: VecDeque<(QuestionId, u64)>,
}

/// What is needed to look up a client's cached answers.
#[derive(Clone, Copy, Default)]
pub(super) struct ClientCache {
    salt: u64,
    cacheless_until: u64,
}

impl ClientCache {
    fn hash(self, question: QuestionId) -> u64 {
        mix64(self.salt ^ question)
    }
}

impl Clients {
    /// Records a query. `expires` is when the answer that the client gets will expire.
    pub(super) fn record_query(
        &mut self,
        key: ClientKey,
        question: QuestionId,
        expires: u64,
        now: u64,
    ) -> &Client {
        if self.by_key.len() >= MAX_CLIENTS && !self.by_key.contains_key(&key) {
            self.evict_older_half();
        }
        self.cached_answers.resize(CACHED_ANSWER_SLOTS, CachedAnswer::default());

        let salt = self.by_key.hasher().hash_one(key);
        let client = self.by_key.entry(key).or_default();
        client.cache.salt = salt;

        let hash = client.cache.hash(question);
        let slot = &mut self.cached_answers[hash as usize % CACHED_ANSWER_SLOTS];
        // TTLs are whole seconds, so a cache may query again up to a second early.
        if slot.hash == hash && now + 1000 < slot.expires {
            client.cache.cacheless_until = now + CACHELESS_MS;
        }
        *slot = CachedAnswer { hash, expires };

        client.queries.truncate(WIDEST_WINDOW.queries);
        client.queries.push_front((question, now));
        client
    }

    /// Returns whether a client will still have the answer to a question cached at `time`.
    pub(super) fn has_cached(&self, client: ClientCache, question: QuestionId, time: u64) -> bool {
        let hash = client.hash(question);
        let slot = self.cached_answers.get(hash as usize % CACHED_ANSWER_SLOTS);

        time >= client.cacheless_until
            && slot.is_some_and(|answer| answer.hash == hash && time < answer.expires)
    }

    fn evict_older_half(&mut self) {
        let mut times: Vec<_> = self.by_key.values().map(Client::last_seen).collect();
        let (_, &mut median, _) = times.select_nth_unstable(MAX_CLIENTS / 2);

        self.by_key.retain(|_, client| client.last_seen() > median);
    }
}

impl Client {
    fn last_seen(&self) -> u64 {
        self.queries.front().map_or(0, |&(_, time)| time)
    }

    /// Returns the questions before its latest one with their times, most recent first.
    ///
    /// The list stops at an earlier query for the latest question, so a pair counts only once for
    /// each time that its first question is asked.
    pub(super) fn preceding(&self) -> impl Iterator<Item = (QuestionId, u64)> {
        let (latest, now) = self.queries.front().copied().unwrap_or_default();

        self.queries.iter().copied().skip(1).take_while(move |&(question, time)| {
            question != latest && time + WIDEST_WINDOW.milliseconds >= now
        })
    }
}
