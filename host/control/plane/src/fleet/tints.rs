//! One node leases the spare addresses, or two resolvers could be given the same. The others answer as it says.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use windrose_nats::{Delivery, Stream};
use windrose_steer::{Colour, Tints};

use super::{Fleet, wire};

const ROUND: Duration = Duration::from_millis(100);
const RETELL_EVERY: Duration = Duration::from_secs(3);
const ROWS: usize = 40_000;

/// The parts of one service's tints so far: its layout, the next part's index, and their colours.
#[derive(Default)]
pub(super) struct Assembly(u64, usize, HashMap<u64, Colour>);

impl Fleet {
    pub(super) async fn keep_tints(self: Arc<Self>) {
        let (mut leader, mut told) = (None, HashMap::<u64, (Weak<Tints>, Instant)>::new());
        loop {
            tokio::time::sleep(if self.control.studio.get().is_some() {
                ROUND
            } else {
                RETELL_EVERY
            })
            .await;
            let Ok(current) = self.control.current().await else { continue };
            let has_changed = std::mem::replace(&mut leader, self.leader()) != leader;
            told.retain(|_, (tints, at)| tints.strong_count() > 0 && at.elapsed() < RETELL_EVERY);
            for watched in
                current.deployment.services.iter().filter(|it| it.service.config.has_spares())
            {
                let (service, tints) = (&watched.service, watched.service.tints.load_full());
                if leader.as_ref() != Some(&self.broker.node) {
                    if has_changed {
                        self.control.retire(service.tints.swap(Arc::default()));
                    }
                } else if told
                    .get(&service.salt)
                    .is_none_or(|(it, _)| it.as_ptr() != Arc::as_ptr(&tints))
                {
                    told.insert(service.salt, (Arc::downgrade(&tints), Instant::now()));
                    self.tell_tints(watched.layout(), &tints).await;
                }
            }
        }
    }

    async fn tell_tints(&self, layout: u64, tints: &Tints) {
        let mut rows =
            tints.colours.iter().map(|(&resolver, it)| (resolver, it.endpoint, it.spare));
        let parts = tints.colours.len().div_ceil(ROWS).max(1);
        for index in 0..parts {
            let part = wire::Tints {
                layout,
                ttl: tints.ttl,
                part: (index, parts),
                colours: rows.by_ref().take(ROWS).collect(),
            };
            drop(
                self.broker
                    .tell(Stream::Recent, &format!("tints.{}", self.broker.node), &part)
                    .await,
            );
        }
    }

    pub(super) fn hear_tints(&self, delivery: &Delivery, assembly: &mut Assembly) {
        let is_leader = |(node, _): &(String, _)| {
            *node != self.broker.node && self.leader().as_ref() == Some(node)
        };
        let Some((_, wire::Tints { layout, ttl, part: (index, parts), colours })) =
            delivery.read().filter(is_leader)
        else {
            return;
        };
        if index == 0 {
            *assembly = Assembly(layout, 0, HashMap::new());
        }
        if (assembly.0, assembly.1) != (layout, index) {
            return;
        }
        assembly.1 += 1;
        assembly.2.extend(
            colours
                .into_iter()
                .map(|(resolver, endpoint, spare)| (resolver, Colour { endpoint, spare })),
        );
        // Heartbeats come this way too, and must not wait for a reload.
        if assembly.1 == parts {
            let (control, tints) = (
                Arc::clone(&self.control),
                Tints { colours: std::mem::take(&mut assembly.2), ttl },
            );
            tokio::spawn(async move {
                let current = control.current().await.ok()?;
                let watched = current
                    .deployment
                    .services
                    .iter()
                    .find(|it| it.service.config.has_spares() && it.layout() == layout)?;
                control.retire(watched.service.tints.swap(Arc::new(tints)));
                Some(())
            });
        }
    }
}
