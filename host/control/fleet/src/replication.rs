//! What the other subsystems ask of the fleet.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use windrose_agents::SiteTraffic;
use windrose_answer::Partitions;
use windrose_api::{ChallengeOrder, ControlError, Done, FleetStatus, Manifest, Trouble};
use windrose_clients::{AnswerEvent, RttMeasurement};
use windrose_model::{Model, Secret};
use windrose_nats::PublishError;
use windrose_page::{FetchResult, PageFetchRequest};
use windrose_policy::Digest;
use windrose_probe::LatencyProbeRequest;
use windrose_replication::{DryRun, PolicyChange, PushedFiles, Replication, SharedKeys};
use windrose_sign::KeyGeneration;
use windrose_state::{ChangeGuard, DrainTarget, DrainVersions};

use crate::demand::log_report;
use crate::fleet::{Fleet, control_error};
use crate::queues::take_all;
use crate::wire::DrainEntry;

#[async_trait]
impl Replication for Fleet {
    fn node_name(&self) -> Option<&str> {
        Some(self.node())
    }

    fn shared_secret(&self) -> Option<&Secret> {
        self.settings.secret.as_ref()
    }

    fn is_leader(&self) -> bool {
        self.peers.leader().as_deref() == Some(self.node())
    }

    fn partitions(&self, model: &Model, previous: Option<&Partitions>) -> Option<Arc<Partitions>> {
        Partitions::new(model, &self.settings, self.proxy_key, previous)
    }

    fn status(&self) -> Option<FleetStatus> {
        let deployment = self.publisher.deployment().ok()?;
        Some(self.describe_fleet(&deployment))
    }

    fn troubles(&self) -> Vec<Trouble> {
        self.collect_troubles()
    }

    fn lacks_pushed_files(&self) -> bool {
        self.membership.lock().fallback.is_some()
    }

    fn absent_nodes(&self) -> Vec<String> {
        self.peers.absent_nodes()
    }

    async fn forget_node(&self, node: &str) -> Result<Done, ControlError> {
        self.forget(node).await
    }

    fn broker_bytes(&self) -> Option<[u64; 2]> {
        Some(self.broker.bytes_transferred())
    }

    async fn announce_drain(&self, target: DrainTarget, versions: DrainVersions) -> Option<String> {
        self.send_drain(DrainEntry { target, versions }).await
    }

    async fn prepare_policy_change(&self, _soak: Option<Duration>) -> Result<(), ControlError> {
        self.until_current().await
    }

    async fn commit_policy_change(&self, change: PolicyChange) -> Result<Done, ControlError> {
        // This node adopts the change as the others do. Until then, the unused future keeps its
        // modules compiled.
        let PolicyChange { service, rollouts, soak, done, guard, commit_locally: _modules } =
            change;
        let proposal = self.propose(&service, rollouts)?;
        if proposal.has_diverged {
            // It would replace a change that has yet to be merged.
            return Err(control_error(PublishError::Conflict));
        }
        drop(guard);
        self.roll_out(proposal, soak, done).await
    }

    fn provides_first_keys(&self) -> bool {
        true
    }

    fn missing_keys_cause(&self) -> &'static str {
        if self.has_unreadable_keys() {
            "the fleet's keys are sealed with another `secret`"
        } else {
            "the fleet has not given it keys yet"
        }
    }

    async fn prepare_key_change(&self) -> Result<(), ControlError> {
        self.cipher()?;
        self.until_current().await
    }

    fn shared_keys(&self, zone: &str) -> Result<SharedKeys, ControlError> {
        self.stored_keys(zone)
    }

    async fn share_keys(&self, zone: &str, keys: &SharedKeys) -> Result<(), ControlError> {
        self.store_keys(zone, keys).await
    }

    fn nodes_without_keys(&self, zone: &str, keys: &KeyGeneration) -> Vec<String> {
        self.nodes_lacking(zone, keys)
    }

    async fn share_challenge(&self, order: ChallengeOrder, is_served: bool) -> Vec<String> {
        self.peers.share_challenge(order, is_served).await
    }

    fn pushed_files(&self) -> Option<Arc<dyn PushedFiles>> {
        let manifest = self.membership.lock().wanted_push()?.manifest;
        Some(self.blobs.files(manifest))
    }

    async fn own_files_loaded(&self, _guard: &ChangeGuard) {
        self.record_own_files().await;
    }

    async fn missing_files(&self, manifest: Manifest) -> Result<Vec<String>, ControlError> {
        Ok(self.blobs.run(move |blobs| blobs.missing(manifest)).await)
    }

    async fn store_file(&self, bytes: Bytes) -> Result<Digest, ControlError> {
        Ok(self.blobs.run(move |blobs| blobs.put(&bytes)).await?)
    }

    async fn push(
        &self,
        manifest: Manifest,
        by: &str,
        dry_run: Arc<dyn DryRun>,
    ) -> Result<Done, ControlError> {
        self.push_version(manifest, by, dry_run).await
    }

    async fn roll_back_push(&self, by: &str) -> Result<Done, ControlError> {
        self.roll_back_version(by).await
    }

    fn share_rtt(&self, group: u64, site: &str, rtt: RttMeasurement) {
        self.queues.outgoing_rtts.force_push((group, site.into(), rtt));
    }

    fn can_probe_from(&self, site: &str) -> bool {
        self.peers.prober_at(site).is_some()
    }

    fn request_probe(&self, site: String, probe: LatencyProbeRequest) {
        self.peers.request_probe(site, probe);
    }

    fn take_probe_requests(&self) -> Vec<(String, LatencyProbeRequest)> {
        self.queues.probe_requests.lock().take()
    }

    fn was_probe_requested(&self, group: u64) -> bool {
        self.queues.probe_requests.lock().was_requested(group)
    }

    fn share_answer(&self, answer: AnswerEvent) {
        let _ = self.queues.outgoing_answers.push(answer);
    }

    fn take_answers(&self) -> Vec<AnswerEvent> {
        take_all(&self.queues.received_answers)
    }

    fn share_traffic(&self, traffic: &SiteTraffic) {
        let _ = self.queues.outgoing_logs.push(log_report(traffic));
    }

    fn take_traffic(&self) -> Vec<SiteTraffic> {
        self.queues.received_logs.take()
    }

    fn has_node_at(&self, site: &str) -> bool {
        self.peers.has_node_at(site)
    }

    async fn fetch_from(
        &self,
        site: &str,
        request: PageFetchRequest,
    ) -> Option<Result<Vec<FetchResult>, String>> {
        self.peers.fetch_from(site, request).await
    }
}
