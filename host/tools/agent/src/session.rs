//! The work for one name server: taking its orders, and reporting.

use std::collections::{BTreeSet, HashMap};
use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep_until};
use windrose_link::{HEARTBEAT, Observation, Order, Receiver, Report, Sender};
use windrose_page::Fetched;
use windrose_probe::Finding;
use windrose_reflect::{Brief, Desk};

use crate::Agent;
use crate::checks::Check;

/// A report goes out when it has this many figures, when the oldest has waited this long, or
/// almost at once for a change of state.
const BATCH: usize = windrose_link::REPORT_FIGURES;
const BATCH_DELAY: Duration = Duration::from_millis(200);
const URGENT_DELAY: Duration = Duration::from_millis(2);
const SAMPLE_DELAY: Duration = Duration::from_millis(50);
/// How long a new link has to ask for the checks of the old one again.
const CARRY_OVER: Duration = Duration::from_secs(3);
const ERRANDS: usize = 8;

pub(crate) struct Session {
    agent: Arc<Agent>,
    server: Arc<str>,
    /// By the name server's id.
    watched: HashMap<u64, Arc<Check>>,
    /// Each check's number, with an id that it is watched under.
    ids: BTreeSet<(u64, u64)>,
    /// The last link's checks. They run on, so that a new link finds their state as it was.
    carried: HashMap<u64, Arc<Check>>,
    /// None until the name server has asked for reflection.
    desk: Option<Arc<Desk>>,
    /// Rounds of page checks, each with its order's id.
    errands: JoinSet<(u64, Vec<Fetched>)>,
    /// The identity of the brief that is in force, or why there is none.
    reflecting: watch::Sender<Result<u64, String>>,
}

/// What has not been reported yet.
struct Batch {
    ids: BTreeSet<u64>,
    findings: Vec<Finding>,
    due: Instant,
}

impl Batch {
    fn hasten(&mut self, delay: Duration) {
        let is_full = self.ids.len() + self.findings.len() >= BATCH;
        self.due = self.due.min(Instant::now() + if is_full { Duration::ZERO } else { delay });
    }
}

impl Session {
    pub(crate) fn new(agent: Arc<Agent>, server: Arc<str>) -> Self {
        let (watched, ids, carried) = Default::default();
        Self {
            agent,
            server,
            watched,
            ids,
            carried,
            desk: None,
            errands: JoinSet::new(),
            reflecting: watch::Sender::new(Err(String::new())),
        }
    }

    /// Returns why the link has ended.
    pub(crate) async fn run(&mut self, sender: Sender, mut receiver: Receiver) -> io::Error {
        self.carried.extend(self.watched.drain().map(|(_, check)| (check.number, check)));
        self.ids.clear();
        self.errands = JoinSet::new();
        // A name server that has restarted has a new key.
        self.reflecting
            .send_if_modified(|it| it.is_ok() && std::mem::replace(it, Err(String::new())).is_ok());
        let ((inbox, orders), server) = (mpsc::channel(BATCH), Arc::clone(&self.server));
        // Reading cannot be broken off in the middle of a message, so it has a loop of its own.
        let read = async {
            loop {
                match receiver.next().await? {
                    Ok(order) => drop(inbox.send(order).await),
                    Err(cause) => tracing::warn!(
                        "{server} has sent an order that is not understood; upgrade this agent: {cause}"
                    ),
                }
            }
        };
        let Err(cause): io::Result<Infallible> =
            tokio::select! { end = read => end, end = self.work(orders, sender) => end };
        cause
    }

