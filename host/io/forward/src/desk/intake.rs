//! What becomes of a miss, a hint and an intercepted query.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::time::timeout;
use windrose_cache::{Key, Pending, Variant};
use windrose_dns::{CLASS_IN, Message, Name, NameBuf, Query, RecordType, edns};

use super::Desk;
use crate::exchange::over_udp;
use crate::replies::{Failure, loose_end};
use crate::trail::Trail;
use crate::upstreams::PATIENCE;

/// The EDNS options that do not change an answer, or that we keep apart: a cookie, padding and a subnet.
const HARMLESS: [u16; 4] = [10, 12, edns::SUBNET, edns::TRAIL];

/// The question of a recursive query that the cache could hold.
fn question(message: &[u8]) -> Option<Key> {
    let mut name = NameBuf::new();
    let query = Query::decode(message, &mut name)?;
    let is_data = !query.record_type.is_meta() || query.record_type == RecordType::ANY;
    (query.defect.is_none() && query.class == CLASS_IN && is_data)
        .then(|| Key { name: Name::from_wire(query.name), variant: Variant::of(&query) })
}

impl Desk {
    pub(super) fn take_miss(&mut self, pending: Pending) {
        match question(&pending.query) {
            Some(key) if pending.begun.is_empty() => self.take(key, pending),
            Some(key) => match loose_end(&pending.begun) {
                Some(name) => self.take(Key { name, ..key }, pending),
                None => (pending.send)(&pending.begun),
            },
            None => self.replier.reply(pending, Err(Failure::PROHIBITED)),
        }
    }

    pub(super) fn take_hint(&mut self, pending: &Pending) {
        if let Some(key) = question(&pending.query).filter(|_| self.allows(pending)) {
            self.hint(key);
        }
    }

    /// Has a question fetched at low priority, and returns whether it will be. Names in our zones are not.
    pub fn hint(&mut self, key: Key) -> bool {
        let is_ours = self.replier.board.snapshot.load().catalog.zone_of(&key.name).is_some();
        let is_taken = !is_ours
            && self.front.as_ref().is_some_and(|it| it.has_route(&key.name))
            && self.foresight.hint(key, self.replier.board.now());
        self.replier.counts.hints.fetch_add(is_taken.into(), Relaxed);
        is_taken
    }

    pub(super) fn take_intercepted(&mut self, pending: Pending) {
        if !self.allows(&pending) {
            return self.replier.reply(pending, Err(Failure::PROHIBITED));
        }
        let is_plain = |message: Message| {
            let mut others = message.records.iter().filter(|it| it.record_type != RecordType::OPT);
            let wants_recursion = pending.query[2] & 1 == 1;
            wants_recursion
                && others.next().is_none()
                && message.options().all(|it| HARMLESS.contains(&it.0))
        };
        match question(&pending.query)
            .filter(|_| Message::decode(&pending.query).is_some_and(is_plain))
        {
            Some(Key { name, variant }) => {
                self.replier.counts.intercepted[0].fetch_add(1, Relaxed);
                self.take(
                    Key { name, variant: Variant { server: Some(pending.server.ip()), ..variant } },
                    pending,
                );
            }
            None => self.relay(pending),
        }
    }

    /// Sends a query on as it is to where it was going, and the reply back as it is.
    pub(super) fn relay(&self, pending: Pending) {
        let Ok(socket) = Arc::clone(&self.sockets).try_acquire_owned() else {
            self.replier.counts.dropped.fetch_add(1, Relaxed);
            return;
        };
        self.replier.counts.intercepted[1].fetch_add(1, Relaxed);
        tokio::spawn(async move {
            let Pending { query, server, send, .. } = pending;
            let is_reply =
                |bytes: &[u8]| (bytes.get(..2) == query.get(..2)).then(|| bytes.to_vec());
            if let Ok(Ok(reply)) = timeout(PATIENCE, over_udp(server, &query, is_reply)).await {
                send(&reply);
            }
            drop(socket);
        });
    }

    fn allows(&self, pending: &Pending) -> bool {
        self.front.as_ref().is_some_and(|it| it.allows(pending.client.ip()))
    }

    fn take(&mut self, key: Key, pending: Pending) {
        let (trail, now) = (
            Message::decode(&pending.query).map(|it| Trail::of(&it)).unwrap_or_default(),
            self.now(),
        );
        let is_predicted = trail.is_predicted;
        let Some(trail) = trail.extended(&self.secret, &key.name) else {
            self.replier.counts.loops.fetch_add(1, Relaxed);
            return self.replier.reply(pending, Err(Failure::LOOP));
        };
        // It may have come while the query was waiting.
        let (hit, client) =
            (self.keeper.cache.hit(&key.name, key.variant, now, Arc::clone), pending.client.ip());
        match &hit {
            Some(entry) => self.replier.reply(pending, Ok(entry)),
            None => self.board_flight(&key, trail, pending),
        }
        if self.settings.caching.predict && !is_predicted && !client.is_unspecified() {
            self.learn_from_hits();
            self.foresight.sight(client, &key, hit.as_deref(), &self.keeper.cache, now);
        }
    }
}
