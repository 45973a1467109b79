//! Replication for a server that is in no fleet.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use windrose_agents::SiteTraffic;
use windrose_answer::Partitions;
use windrose_api::{ChallengeOrder, ControlError, Done, FleetStatus, Manifest};
use windrose_clients::{AnswerEvent, RttMeasurement};
use windrose_model::{Model, Secret};
use windrose_page::{FetchResult, PageFetchRequest};
use windrose_policy::Digest;
use windrose_probe::LatencyProbeRequest;
use windrose_state::{ChangeGuard, DrainTarget, DrainVersions};

use crate::{DryRun, PolicyChange, PushedFiles, Replication, SharedKeys};

/// Shares nothing, commits every change at once, and refuses what only a fleet can do.
pub struct Standalone;

fn needs_fleet<T>() -> Result<T, ControlError> {
    Err(ControlError::invalid("this server is in no fleet; add [fleet] and restart it"))
}

#[async_trait]
impl Replication for Standalone {
    fn node_name(&self) -> Option<&str> {
        None
    }

    fn shared_secret(&self) -> Option<&Secret> {
        None
    }

    fn is_leader(&self) -> bool {
        true
    }

    fn partitions(&self, _: &Model, _: Option<&Partitions>) -> Option<Arc<Partitions>> {
        None
    }

    fn status(&self) -> Option<FleetStatus> {
        None
    }

    fn broker_bytes(&self) -> Option<[u64; 2]> {
        None
    }

    async fn announce_drain(&self, _: DrainTarget, _: DrainVersions) -> Option<String> {
        None
    }

    async fn prepare_policy_change(&self, soak: Option<Duration>) -> Result<(), ControlError> {
        if soak.is_some() { needs_fleet() } else { Ok(()) }
    }

    async fn commit_policy_change(&self, change: PolicyChange) -> Result<Done, ControlError> {
        let PolicyChange { service, done, guard: _guard, commit_locally, .. } = change;
        commit_locally.await?;

        tracing::info!(%service, "{}", done.message);
        for warning in &done.warnings {
            tracing::warn!(%service, "{warning}");
        }
        Ok(done)
    }

    fn provides_first_keys(&self) -> bool {
        false
    }

    fn missing_keys_cause(&self) -> &'static str {
        "its keys are damaged, or its first key cannot be stored"
    }

    async fn prepare_key_change(&self) -> Result<(), ControlError> {
        Ok(())
    }

    fn shared_keys(&self, _: &str) -> Result<SharedKeys, ControlError> {
        Ok(SharedKeys::default())
    }

    async fn share_keys(&self, _: &str, _: &SharedKeys) -> Result<(), ControlError> {
        Ok(())
    }

    async fn share_challenge(&self, _: ChallengeOrder, _: bool) -> Vec<String> {
        Vec::new()
    }

    fn pushed_files(&self) -> Option<Arc<dyn PushedFiles>> {
        None
    }

    async fn own_files_loaded(&self, _: &ChangeGuard) {}

    async fn missing_files(&self, _: Manifest) -> Result<Vec<String>, ControlError> {
        needs_fleet()
    }

    async fn store_file(&self, _: Bytes) -> Result<Digest, ControlError> {
        needs_fleet()
    }

    async fn push(&self, _: Manifest, _: &str, _: Arc<dyn DryRun>) -> Result<Done, ControlError> {
        needs_fleet()
    }

    async fn roll_back_push(&self, _: &str) -> Result<Done, ControlError> {
        needs_fleet()
    }

    fn share_rtt(&self, _: u64, _: &str, _: RttMeasurement) {}

    fn can_probe_from(&self, _: &str) -> bool {
        false
    }

    fn request_probe(&self, _: String, _: LatencyProbeRequest) {}

    fn take_probe_requests(&self) -> Vec<(String, LatencyProbeRequest)> {
        Vec::new()
    }

    fn was_probe_requested(&self, _: u64) -> bool {
        false
    }

    fn share_answer(&self, _: AnswerEvent) {}

    fn take_answers(&self) -> Vec<AnswerEvent> {
        Vec::new()
    }

    fn share_traffic(&self, _: &SiteTraffic) {}

    fn take_traffic(&self) -> Vec<SiteTraffic> {
        Vec::new()
    }

    fn has_node_at(&self, _: &str) -> bool {
        false
    }

    async fn fetch_from(
        &self,
        _: &str,
        _: PageFetchRequest,
    ) -> Option<Result<Vec<FetchResult>, String>> {
        None
    }
}