    async fn work(
        &mut self,
        mut orders: mpsc::Receiver<Order>,
        mut sender: Sender,
    ) -> io::Result<Infallible> {
        let (mut news, (found, mut findings)) =
            (self.agent.checks.subscribe(), mpsc::channel(BATCH));
        let (started, mut traffic) = (Instant::now(), self.agent.traffic.subscribe());
        let (mut reflecting, mut looks) = (self.reflecting.subscribe(), interval(SAMPLE_DELAY));
        looks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let mut batch = Batch { ids: BTreeSet::new(), findings: Vec::new(), due: started };
        loop {
            tokio::select! {
                Some(order) = orders.recv() => self.obey(order, &mut batch, &found),
                Some(finding) = findings.recv(), if batch.findings.len() < BATCH => {
                    batch.findings.push(finding);
                    batch.hasten(BATCH_DELAY);
                }
                traffic = traffic.recv() => if let Ok(traffic) = traffic {
                    sender.send(&Report { traffic: vec![(*traffic).clone()], ..Report::default() }).await?;
                },
                Some(fetched) = self.errands.join_next() => {
                    sender.send(&Report { fetched: fetched.ok(), ..Report::default() }).await?;
                }
                _ = reflecting.changed() => batch.hasten(URGENT_DELAY),
                _ = looks.tick(), if self.desk.is_some() => if self.desk.iter().any(|it| !it.samples.is_empty()) {
                    batch.hasten(Duration::ZERO);
                },
                news = news.recv() => match news {
                    Ok(news) => {
                        let ids = self.ids.range((news.number, 0)..=(news.number, u64::MAX));
                        batch.ids.extend(ids.map(|&(_, id)| id));
                        batch.hasten(if news.is_urgent { URGENT_DELAY } else { BATCH_DELAY });
                    }
                    Err(RecvError::Lagged(_) | RecvError::Closed) => {
                        batch.ids.extend(self.watched.keys());
                        batch.hasten(URGENT_DELAY);
                    }
                },
                () = sleep_until(batch.due) => {
                    sender.send(&self.report(&mut batch)).await?;
                    if started.elapsed() > CARRY_OVER {
                        self.carried.clear();
                    }
                }
            }
        }
    }

    fn obey(&mut self, order: Order, batch: &mut Batch, found: &mpsc::Sender<Finding>) {
        match order {
            Order::Watch(watch) => {
                let (id, address) = (watch.id, watch.address.clone());
                match self.agent.checks.start(*watch) {
                    Ok(check) => {
                        self.ids.insert((check.number, id));
                        self.watched.insert(id, check);
                        batch.ids.insert(id);
                        batch.hasten(URGENT_DELAY);
                    }
                    Err(cause) => {
                        tracing::warn!("cannot check {address:?} for {}: {cause}", self.server)
                    }
                }
            }
            Order::Forget(id) => {
                _ = self.watched.remove(&id).map(|it| self.ids.remove(&(it.number, id)))
            }
            Order::Survey(order) => {
                let (agent, found) = (Arc::clone(&self.agent), found.clone());
                tokio::spawn(async move {
                    if let Some(finding) = agent.surveyor.survey(order).await {
                        drop(found.try_send(finding));
                    }
                });
            }
            Order::Reflect { brief, clock_ms } => self.reflect(brief, clock_ms),
            Order::Fetch { id, mut errand } if self.errands.len() < ERRANDS => {
                // A name server that listens on all its addresses is reached where its link is.
                if let (Some(address), Ok(linked)) =
                    (&mut errand.name_server, self.server.parse::<SocketAddr>())
                    && address.ip().is_unspecified()
                {
                    address.set_ip(linked.ip());
                }
                self.errands.spawn(async move { (id, errand.run().await) });
            }
            Order::Fetch { .. } | Order::Heartbeat => {}
        }
    }

    fn reflect(&mut self, brief: Brief, clock_ms: u64) {
        let (agent, server, desk) = (
            Arc::clone(&self.agent),
            Arc::clone(&self.server),
            Arc::clone(self.desk.get_or_insert_default()),
        );
        let reflecting = self.reflecting.clone();
        tokio::task::spawn_blocking(move || {
            let outcome =
                agent.reflector.brief(server, &brief, clock_ms, desk).map(|()| brief.identity());
            if reflecting.send_replace(outcome.clone()) != outcome
                && let Err(cause) = outcome
            {
                tracing::warn!("resolvers cannot be reflected here: {cause}");
            }
        });
    }

    fn report(&self, batch: &mut Batch) -> Report {
        let observe = |id| {
            let (health, age) = self.watched.get(&id)?.probe.health()?;
            Some(Observation { id, health, age_ms: age.as_millis().try_into().unwrap_or(u32::MAX) })
        };
        let ids = std::iter::from_fn(|| batch.ids.pop_first()).take(BATCH);
        let observations = ids.filter_map(observe).collect();
        let samples =
            std::iter::from_fn(|| self.desk.as_ref()?.samples.pop()).take(BATCH).collect();
        batch.due = Instant::now() + if batch.ids.is_empty() { HEARTBEAT } else { Duration::ZERO };
        Report {
            observations,
            findings: std::mem::take(&mut batch.findings),
            traffic: Vec::new(),
            reflecting: self.reflecting.borrow().clone().ok(),
            samples,
            fetched: None,
        }
    }
}
