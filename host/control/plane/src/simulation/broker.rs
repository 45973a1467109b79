//! A fake broker, which passes drains, heartbeats and check results between the nodes.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use tokio::time::Instant;
use windrose_agents::SiteTraffic;
use windrose_answer::Partitions;
use windrose_api::{ChallengeOrder, ControlError, Done, FleetStatus, Manifest};
use windrose_clients::{AnswerEvent, RttMeasurement};
use windrose_health::{CheckState, FleetContact, Observation, ObservationFeed, ObservationSource};
use windrose_model::{Address, Model, Secret};
use windrose_page::{FetchResult, PageFetchRequest};
use windrose_policy::Digest;
use windrose_probe::{Health, LatencyProbeRequest, Probe, TrustStore};
use windrose_replication::{
    DryRun, PolicyChange, PushedFiles, Replication, SharedKeys, Standalone,
};
use windrose_state::{ChangeGuard, DrainTarget, DrainVersions};

use super::node::Node;
use crate::subsystems::Subsystems;

/// After this long in touch, a node would have heard any other that is live.
const DISCOVERY_TIME: Duration = Duration::from_secs(3);
/// A node whose last exchange is longer ago has been out of touch.
const MAX_GAP: Duration = Duration::from_secs(1);

/// The broker keeps the drains. Check results only pass through.
#[derive(Default)]
pub struct Broker {
    drains: BTreeMap<DrainTarget, DrainVersions>,
}

/// One node's result of one check.
struct Report {
    node: &'static str,
    check: (Address, String),
    health: Health,
    age: Duration,
    is_stale: bool,
}

/// A process's side of its connection to the broker.
pub struct Link {
    feed: Option<Arc<ObservationFeed>>,
    checks: Vec<(Weak<CheckState>, Option<Probe>)>,
    contact: FleetContact,
    /// The first and the last exchange since the node was last out of touch.
    in_touch: Option<(Instant, Instant)>,
}

impl Broker {
    /// Loses all that the broker has stored.
    pub fn wipe(&mut self) {
        self.drains.clear();
    }

    /// Has every node that can reach the broker send what it has, and receive what the others have.
    pub fn exchange(&mut self, nodes: &mut [Node]) {
        let mut reports = Vec::new();
        let mut heard = Vec::new();
        for node in nodes.iter_mut().filter(|node| !node.is_partitioned) {
            if node.running().is_some() {
                let name = node.name;
                heard.push(name);
                node.run(async |subsystems, link| {
                    reports.extend(link.reports(name));
                    for (target, versions) in &subsystems.drains.accepted().versions {
                        self.drains.entry(target.clone()).or_default().merge(versions);
                    }
                });
            }
        }

        for node in nodes {
            let name = node.name;
            if node.running().is_some() {
                node.run(async |subsystems, link| {
                    if heard.contains(&name) {
                        subsystems.drains.merge(&self.drains);
                        link.receive(name, &heard, &reports);
                    }
                    link.expire(subsystems);
                });
            }
        }
    }
}

impl Link {
    pub fn new(subsystems: &Subsystems, is_in_fleet: bool) -> Self {
        Self {
            feed: is_in_fleet.then(|| subsystems.health.feed()),
            checks: Vec::new(),
            contact: FleetContact { heartbeats: HashMap::new(), confirmed_at: None },
            in_touch: None,
        }
    }

    fn live_checks(&mut self) -> Vec<Arc<CheckState>> {
        let started = self.feed.iter().flat_map(|feed| feed.take_started());
        self.checks.extend(started.map(|(check, _)| (check, None)));
        self.checks.retain(|(check, _)| check.strong_count() > 0);
        self.checks.iter().filter_map(|(check, _)| check.upgrade()).collect()
    }

    fn reports(&mut self, node: &'static str) -> Vec<Report> {
        let now = Instant::now().into_std();
        let mut reports = Vec::new();
        for check in self.live_checks() {
            let own = check.observations().into_iter().filter(Observation::is_first_hand);
            reports.extend(own.map(|Observation { health, measured_at, is_stale, .. }| Report {
                node,
                check: (check.spec.target.address.clone(), check.name.clone()),
                health,
                age: now - measured_at,
                is_stale,
            }));
        }
        reports
    }

