//! The name server's side of its agents: who may link, who has, and what each is to check.

mod listener;
mod session;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

pub use listener::listen_for_agents;
use tokio::sync::{mpsc, oneshot, watch};
use windrose_config::Config;
use windrose_link::HEARTBEAT;
use windrose_model::PublicKey;
use windrose_page::{Errand, Fetched};
use windrose_probe::Survey;
use windrose_reflect::Brief;

use crate::panel::{Panel, ProbeId};

#[derive(Default)]
pub(crate) struct Hub {
    state: Mutex<State>,
    /// Told when the admitted keys, the links, the postings or the briefs change.
    changes: watch::Sender<()>,
}

#[derive(Default)]
struct State {
    /// Each key's site.
    admitted: HashMap<PublicKey, Arc<str>>,
    /// The agents of each site that may probe, in the order of the file.
    probers: HashMap<String, Vec<PublicKey>>,
    links: HashMap<PublicKey, Link>,
    postings: HashMap<ProbeId, Arc<Panel>>,
    /// By site.
    briefs: HashMap<Arc<str>, Arc<Brief>>,
}

impl State {
    fn prober(&self, site: &str) -> Option<&Link> {
        self.probers.get(site)?.iter().find_map(|key| self.links.get(key))
    }
}

struct Link {
    /// None through the broker.
    peer: Option<IpAddr>,
    surveys: mpsc::Sender<Survey>,
    errands: mpsc::Sender<(Errand, oneshot::Sender<Vec<Fetched>>)>,
    /// The identity of the brief that it last said it answers by, and when.
    reflecting: Option<(u64, Instant)>,
}

/// Agents run a panel's check for as long as this lives.
pub(crate) struct Posting {
    hub: Arc<Hub>,
    id: ProbeId,
}

impl Drop for Posting {
    fn drop(&mut self) {
        self.hub.change(|state| drop(state.postings.remove(&self.id)));
    }
}

impl Hub {
    /// An agent whose key has gone, or moved to another site, loses its link.
    pub(crate) fn admit(&self, config: &Config) {
        let (mut admitted, mut probers) = (HashMap::new(), HashMap::<_, Vec<_>>::new());
        for site in &config.model.settings.sites {
            for agent in &site.agents {
                admitted.insert(agent.key, site.name.as_str().into());
                probers
                    .entry(site.name.clone())
                    .or_default()
                    .extend(agent.probes.then_some(agent.key));
            }
        }
        self.change(|state| (state.admitted, state.probers) = (admitted, probers));
    }

    pub(crate) fn post(self: &Arc<Self>, panel: &Arc<Panel>) -> Posting {
        self.change(|state| drop(state.postings.insert(panel.id, Arc::clone(panel))));
        Posting { hub: Arc::clone(self), id: panel.id }
    }

    pub(crate) fn site_of(&self, key: PublicKey) -> Option<Arc<str>> {
        self.lock().admitted.get(&key).cloned()
    }

    /// None if an agent is not linked; else where from, unless that is through the broker.
    pub(crate) fn peer(&self, key: PublicKey) -> Option<Option<IpAddr>> {
        self.lock().links.get(&key).map(|link| link.peer)
    }

    /// The way to the first of a site's agents that is linked and probes.
    pub(crate) fn surveyor(&self, site: &str) -> Option<mpsc::Sender<Survey>> {
        Some(self.lock().prober(site)?.surveys.clone())
    }

    /// Hands it to the same agent, and returns the way that its results will come.
    pub(crate) fn send_errand(
        &self,
        site: &str,
        errand: Errand,
    ) -> Option<oneshot::Receiver<Vec<Fetched>>> {
        let (sender, results) = oneshot::channel();
        self.lock().prober(site)?.errands.try_send((errand, sender)).ok().map(|()| results)
    }

    pub(crate) fn brief(&self, briefs: HashMap<Arc<str>, Arc<Brief>>) {
        self.change(|state| state.briefs = briefs);
    }

    /// A resolver that is sent to a dead site loses its answer, so one missed heartbeat is enough.
    pub(crate) fn is_reflecting(&self, site: &str, identity: u64) -> bool {
        let state = self.lock();
        let mut claims = state
            .probers
            .get(site)
            .into_iter()
            .flatten()
            .filter_map(|key| state.links.get(key)?.reflecting);
        claims.any(|(claimed, at)| claimed == identity && at.elapsed() < HEARTBEAT * 3 / 2)
    }

    pub(crate) fn expire_reports(&self) {
        let now = Instant::now();
        self.lock().postings.values().for_each(|panel| panel.expire(now));
    }

    fn change(&self, edit: impl FnOnce(&mut State)) {
        edit(&mut self.lock());
        self.changes.send_replace(());
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        crate::control::lock(&self.state)
    }
}
