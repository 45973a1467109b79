//! Shares drains. Each node keeps all marks on disk, and offers the stream whatever it lacks, so a drain
//! outlasts any outage, and the loss of the brokers' data.

use std::collections::{BTreeMap, HashSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::timeout;
use windrose_nats::{Delivery, Failure, Stream};
use windrose_policy::Digest;
use windrose_probe::printable;

use super::Fleet;
use super::reminders::Change;
use super::wire::Drain;
use crate::Control;
use crate::control::lock;
use crate::deployment::Watched;
use crate::drains::{Drains, Marks, Target, merge};
use crate::rollout::BY_FLEET;

const OFFER_EVERY: Duration = Duration::from_millis(500);
const OFFERS_AT_ONCE: usize = 256;

/// Marks that have been heard, and are not in force yet.
#[derive(Default)]
pub(super) struct Inbox {
    marks: Mutex<BTreeMap<Target, Marks>>,
    has_news: Notify,
}

impl Fleet {
    pub(super) fn hear_drain(&self, delivery: &Delivery) -> Option<Drain> {
        let (_, drain) = delivery.read::<Drain>()?;
        merge(lock(&self.drains.marks).entry(drain.target.clone()).or_default(), &drain.marks);
        self.drains.has_news.notify_one();
        Some(drain)
    }

    /// Returns what the operator should know.
    pub(crate) async fn announce_drain(
        self: &Arc<Self>,
        target: Target,
        drains: &Drains,
    ) -> Option<String> {
        lock(&self.roster).beat_soon();
        self.remember(Change::Drain(target.clone()));
        let marks = drains.marks.get(&target).cloned().unwrap_or_default();
        let failure = Arc::clone(self).offer_drain(Drain { target, marks }).await.err()?;
        let failure = self.cut_off().unwrap_or(failure.to_string());
        Some(format!(
            "this is in force on this node, but has not reached the whole fleet, and will be sent when it can be: {failure}"
        ))
    }

    async fn offer_drain(self: Arc<Self>, drain: Drain) -> Result<u64, Failure> {
        self.broker.keep(Stream::State, &self.drain_topic(&drain.target), &drain, None).await
    }

    pub(super) fn drain_topic(&self, (service, name): &Target) -> String {
        format!(
            "drain.{}.{:.32}",
            self.broker.node,
            Digest::of(format!("{service} {name}").as_bytes())
        )
    }

    pub(super) async fn keep_drains(self: Arc<Self>) {
        let mut offers = JoinSet::new();
        loop {
            let is_quiet = timeout(OFFER_EVERY, self.drains.has_news.notified()).await.is_err();
            self.take_drains().await;
            while offers.try_join_next().is_some() {}
            // Even without a leader, the brokers pass an offer on to the nodes that are listening.
            if let Ok(current) = self.control.current().await
                && offers.is_empty()
                && (is_quiet || self.ledger.is_whole())
            {
                let entries = lock(&self.ledger.entries);
                let lacking = current.drains.marks.iter().filter(|&(target, marks)| {
                    !marks.is_empty() && entries.drains.get(target) != Some(marks)
                });
                for (target, marks) in lacking.take(OFFERS_AT_ONCE) {
                    let offer = Arc::clone(&self)
                        .offer_drain(Drain { target: target.clone(), marks: marks.clone() });
                    offers.spawn(async {
                        drop(offer.await);
                        // Time for it to come back.
                        tokio::time::sleep(OFFER_EVERY).await;
                    });
                }
            }
        }
    }

    /// A full disk must not keep a node answering with what the fleet has drained, so this writes last.
    pub(super) async fn take_drains(self: &Arc<Self>) {
        let (control, _draining) = (&self.control, self.control.draining.lock().await);
        let heard = std::mem::take(&mut *lock(&self.drains.marks));
        if heard.is_empty() {
            return;
        }
        let mut guard = control.current.lock().await;
        let Some(current) = guard.as_mut() else { return };
        let mut drains = (*current.drains).clone();
        heard.iter().for_each(|(target, marks)| drains.merge(target, marks));
        if drains == *current.drains {
            return;
        }
        let changed: Vec<_> =
            heard.keys().filter(|it| drains.holds(it) != current.drains.holds(it)).collect();
        for target @ (service, name) in changed.iter().copied() {
            let subject = if service.is_empty() {
                format!("site {name}")
            } else {
                format!("{name} of {service}")
            };
            let (drained, collects) =
                (drains.holds(target), current.deployment.config.model.settings.history.collect);
            let message = format!(
                "{} is {} by the fleet",
                printable(&subject),
                if drained { "drained" } else { "undrained" }
            );
            tracing::info!("{message}");
            control.note_echo(Control::drain_event(target, drained, BY_FLEET), &message, collects);
        }
        let names: HashSet<_> = changed
            .iter()
            .map(|(service, site)| if service.is_empty() { site } else { service })
            .collect();
        let is_touched = |it: &&Watched| {
            names.contains(&it.name)
                || it
                    .service
                    .config
                    .pool
                    .endpoints
                    .iter()
                    .filter_map(|it| it.site.as_ref())
                    .any(|it| names.contains(&it.name))
        };
        current
            .deployment
            .services
            .iter()
            .filter(is_touched)
            .for_each(|it| control.publish(it, &drains, None));
        let drains = Arc::new(drains);
        current.drains = Arc::clone(&drains);
        drop(guard);
        lock(&self.roster).beat_soon();
        if let Err(error) = self.blocking(move |fleet| fleet.control.store.write(&*drains)).await {
            tracing::error!("{error:#}");
        }
    }
}
