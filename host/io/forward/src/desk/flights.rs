//! Look-ups that are under way, each with the clients that wait for it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::timeout;
use windrose_cache::{Entry, Key, Pending};
use windrose_dns::{Message, name};

use super::{Desk, News};
use crate::replies::Failure;
use crate::trail::Trail;
use crate::upstreams::{Lookup, Upstream};

/// After this long a stale answer is given, if there is one (RFC 8767 §5).
const CLIENTS_PATIENCE: Duration = Duration::from_millis(1800);
const WAITING_CLIENTS: usize = 16_384;
const AHEAD: usize = 64;

pub(super) struct Flight {
    waiters: Vec<Pending>,
    /// It was predicted, and no client has joined it.
    is_ahead: bool,
}

impl Desk {
    pub(super) fn board_flight(&mut self, key: &Key, trail: Trail, pending: Pending) {
        let is_full = !self.flights.contains_key(key) && self.sockets.available_permits() == 0;
        if is_full || self.waiting >= WAITING_CLIENTS {
            let stale = self.stale(key);
            self.replier.counts.dropped.fetch_add(stale.is_none().into(), Relaxed);
            return self.replier.reply(pending, stale.as_deref().ok_or(Failure::BUSY));
        }
        if !self.flights.contains_key(key) {
            self.launch(key.clone(), trail, false);
        }
        let Some(flight) = self.flights.get_mut(key) else { return };
        if std::mem::take(&mut flight.is_ahead) {
            self.ahead -= 1;
            self.keeper.cache.counts.used.fetch_add(1, Relaxed);
        }
        flight.waiters.push(pending);
        self.waiting += 1;
    }

    /// Predicted look-ups start only while no client's query waits for the thread, and while at least half the
    /// sockets are free.
    pub(super) fn look_ahead(&mut self, is_idle: bool) {
        let now = self.now();
        self.learn_from_hits();
        self.keeper.settle(now);
        let free = self.sockets.available_permits().saturating_sub(self.most_sockets / 2);
        for _ in 0..free.min(AHEAD.saturating_sub(self.ahead)) * usize::from(is_idle) {
            let Some(key) =
                self.foresight.next(&self.keeper, |it| self.flights.contains_key(it), now)
            else {
                return;
            };
            let mut trail = Trail::default().extended(&self.secret, &key.name).unwrap_or_default();
            trail.is_predicted = true;
            self.launch(key, trail, true);
        }
    }

    fn launch(&mut self, key: Key, trail: Trail, is_ahead: bool) {
        let route = name::suffixes(&key.name)
            .find_map(|domain| self.settings.routes.iter().find(|it| *it.0 == *domain));
        let upstreams = match key.variant.server {
            Some(server) => vec![Upstream::new((server, 53).into())],
            None => route
                .iter()
                .flat_map(|it| &it.1)
                .filter_map(|it| self.upstreams.get(it).cloned())
                .collect(),
        };
        self.flights.insert(key.clone(), Flight { waiters: Vec::new(), is_ahead });
        self.ahead += usize::from(is_ahead);
        let (board, caching, news) =
            (Arc::clone(&self.replier.board), self.settings.caching, self.news.clone());
        let lookup = Arc::new(Lookup {
            key,
            trail,
            counts: Arc::clone(&self.replier.counts),
            sockets: Arc::clone(&self.sockets),
        });
        tokio::spawn(async move {
            let key = &lookup.key;
            // What a server says that does not recurse is passed on as it is, and so is not ours to keep.
            let accept = |reply: &Message| {
                Entry::from_reply(key, reply, &caching, board.now())
                    .filter(|_| key.variant.server.is_none() || reply.offers_recursion())
            };
            let mut running = std::pin::pin!(Arc::clone(&lookup).run(upstreams, accept));
            let entry = match timeout(CLIENTS_PATIENCE, &mut running).await {
                Ok(entry) => entry,
                Err(_) => {
                    drop(news.send(News::Slow(key.clone())).await);
                    running.await
                }
            };
            drop(news.send(News::Landed(key.clone(), entry.map(Box::new))).await);
        });
    }

    pub(super) fn answer_stale(&mut self, key: &Key) {
        if let Some(entry) = self.stale(key) {
            let waiters = self
                .flights
                .get_mut(key)
                .map(|it| std::mem::take(&mut it.waiters))
                .unwrap_or_default();
            self.waiting -= waiters.len();
            self.replier.counts.stale.fetch_add(waiters.len() as u64, Relaxed);
            waiters.into_iter().for_each(|it| self.replier.reply(it, Ok(&entry)));
        }
    }

    pub(super) fn land(&mut self, key: &Key, entry: Option<Arc<Entry>>) {
        if entry.is_none() {
            self.answer_stale(key);
        }
        let (Some(Flight { waiters, is_ahead }), now) = (self.flights.remove(key), self.now())
        else {
            return;
        };
        (self.waiting, self.ahead) =
            (self.waiting - waiters.len(), self.ahead - usize::from(is_ahead));
        if let Some(entry) = &entry {
            self.keeper.store(entry, is_ahead, now);
            self.foresight.note_fetched(entry);
        } else {
            let failure = Arc::new(Entry::failure(key.clone(), now));
            self.keeper.cache.counts.wasted.fetch_add(is_ahead.into(), Relaxed);
            self.foresight.note_fetched(&failure);
            if !is_ahead && key.variant.server.is_none() && self.stale(key).is_none() {
                self.keeper.store(&failure, false, now);
            }
        }
        for pending in waiters {
            match &entry {
                None if key.variant.server.is_some() => self.relay(pending),
                entry => self.replier.reply(pending, entry.as_deref().ok_or(Failure::UNANSWERED)),
            }
        }
    }

    fn stale(&self, key: &Key) -> Option<Arc<Entry>> {
        self.keeper
            .cache
            .peek(&key.name, key.variant)
            .filter(|it| it.go_stale(&self.settings.caching, self.now()))
    }
}