    fn receive(&mut self, own_name: &str, heard: &[&'static str], reports: &[Report]) {
        let now = Instant::now();
        let since =
            self.in_touch.filter(|&(_, last)| now - last < MAX_GAP).map_or(now, |run| run.0);
        self.in_touch = Some((since, now));
        self.contact.confirmed_at = (now - since >= DISCOVERY_TIME).then_some(now.into_std());
        self.contact.heartbeats.extend(heard.iter().map(|&name| (name.into(), now.into_std())));

        for check in self.live_checks() {
            let is_for_check = |report: &&Report| {
                let (address, name) = &report.check;
                report.node != own_name
                    && *address == check.spec.target.address
                    && *name == check.name
            };
            for Report { node, health, age, is_stale, .. } in reports.iter().filter(is_for_check) {
                let source = ObservationSource::Node((*node).into());
                let fresh = Observation::new(source, Some((*node).into()), health.clone());
                let measured_at = fresh.measured_at - *age;
                check.observe(Observation { measured_at, is_stale: *is_stale, ..fresh });
            }
        }
    }

    fn expire(&mut self, subsystems: &Subsystems) {
        self.live_checks();
        for (check, backup_probe) in &mut self.checks {
            let Some(check) = check.upgrade() else { continue };
            if !check.expire_relayed(Instant::now().into_std(), &self.contact) {
                *backup_probe = None;
            } else if backup_probe.is_none() {
                *backup_probe =
                    Some(subsystems.health.start_backup_probe(&check, &TrustStore::default()));
            }
        }
    }
}

/// A node of the simulated fleet. It has a name, so that its drains get version vectors. In all
/// that the fake broker does not carry, it is on its own.
pub struct NamedNode(pub &'static str);

#[async_trait]
impl Replication for NamedNode {
    fn node_name(&self) -> Option<&str> {
        Some(self.0)
    }

    fn shared_secret(&self) -> Option<&Secret> {
        Standalone.shared_secret()
    }

    fn is_leader(&self) -> bool {
        Standalone.is_leader()
    }

    fn partitions(&self, model: &Model, previous: Option<&Partitions>) -> Option<Arc<Partitions>> {
        Standalone.partitions(model, previous)
    }

    fn status(&self) -> Option<FleetStatus> {
        Standalone.status()
    }

    fn broker_bytes(&self) -> Option<[u64; 2]> {
        Standalone.broker_bytes()
    }

    async fn announce_drain(&self, target: DrainTarget, versions: DrainVersions) -> Option<String> {
        Standalone.announce_drain(target, versions).await
    }

    async fn prepare_policy_change(&self, soak: Option<Duration>) -> Result<(), ControlError> {
        Standalone.prepare_policy_change(soak).await
    }

    async fn commit_policy_change(&self, change: PolicyChange) -> Result<Done, ControlError> {
        Standalone.commit_policy_change(change).await
    }

    fn provides_first_keys(&self) -> bool {
        Standalone.provides_first_keys()
    }

    fn missing_keys_cause(&self) -> &'static str {
        Standalone.missing_keys_cause()
    }

    async fn prepare_key_change(&self) -> Result<(), ControlError> {
        Standalone.prepare_key_change().await
    }

    fn shared_keys(&self, zone: &str) -> Result<SharedKeys, ControlError> {
        Standalone.shared_keys(zone)
    }

    async fn share_keys(&self, zone: &str, keys: &SharedKeys) -> Result<(), ControlError> {
        Standalone.share_keys(zone, keys).await
    }

    async fn share_challenge(&self, order: ChallengeOrder, is_served: bool) -> Vec<String> {
        Standalone.share_challenge(order, is_served).await
    }

    fn pushed_files(&self) -> Option<Arc<dyn PushedFiles>> {
        Standalone.pushed_files()
    }

    async fn own_files_loaded(&self, guard: &ChangeGuard) {
        Standalone.own_files_loaded(guard).await
    }

    async fn missing_files(&self, manifest: Manifest) -> Result<Vec<String>, ControlError> {
        Standalone.missing_files(manifest).await
    }

    async fn store_file(&self, bytes: Bytes) -> Result<Digest, ControlError> {
        Standalone.store_file(bytes).await
    }

    async fn push(
        &self,
        manifest: Manifest,
        by: &str,
        dry_run: Arc<dyn DryRun>,
    ) -> Result<Done, ControlError> {
        Standalone.push(manifest, by, dry_run).await
    }

    async fn roll_back_push(&self, by: &str) -> Result<Done, ControlError> {
        Standalone.roll_back_push(by).await
    }

    fn share_rtt(&self, group: u64, site: &str, rtt: RttMeasurement) {
        Standalone.share_rtt(group, site, rtt)
    }

    fn can_probe_from(&self, site: &str) -> bool {
        Standalone.can_probe_from(site)
    }

    fn request_probe(&self, site: String, probe: LatencyProbeRequest) {
        Standalone.request_probe(site, probe)
    }

    fn take_probe_requests(&self) -> Vec<(String, LatencyProbeRequest)> {
        Standalone.take_probe_requests()
    }

    fn was_probe_requested(&self, group: u64) -> bool {
        Standalone.was_probe_requested(group)
    }

    fn share_answer(&self, answer: AnswerEvent) {
        Standalone.share_answer(answer)
    }

    fn take_answers(&self) -> Vec<AnswerEvent> {
        Standalone.take_answers()
    }

    fn share_traffic(&self, traffic: &SiteTraffic) {
        Standalone.share_traffic(traffic)
    }

    fn take_traffic(&self) -> Vec<SiteTraffic> {
        Standalone.take_traffic()
    }

    fn has_node_at(&self, site: &str) -> bool {
        Standalone.has_node_at(site)
    }

    async fn fetch_from(
        &self,
        site: &str,
        request: PageFetchRequest,
    ) -> Option<Result<Vec<FetchResult>, String>> {
        Standalone.fetch_from(site, request).await
    }
}
