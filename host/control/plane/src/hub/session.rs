//! One agent's link.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::io::{Error, Result};
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, interval_at, sleep};
use windrose_link::{
    HEARTBEAT, Observation, Order, REPORT_FIGURES, Receiver, Report, Sender, TRAFFIC_CLIENTS, Watch,
};
use windrose_model::PublicKey;
use windrose_page::{Errand, Fetched};
use windrose_policy::Digest;
use windrose_probe::{Survey, printable};
use windrose_reflect::Brief;

use super::Link;
use crate::Control;
use crate::accounts::Logged;
use crate::control::lock;
use crate::panel::{Carrier, Opinion, ProbeId};

/// Surveys that may wait for a slow link. Further ones are dropped, and will be asked for again.
const SURVEYS: usize = 1024;
const ERRANDS: usize = 8;
/// A reload changes many postings in a row.
const SETTLING: Duration = Duration::from_millis(20);
/// An agent that cannot listen as reflector then tries again.
const BRIEF_EVERY: Duration = Duration::from_secs(30);

struct Session {
    control: Arc<Control>,
    key: PublicKey,
    site: Arc<str>,
    carrier: Carrier,
    /// Also tells this link from a later one of the same agent.
    surveys: mpsc::Sender<Survey>,
    /// Who waits for each errand that the agent has been sent.
    awaited: Mutex<HashMap<u64, oneshot::Sender<Vec<Fetched>>>>,
}

pub(super) async fn run(
    control: Arc<Control>,
    key: PublicKey,
    peer: Option<IpAddr>,
    (sender, receiver): (Sender, Receiver),
) {
    let Some(site) = control.hub.lock().admitted.get(&key).cloned() else { return };
    let (surveys, queue) = mpsc::channel(SURVEYS);
    let (errands, errand_queue) = mpsc::channel(ERRANDS);
    control.hub.change(|state| {
        drop(
            state
                .links
                .insert(key, Link { peer, surveys: surveys.clone(), errands, reflecting: None }),
        )
    });
    let (way, carrier) = peer.map_or(("through NATS".into(), Carrier::Broker), |it| {
        (format!("from {it}"), Carrier::Direct)
    });
    tracing::info!("agent {key:.8} of site {site} has linked {way}");
    let session = Session { control, key, site, carrier, surveys, awaited: Mutex::default() };
    let Err(cause) = tokio::select! { end = session.read(receiver) => end, end = session.write(sender, queue, errand_queue) => end };
    tracing::warn!("the link to agent {key:.8} of site {} is lost: {cause}", session.site);
    let links = &mut session.control.hub.lock().links;
    if links.get(&key).is_some_and(|it| it.surveys.same_channel(&session.surveys)) {
        links.remove(&key);
    }
}

impl Session {
    async fn read(&self, mut receiver: Receiver) -> Result<Infallible> {
        loop {
            let report = receiver.next::<Report>().await?;
            let report = report
                .map_err(|cause| Error::other(format!("its report is not understood: {cause}")))?;
            self.check_standing()?;
            self.take(report)?;
            tokio::task::yield_now().await;
        }
    }

    fn take(
        &self,
        Report { observations, findings, traffic, reflecting, samples, fetched }: Report,
    ) -> Result<()> {
        let clients: usize = traffic.iter().map(|it| it.clients.len()).sum();
        if observations.len().max(findings.len()).max(traffic.len()).max(samples.len())
            > REPORT_FIGURES
            || clients > TRAFFIC_CLIENTS
        {
            return Err(Error::other("its report is too long"));
        }
        let (control, site) = (&self.control, &self.site);
        if let Some((id, fetched)) = fetched {
            drop(lock(&self.awaited).remove(&id).map(|it| it.send(fetched)));
        }
        observations.into_iter().for_each(|it| self.hear(it));
        if control.hub.lock().probers.get(&**site).is_some_and(|it| it.contains(&self.key)) {
            findings.into_iter().for_each(|it| control.record_finding(site, it));
            samples.into_iter().for_each(|it| drop(control.samples.push((Arc::clone(site), it))));
        }
        if let Some((link, identity)) = control.hub.lock().links.get_mut(&self.key).zip(reflecting)
        {
            link.reflecting = Some((identity, std::time::Instant::now()));
        }
        for traffic in traffic {
            let log = Digest::of(&self.key.0).prefix() ^ u64::from(traffic.log);
            let logged = Logged { site: Arc::clone(site), log, traffic, node: None };
            control.fleet.get().into_iter().for_each(|fleet| fleet.share_log(&logged));
            drop(control.logged.push(logged));
        }
        Ok(())
    }

