//! Each client's last queries, and a model of its own cache. None of this is saved.

use std::collections::{HashMap, VecDeque};
use std::hash::BuildHasher;
use std::net::IpAddr;

use windrose_clients::scramble;

use super::subjects::{Id, TABLES};

const CLIENTS: usize = 4096;
const LONGEST: (usize, u64) = TABLES[TABLES.len() - 1];
/// Answers that clients are taken to hold. One that shares its place with a later one is forgotten.
const HOLDINGS: usize = 1 << 17;
/// A client that asks again for what it should hold is taken to have no cache, until it has not done so for this long.
const DOUBT_MS: u64 = 3_600_000;

/// A client, and the server that it is asking if that is not us.
type Party = (IpAddr, Option<IpAddr>);

#[derive(Default)]
pub(super) struct Clients {
    all: HashMap<Party, Client>,
    /// A hash of a client and a subject, and when its answer ends.
    holdings: Vec<(u64, u64)>,
}

#[derive(Default)]
pub(super) struct Client {
    salt: u64,
    /// The latest first.
    queries: VecDeque<(Id, u64)>,
    doubted_until: u64,
}

impl Clients {
    /// `until` is when the answer that the client gets will end.
    pub(super) fn sight(&mut self, party: Party, id: Id, until: u64, now: u64) -> &Client {
        if self.all.len() >= CLIENTS && !self.all.contains_key(&party) {
            let last = |it: &Client| it.queries.front().map_or(0, |it| it.1);
            let mut times: Vec<_> = self.all.values().map(last).collect();
            let median = *times.select_nth_unstable(CLIENTS / 2).1;
            self.all.retain(|_, it| last(it) > median);
        }
        self.holdings.resize(HOLDINGS, (0, 0));
        let salt = self.all.hasher().hash_one(party);
        let client = self.all.entry(party).or_insert_with(|| Client { salt, ..Client::default() });
        let hash = scramble(salt ^ id);
        let (held, held_until) =
            std::mem::replace(&mut self.holdings[hash as usize % HOLDINGS], (hash, until));
        // TTLs are whole seconds, so a cache may ask again that much early.
        if held == hash && now + 1000 < held_until {
            client.doubted_until = now + DOUBT_MS;
        }
        client.queries.truncate(LONGEST.0);
        client.queries.push_front((id, now));
        client
    }

    /// Whether the client of this handle will still have an answer at that time.
    pub(super) fn holds(&self, (salt, doubted_until): (u64, u64), id: Id, time: u64) -> bool {
        let hash = scramble(salt ^ id);
        time >= doubted_until
            && self
                .holdings
                .get(hash as usize % HOLDINGS)
                .is_some_and(|&(held, until)| held == hash && time < until)
    }
}

impl Client {
    pub(super) fn handle(&self) -> (u64, u64) {
        (self.salt, self.doubted_until)
    }

    /// What its latest query has followed, each with its rank and time. A pair counts once for each time
    /// that its first half is asked.
    pub(super) fn before(&self) -> impl Iterator<Item = (Id, usize, u64)> {
        let (latest, now) = self.queries.front().copied().unwrap_or_default();
        let earlier = self
            .queries
            .iter()
            .skip(1)
            .take_while(move |&&(id, time)| id != latest && time + LONGEST.1 >= now);
        earlier.enumerate().map(|(rank, &(id, time))| (id, rank, time))
    }
}
