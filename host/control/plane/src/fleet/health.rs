//! Shares what checks say, and runs the checks of observers who are no longer heard.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use windrose_model::Protocol;
use windrose_nats::{Delivery, Progress, Stream};
use windrose_policy::Digest;
use windrose_probe::{Health, Probe, Trust, printable};

use super::Fleet;
use super::wire::{Checks, OpinionRow};
use crate::control::lock;
use crate::panel::{Carrier, Opinion, Panel, ProbeId, RETELL_EVERY};

const LOOK_EVERY: Duration = Duration::from_millis(250);
/// A change of state waits this long for others to join it, and a change of a figure so long.
const URGENT_DELAY: Duration = Duration::from_millis(5);
const FIGURE_DELAY: Duration = Duration::from_secs(2);
/// However many nodes come and go, all is said again no more often than this.
const RETELL_GAP: Duration = Duration::from_secs(1);
/// A new check's observers have this long to be heard before this node stands in.
const GRACE: Duration = Duration::from_millis(1500);
/// With the longest errors they stay under a broker's limit of a megabyte.
const ROWS: usize = 1000;

#[derive(Default)]
pub(super) struct Panels {
    by_id: HashMap<ProbeId, Entry>,
    by_key: HashMap<u64, Vec<Weak<Panel>>>,
}

struct Entry {
    panel: Weak<Panel>,
    /// What other nodes know it by.
    key: u64,
    trust: Arc<Trust>,
    since: Instant,
    stand_in: Option<Probe>,
}

impl Fleet {
    pub(crate) fn enrol(&self, panel: &Arc<Panel>, trust: &Arc<Trust>) {
        let target = &panel.brief.target;
        let name = if target.method.protocol == Protocol::Loss { "" } else { &panel.name };
        let (key, panels) = (
            Digest::of(format!("{} {name}", target.address).as_bytes()).prefix(),
            &mut *lock(&self.panels),
        );
        panels.by_key.entry(key).or_default().push(Arc::downgrade(panel));
        panels.by_id.insert(
            panel.id,
            Entry {
                panel: Arc::downgrade(panel),
                key,
                trust: Arc::clone(trust),
                since: Instant::now(),
                stand_in: None,
            },
        );
    }

    pub(super) async fn tell_checks(self: Arc<Self>) {
        let Some(pending) = self.control.news.for_nodes.get() else { return };
        let (mut told, mut retold) = (Instant::now(), Instant::now());
        loop {
            let is_urgent = timeout(LOOK_EVERY, pending.urgent.notified()).await.is_ok();
            sleep(URGENT_DELAY).await;
            let is_wanted = retold.elapsed() >= RETELL_GAP
                && std::mem::take(&mut lock(&self.roster).wants_retelling);
            let ids: Vec<_> = if is_wanted || retold.elapsed() >= RETELL_EVERY {
                (retold, _) = (Instant::now(), pending.take());
                lock(&self.panels).by_id.keys().copied().collect()
            } else if is_urgent || told.elapsed() >= FIGURE_DELAY {
                pending.take().into_iter().collect()
            } else {
                continue;
            };
            told = Instant::now();
            let mut rows = Vec::new();
            for (index, &id) in ids.iter().enumerate() {
                self.add_rows(id, &mut rows);
                if rows.len() >= ROWS || index + 1 == ids.len() && !rows.is_empty() {
                    let checks = Checks {
                        site: self.control.server.site.clone(),
                        opinions: std::mem::take(&mut rows),
                    };
                    // A new connection has all said again.
                    drop(
                        self.broker
                            .tell(Stream::Recent, &format!("checks.{}", self.broker.node), &checks)
                            .await,
                    );
                    tokio::task::yield_now().await;
                }
            }
        }
    }