    /// The panel itself refuses an agent that is not among its observers.
    fn hear(&self, Observation { id, mut health, age_ms }: Observation) {
        let Some(panel) = self.control.hub.lock().postings.get(&id).cloned() else { return };
        health.figure = health.figure.filter(|it| it.is_finite());
        health.error = health.error.as_deref().map(printable);
        let opinion = Opinion::new(self.carrier.clone(), Some(Arc::clone(&self.site)), health);
        if let Some(at) = opinion.at.checked_sub(Duration::from_millis(age_ms.into())) {
            panel.hear(Opinion { agent: Some(self.key), at, ..opinion });
        }
    }

    async fn write(
        &self,
        mut sender: Sender,
        mut surveys: mpsc::Receiver<Survey>,
        mut errands: mpsc::Receiver<(Errand, oneshot::Sender<Vec<Fetched>>)>,
    ) -> Result<Infallible> {
        let (mut changes, mut watched) = (self.control.hub.changes.subscribe(), HashSet::new());
        let mut heartbeats = interval_at(Instant::now() + HEARTBEAT, HEARTBEAT);
        let mut briefed: Option<(Arc<Brief>, Instant)> = None;
        changes.mark_changed();
        loop {
            let is_due = |brief: &Arc<Brief>| {
                !briefed
                    .as_ref()
                    .is_some_and(|(it, at)| Arc::ptr_eq(it, brief) && at.elapsed() < BRIEF_EVERY)
            };
            if let Some(brief) = self.brief().filter(is_due) {
                sender
                    .send(&Order::Reflect {
                        brief: (*brief).clone(),
                        clock_ms: self.control.board.now(),
                    })
                    .await?;
                briefed = Some((brief, Instant::now()));
            }
            tokio::select! {
                _ = changes.changed() => {
                    sleep(SETTLING).await;
                    changes.mark_unchanged();
                    self.check_standing()?;
                    for order in self.orders(&mut watched) {
                        sender.send(&order).await?;
                    }
                }
                Some(survey) = surveys.recv() => sender.send(&Order::Survey(survey)).await?,
                Some((errand, waiter)) = errands.recv() => {
                    let id = fastrand::u64(..);
                    lock(&self.awaited).retain(|_, it| !it.is_closed());
                    lock(&self.awaited).insert(id, waiter);
                    sender.send(&Order::Fetch { id, errand }).await?;
                }
                _ = heartbeats.tick() => sender.send(&Order::Heartbeat).await?,
            }
        }
    }

    fn brief(&self) -> Option<Arc<Brief>> {
        let state = self.control.hub.lock();
        state
            .probers
            .get(&*self.site)?
            .contains(&self.key)
            .then(|| state.briefs.get(&self.site).cloned())?
    }

    fn check_standing(&self) -> Result<()> {
        let state = self.control.hub.lock();
        if state.admitted.get(&self.key) != Some(&self.site) {
            return Err(Error::other("its key is no longer listed for the site"));
        }
        match state.links.get(&self.key) {
            Some(link) if link.surveys.same_channel(&self.surveys) => Ok(()),
            _ => Err(Error::other("another has linked with the same key")),
        }
    }

    /// What brings the agent from `watched` to what it should watch.
    fn orders(&self, watched: &mut HashSet<ProbeId>) -> Vec<Order> {
        let postings = &self.control.hub.lock().postings;
        let mut orders: Vec<_> =
            watched.extract_if(|id| !postings.contains_key(id)).map(Order::Forget).collect();
        for (&id, panel) in
            postings.iter().filter(|(_, it)| it.brief.observers.agents.contains(&self.key))
        {
            if watched.insert(id) {
                let (target, timing) = (&panel.brief.target, panel.brief.timing);
                let (address, method) = (target.address.to_string(), (*target.method).clone());
                orders.push(Order::Watch(Box::new(Watch { id, address, method, timing })));
            }
        }
        orders
    }
}
