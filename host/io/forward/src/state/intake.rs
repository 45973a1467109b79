//! Handles cache misses, hints and intercepted queries.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::time::timeout;
use windrose_cache::{Key, PendingQuery, Variant};
use windrose_dns::{CLASS_IN, Message, Name, NameBuf, Query, RecordType, edns};

use super::ForwarderState;
use crate::counters::{INTERCEPTED_CACHED, INTERCEPTED_RELAYED};
use crate::exchange::exchange_udp;
use crate::path_option::PathOption;
use crate::replies::{Failure, last_cname_target};
use crate::upstreams::LOOKUP_TIMEOUT;

const COOKIE_OPTION: u16 = 10;
const PADDING_OPTION: u16 = 12;
/// The EDNS options that either do not affect an answer, or are part of the cache key.
const CACHEABLE_OPTIONS: [u16; 4] =
    [COOKIE_OPTION, PADDING_OPTION, edns::ECS, edns::FORWARDING_PATH];

/// Returns the cache key of a query, if its answer could be cached.
fn cache_key(message: &[u8]) -> Option<Key> {
    let mut name = NameBuf::new();
    let query = Query::decode(message, &mut name)?;

    let is_data = !query.record_type.is_meta() || query.record_type == RecordType::ANY;
    (query.error.is_none() && query.class == CLASS_IN && is_data)
        .then(|| Key { name: Name::from_wire(query.name), variant: Variant::from_query(&query) })
}

/// Returns whether a query has the RD bit, no records besides OPT, and only cacheable options.
fn is_plain_recursive(query: &[u8]) -> bool {
    let Some(message) = Message::decode(query) else { return false };
    let recursion_desired = query[2] & 1 == 1;

    recursion_desired
        && message.records.iter().all(|record| record.record_type == RecordType::OPT)
        && message.options().all(|(code, _)| CACHEABLE_OPTIONS.contains(&code))
}

impl ForwarderState {
    pub(super) fn handle_miss(&mut self, pending: PendingQuery) {
        let Some(key) = cache_key(&pending.query) else {
            return self.replier.reply(pending, Err(Failure::PROHIBITED));
        };
        if pending.partial_reply.is_empty() {
            return self.resolve(key, pending);
        }

        match last_cname_target(&pending.partial_reply) {
            Some(name) => self.resolve(Key { name, ..key }, pending),
            None => (pending.send)(&pending.partial_reply),
        }
    }

    pub(super) fn handle_hint(&mut self, pending: &PendingQuery) {
        if self.allows(pending)
            && let Some(key) = cache_key(&pending.query)
        {
            self.hint(key);
        }
    }

    /// Queues a question to be fetched at low priority, and returns whether it was accepted.
    ///
    /// A name in a local zone, or one without a route, is not accepted.
    pub fn hint(&mut self, key: Key) -> bool {
        let is_local = self.replier.shared.snapshot.load().catalog.find_zone(&key.name).is_some();
        let has_route =
            self.frontend.as_ref().is_some_and(|frontend| frontend.has_route(&key.name));

        let is_accepted = !is_local && has_route && self.prefetcher.hint(key, self.now());
        if is_accepted {
            self.replier.counters.hints.fetch_add(1, Relaxed);
        }
        is_accepted
    }

    pub(super) fn handle_intercepted(&mut self, pending: PendingQuery) {
        if !self.allows(&pending) {
            return self.replier.reply(pending, Err(Failure::PROHIBITED));
        }
        let key = cache_key(&pending.query).filter(|_| is_plain_recursive(&pending.query));
        let Some(mut key) = key else { return self.relay(pending) };

        self.replier.counters.intercepted[INTERCEPTED_CACHED].fetch_add(1, Relaxed);
        key.variant.server = Some(pending.server.ip());
        self.resolve(key, pending);
    }

    /// Sends an intercepted query to its original destination and the reply back, both unchanged.
    pub(super) fn relay(&self, pending: PendingQuery) {
        let Ok(permit) = Arc::clone(&self.sockets).try_acquire_owned() else {
            self.replier.counters.dropped.fetch_add(1, Relaxed);
            return;
        };
        self.replier.counters.intercepted[INTERCEPTED_RELAYED].fetch_add(1, Relaxed);

        tokio::spawn(async move {
            let PendingQuery { query, server, send, .. } = pending;
            let accept_same_id =
                |reply: &[u8]| (reply.get(..2) == query.get(..2)).then(|| reply.to_vec());

            let exchange = exchange_udp(server, &query, accept_same_id);
            if let Ok(Ok(reply)) = timeout(LOOKUP_TIMEOUT, exchange).await {
                send(&reply);
            }
            drop(permit);
        });
    }

    fn allows(&self, pending: &PendingQuery) -> bool {
        self.frontend.as_ref().is_some_and(|frontend| frontend.allows(pending.client.ip()))
    }

    /// Answers a client from the cache or by a lookup, and tells the prefetcher of the query.
    fn resolve(&mut self, key: Key, pending: PendingQuery) {
        let now = self.now();
        let client = pending.client.ip();

        let query = Message::decode(&pending.query);
        let path = query.as_ref().map(PathOption::from_query).unwrap_or_default();
        let is_prefetch = path.is_prefetch;
        let Some(path) = path.with_hop(&self.hop_hasher, &key.name) else {
            self.replier.counters.loops.fetch_add(1, Relaxed);
            return self.replier.reply(pending, Err(Failure::LOOP));
        };

        // The answer may have been cached while the query was queued.
        let hit = self.cache_writer.cache.hit(&key.name, key.variant, now, Arc::clone);
        match &hit {
            Some(entry) => self.replier.reply(pending, Ok(entry)),
            None => self.join_lookup(&key, path, pending),
        }

        if self.settings.cache.predict && !is_prefetch && !client.is_unspecified() {
            self.learn_from_hits();
            self.prefetcher.record_query(
                client,
                &key,
                hit.as_deref(),
                &self.cache_writer.cache,
                now,
            );
        }
    }
}