    fn add_rows(&self, id: ProbeId, rows: &mut Vec<OpinionRow>) {
        let Some((key, panel)) =
            lock(&self.panels).by_id.get(&id).and_then(|it| Some((it.key, it.panel.upgrade()?)))
        else {
            return;
        };
        let mut opinions = panel.opinions();
        // Of an agent that has changed its way here, the later word is to come last.
        opinions.sort_by_key(|it| it.at);
        rows.extend(opinions.into_iter().filter(Opinion::is_first_hand).map(|it| {
            let (Health { up, streak, figure, error }, age_ms) =
                (it.health, it.at.elapsed().as_millis().try_into().unwrap_or(u32::MAX));
            (
                key,
                it.agent.and_then(|it| it.0.first_chunk().copied()),
                up,
                streak,
                figure,
                error,
                age_ms,
                it.is_stale,
            )
        }));
    }

    pub(super) fn hear_checks(&self, delivery: &Delivery) {
        let Some((node, Checks { site, opinions })) =
            delivery.read().filter(|it: &(String, _)| it.0 != self.broker.node)
        else {
            return;
        };
        let Some(said) = Instant::now().checked_sub(delivery.age) else { return };
        let (carrier, site, panels) =
            (Carrier::Node(node.into()), site.map(Arc::from), lock(&self.panels));
        for (key, agent, up, streak, figure, error, age_ms, is_stale) in opinions {
            let health = Health {
                up,
                streak,
                figure: figure.filter(|it| it.is_finite()),
                error: error.as_deref().map(printable),
            };
            let Some(at) = said.checked_sub(Duration::from_millis(age_ms.into())) else { continue };
            for panel in panels.by_key.get(&key).into_iter().flatten().filter_map(Weak::upgrade) {
                let whole = agent.and_then(|start| {
                    panel.brief.observers.agents.iter().copied().find(|it| it.0.starts_with(&start))
                });
                if whole.is_some() == agent.is_some() {
                    let site = whole.map_or(site.clone(), |key| self.control.hub.site_of(key));
                    panel.hear(Opinion {
                        agent: whole,
                        at,
                        said,
                        is_stale,
                        ..Opinion::new(carrier.clone(), site, health.clone())
                    });
                }
            }
        }
    }

    /// Reads what the stream has of the last seconds, for panels that were not there to hear it.
    pub(crate) async fn recall_checks(self: Arc<Self>) {
        let (sink, mut progress) = mpsc::channel(16);
        let reading = async {
            loop {
                match progress.recv().await {
                    Some(Progress::Next(delivery)) => self.hear_checks(&delivery),
                    Some(Progress::FromStart) => {}
                    Some(Progress::CaughtUp) | None => return,
                }
            }
        };
        let following =
            self.broker.clone().follow(Stream::Recent, "checks.*".into(), sink, |_| false);
        drop(timeout(RETELL_EVERY, futures_lite::future::or(reading, following)).await);
    }

    pub(super) async fn watch_silence(self: Arc<Self>) {
        let site = self.control.server.site.as_deref().map(Arc::<str>::from);
        loop {
            sleep(LOOK_EVERY).await;
            let (now, contact) = (Instant::now(), lock(&self.roster).contact());
            let Panels { by_id, by_key } = &mut *lock(&self.panels);
            let count = by_id.len();
            by_id.retain(|_, entry| {
                let Some(panel) = entry.panel.upgrade() else { return false };
                if !panel.reckon(now, &contact) {
                    entry.stand_in = None;
                } else if entry.stand_in.is_none() && now >= entry.since + GRACE {
                    let (listener, site) = (Weak::clone(&entry.panel), site.clone());
                    let hear = move |health: &Health| {
                        listener.upgrade().into_iter().for_each(|it| {
                            it.hear(Opinion::new(Carrier::StandIn, site.clone(), health.clone()))
                        })
                    };
                    entry.stand_in = Some(self.control.prober.start(
                        panel.brief.target.clone(),
                        panel.brief.timing,
                        &entry.trust,
                        None,
                        hear,
                    ));
                }
                true
            });
            if by_id.len() != count {
                by_key.retain(|_, panels| {
                    panels.retain(|it| it.strong_count() > 0);
                    !panels.is_empty()
                });
            }
        }
    }
}
