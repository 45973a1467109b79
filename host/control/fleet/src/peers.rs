//! Finds the live nodes, and sends them requests. A node asks itself as it asks the others.

use std::sync::Arc;
use std::time::Duration;

use futures_lite::future::or;
use parking_lot::{Mutex, MutexGuard};
use tokio::task::JoinSet;
use tokio::time::sleep;
use windrose_agents::FETCH_ROUND_TIMEOUT;
use windrose_api::{ChallengeOrder, ControlError, Done};
use windrose_nats::{Broker, Delivery};
use windrose_page::{FetchResult, PageFetchRequest};
use windrose_probe::LatencyProbeRequest;

use crate::roster::{HeartbeatSource, Roster};
use crate::wire::{NodeHeartbeat, Reply, Request};

/// Long enough to fetch and read large zones, and for the first round of new checks.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(240);
const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// The roster, with the broker through which its nodes are reached. Clones share both.
#[derive(Clone)]
pub(crate) struct Peers {
    broker: Broker,
    roster: Arc<Mutex<Roster>>,
}

impl Peers {
    pub fn new(broker: &Broker, boot_id: u64) -> Self {
        let roster = Arc::new(Mutex::new(Roster::new(&broker.node, boot_id)));
        Self { broker: broker.clone(), roster }
    }

