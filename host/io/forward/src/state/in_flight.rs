//! The lookups that are in flight, each with the clients that wait for it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::timeout;
use windrose_cache::{Entry, Key, PendingQuery};
use windrose_dns::{Message, name};

use super::{Event, ForwarderState, InFlight};
use crate::listeners::DNS_PORT;
use crate::path_option::PathOption;
use crate::replies::Failure;
use crate::upstreams::{Lookup, Upstream};

/// After this long a client gets a stale answer, if there is one (RFC 8767 §5).
const CLIENT_RESPONSE_TIMEOUT: Duration = Duration::from_millis(1800);
const MAX_WAITING_CLIENTS: usize = 16_384;
const MAX_PREFETCHES: usize = 64;

impl ForwarderState {
    /// Makes a client wait for the lookup of `key`, and starts that lookup if it is not in flight.
    pub(super) fn join_lookup(&mut self, key: &Key, path: PathOption, pending: PendingQuery) {
        let is_new = !self.in_flight.contains_key(key);
        let lacks_socket = is_new && self.sockets.available_permits() == 0;
        if lacks_socket || self.waiting_clients >= MAX_WAITING_CLIENTS {
            let stale = self.stale_entry(key);
            if stale.is_none() {
                self.replier.counters.dropped.fetch_add(1, Relaxed);
            }
            return self.replier.reply(pending, stale.as_deref().ok_or(Failure::BUSY));
        }

        if is_new {
            self.start_lookup(key.clone(), path, false);
        }
        let Some(lookup) = self.in_flight.get_mut(key) else { return };
        if lookup.is_prefetch {
            lookup.is_prefetch = false;
            self.prefetches -= 1;
            self.cache_writer.cache.counters.prefetches_used.fetch_add(1, Relaxed);
        }

        lookup.waiters.push(pending);
        self.waiting_clients += 1;
    }

    /// Learns from recent hits, and starts the prefetches that are due.
    ///
    /// Prefetches start only while no client's query waits for the thread, and while at least half
    /// of the sockets are free.
    pub(super) fn prefetch(&mut self, is_idle: bool) {
        let now = self.now();
        self.learn_from_hits();
        self.cache_writer.count_expired_prefetches(now);
        if !is_idle {
            return;
        }

        let spare_sockets = self.sockets.available_permits().saturating_sub(self.max_sockets / 2);
        for _ in 0..spare_sockets.min(MAX_PREFETCHES.saturating_sub(self.prefetches)) {
            let is_in_flight = |key: &Key| self.in_flight.contains_key(key);
            let Some(key) = self.prefetcher.next_lookup(&self.cache_writer, is_in_flight, now)
            else {
                return;
            };

            let path = PathOption::for_prefetch(&self.hop_hasher, &key.name);
            self.start_lookup(key, path, true);
        }
    }

    fn start_lookup(&mut self, key: Key, path: PathOption, is_prefetch: bool) {
        self.in_flight.insert(key.clone(), InFlight { waiters: Vec::new(), is_prefetch });
        self.prefetches += usize::from(is_prefetch);

        let upstreams = self.upstreams_for(&key);
        let shared = Arc::clone(&self.replier.shared);
        let caching = self.settings.cache;
        let events = self.events.clone();
        let lookup = Arc::new(Lookup {
            key,
            path,
            counters: Arc::clone(&self.replier.counters),
            sockets: Arc::clone(&self.sockets),
        });

        tokio::spawn(async move {
            let key = &lookup.key;
            let accept = |reply: &Message| {
                // An intercepted query to a server without recursion is relayed, and never cached.
                if key.variant.server.is_some() && !reply.recursion_available() {
                    return None;
                }
                Entry::from_reply(key, reply, &caching, shared.now_ms())
            };

            let mut running = std::pin::pin!(Arc::clone(&lookup).run(upstreams, accept));
            let entry = match timeout(CLIENT_RESPONSE_TIMEOUT, &mut running).await {
                Ok(entry) => entry,
                Err(_) => {
                    drop(events.send(Event::LookupSlow(key.clone())).await);
                    running.await
                }
            };
            drop(events.send(Event::LookupDone(key.clone(), entry.map(Box::new))).await);
        });
    }

    /// Returns the server that an intercepted query was for, or else the upstreams of the longest
    /// matching route.
    fn upstreams_for(&self, key: &Key) -> Vec<Arc<Upstream>> {
        if let Some(server) = key.variant.server {
            return vec![Upstream::new((server, DNS_PORT).into())];
        }

        let route = name::suffixes(&key.name)
            .find_map(|suffix| self.settings.routes.iter().find(|(domain, _)| **domain == *suffix));
        let Some((_, addresses)) = route else { return Vec::new() };

        addresses.iter().filter_map(|address| self.upstreams.get(address).cloned()).collect()
    }

    /// Gives a stale answer, if there is one, to the clients that wait for a lookup.
    pub(super) fn serve_stale(&mut self, key: &Key) {
        let Some(entry) = self.stale_entry(key) else { return };
        let Some(lookup) = self.in_flight.get_mut(key) else { return };

        let waiters = std::mem::take(&mut lookup.waiters);
        self.waiting_clients -= waiters.len();
        self.replier.counters.stale.fetch_add(waiters.len() as u64, Relaxed);
        for pending in waiters {
            self.replier.reply(pending, Ok(&entry));
        }
    }

    /// Caches the result of a lookup, which is `None` if it failed, and replies to its clients.
    pub(super) fn finish_lookup(&mut self, key: &Key, entry: Option<Arc<Entry>>) {
        if entry.is_none() {
            self.serve_stale(key);
        }

        let Some(InFlight { waiters, is_prefetch }) = self.in_flight.remove(key) else { return };
        self.waiting_clients -= waiters.len();
        self.prefetches -= usize::from(is_prefetch);

        if let Some(entry) = &entry {
            self.cache_writer.store(entry, is_prefetch, self.now());
            self.prefetcher.record_fetched(entry);
        } else {
            self.record_failure(key, is_prefetch);
        }

        for pending in waiters {
            match &entry {
                Some(entry) => self.replier.reply(pending, Ok(entry)),
                None if key.variant.server.is_some() => self.relay(pending),
                None => self.replier.reply(pending, Err(Failure::NO_ANSWER)),
            }
        }
    }

    fn record_failure(&mut self, key: &Key, is_prefetch: bool) {
        let now = self.now();
        let failure = Arc::new(Entry::failure(key.clone(), now));
        self.prefetcher.record_fetched(&failure);

        if is_prefetch {
            self.cache_writer.cache.counters.prefetches_wasted.fetch_add(1, Relaxed);
        } else if key.variant.server.is_none() && self.stale_entry(key).is_none() {
            self.cache_writer.store(&failure, false, now);
        }
    }

    /// Returns the entry for `key` if it may be served stale, and lets the workers serve it too.
    fn stale_entry(&self, key: &Key) -> Option<Arc<Entry>> {
        let entry = self.cache_writer.cache.peek(&key.name, key.variant)?;
        entry.try_serve_stale(&self.settings.cache, self.now()).then_some(entry)
    }
}