    pub fn roster(&self) -> MutexGuard<'_, Roster> {
        self.roster.lock()
    }

    /// Has the next heartbeat sent at once, because what it says has changed.
    pub fn send_heartbeat_soon(&self) {
        self.roster().is_heartbeat_due = true;
    }

    pub fn receive_heartbeat(&self, delivery: &Delivery, source: HeartbeatSource) {
        if let Some((name, heartbeat)) = delivery.decode::<NodeHeartbeat>() {
            self.roster().receive(&name, heartbeat, delivery.age, source);
        }
    }

    /// Returns why this node is cut off from the fleet, if it is.
    pub fn cut_off(&self) -> Option<String> {
        if let Err(error) = self.broker.check_connection() {
            return Some(error.to_string());
        }
        let roster = self.roster();
        roster.in_touch_since().is_none().then(|| roster.last_error.clone())
    }

    /// Returns the live nodes, this one first.
    pub fn live_nodes(&self) -> Vec<String> {
        let mut nodes = vec![self.broker.node.clone()];
        nodes.extend(self.roster().live().map(|(name, _)| name.to_string()));
        nodes
    }

    /// Returns the nodes that are known, and not live.
    pub fn absent_nodes(&self) -> Vec<String> {
        self.nodes_other_than(&self.live_nodes())
    }

    /// Returns the live node whose name comes first. A node that is cut off knows no leader, so
    /// there are never two for long.
    pub fn leader(&self) -> Option<String> {
        let knows_live_nodes = self.roster().knows_live_nodes();
        self.live_nodes().into_iter().min().filter(|_| knows_live_nodes)
    }

    pub fn has_node_at(&self, site: &str) -> bool {
        self.roster().live().any(|(_, heartbeat)| heartbeat.site.as_deref() == Some(site))
    }

    /// Returns another node that can probe from a site. All nodes choose the same one, which then
    /// probes a resolver once for them all.
    pub fn prober_at(&self, site: &str) -> Option<Arc<str>> {
        let roster = self.roster();
        let mut live = roster.live();
        let found =
            live.find(|(_, heartbeat)| heartbeat.probe_sites.iter().any(|name| name == site));
        found.map(|(name, _)| Arc::clone(name))
    }

    pub fn request_probe(&self, site: String, probe: LatencyProbeRequest) {
        if let Some(node) = self.prober_at(&site) {
            let broker = self.broker.clone();
            tokio::spawn(
                async move { broker.notify(&node, &Request::Probe { site, probe }).await },
            );
        }
    }

    /// Has another node fetch URLs from a site. It asks the site's own nodes first, and then the
    /// others, to which the site's agent may be connected.
    pub async fn fetch_from(
        &self,
        site: &str,
        request: PageFetchRequest,
    ) -> Option<Result<Vec<FetchResult>, String>> {
        let mut nodes = Vec::new();
        for (name, heartbeat) in self.roster().live() {
            let is_elsewhere = heartbeat.site.as_deref() != Some(site);
            nodes.push((is_elsewhere, Arc::clone(name)));
        }
        nodes.sort();

        let request = Request::FetchPage { site: site.into(), request };
        for (_, node) in nodes {
            let reply = self.broker.request(&node, &request, 2 * FETCH_ROUND_TIMEOUT).await;
            if let Ok(Some(fetched)) = reply {
                return Some(fetched);
            }
        }
        None
    }

    /// Sends a request, and waits for the reply for as long as the node is live.
    pub async fn ask(&self, node: &str, request: &Request, extra_time: Duration) -> Reply {
        let reply = async {
            let reply =
                self.broker.request::<Reply>(node, request, REQUEST_TIMEOUT + extra_time).await;
            reply.unwrap_or_else(|error| Err(format!("it has not replied: {error}")))
        };
        let loss = async {
            while self.cut_off().is_none() && self.live_nodes().iter().any(|name| name == node) {
                sleep(POLL_INTERVAL).await;
            }
            Err(match self.cut_off() {
                Some(cause) => format!("it is no longer heard, as this node is cut off: {cause}"),
                None => "it is no longer heard".into(),
            })
        };
        or(reply, loss).await
    }

    /// Asks several nodes at once. The replies are in the order of the nodes' names.
    pub async fn ask_each(&self, nodes: &[String], request: Request) -> Vec<(String, Reply)> {
        let request = Arc::new(request);
        let mut requests = JoinSet::new();
        for node in nodes {
            let peers = self.clone();
            let request = Arc::clone(&request);
            let node = node.clone();
            requests.spawn(async move {
                let reply = peers.ask(&node, &request, Duration::ZERO).await;
                (node, reply)
            });
        }

        let mut replies = requests.join_all().await;
        replies.sort();
        replies
    }

    /// Asks every live node, and returns their warnings unless one refuses.
    pub async fn require_all(&self, request: Request) -> Result<Vec<String>, ControlError> {
        // Only one of two nodes with the same name would be heard to accept.
        let duplicate = self.roster().duplicate_name();
        if let Some(name) = duplicate {
            return Err(ControlError::Invalid(format!(
                "two nodes are named {name}, so nothing has changed; give each its own `node`"
            )));
        }

        let mut warnings = Vec::new();
        let mut refusals = Vec::new();
        for (node, reply) in self.ask_each(&self.live_nodes(), request).await {
            match reply {
                Ok(more) => add_new_warnings(&mut warnings, more),
                Err(error) => refusals.push(format!("node {node}: {error}")),
            }
        }
        if refusals.is_empty() {
            return Ok(warnings);
        }

        let refusals = refusals.join("\n");
        let message =
            format!("not every live node can take this, so nothing has changed\n{refusals}");
        tracing::warn!("{message}");
        Err(ControlError::Invalid(message))
    }

    /// Waits for the live nodes to adopt a change that the stream has, and adds to `done` which
    /// nodes have not said so.
    pub async fn await_adoption(&self, subject: &str, generation: u64, mut done: Done) -> Done {
        let nodes = self.live_nodes();
        let request = Request::AwaitGeneration { generation, subject: subject.into() };
        let replies = self.ask_each(&nodes, request).await;
        let absent = self.nodes_other_than(&nodes);

        let adopted = replies.iter().filter(|(_, reply)| reply.is_ok()).count();
        done.message += &format!(" (on {adopted} of {} nodes)", nodes.len() + absent.len());
        for (node, reply) in replies {
            if let Err(error) = reply {
                done.warnings.push(format!("node {node} has not confirmed it yet: {error}"));
            }
        }
        if !absent.is_empty() {
            done.warnings.push(format!("away, and to catch up when back: {}", absent.join(", ")));
        }
        done.log();
        done
    }

    /// Has the other nodes add or remove an ACME challenge, and returns a warning for each that has
    /// not said so.
    pub async fn share_challenge(&self, order: ChallengeOrder, is_served: bool) -> Vec<String> {
        let live = self.live_nodes();
        let absent = self.nodes_other_than(&live);
        let mut replies = self.ask_each(&live[1..], Request::Challenge { order, is_served }).await;
        replies.extend(absent.into_iter().map(|node| (node, Err("it is not heard".into()))));

        let warning = |(node, reply): (String, Reply)| {
            Some(format!("node {node} has not confirmed it: {}", reply.err()?))
        };
        replies.into_iter().filter_map(warning).collect()
    }

    fn nodes_other_than(&self, nodes: &[String]) -> Vec<String> {
        let roster = self.roster();
        let names = roster.peers.keys().map(ToString::to_string);
        names.filter(|name| !nodes.contains(name)).collect()
    }
}

/// Adds the warnings that are not in the list yet.
pub(crate) fn add_new_warnings(warnings: &mut Vec<String>, mut more: Vec<String>) {
    more.retain(|warning| !warnings.contains(warning));
    warnings.append(&mut more);
}
