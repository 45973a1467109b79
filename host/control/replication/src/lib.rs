//! The one seam between a server's subsystems and other name servers.
//!
//! A subsystem tells [`Replication`] what it has changed or learnt, and asks it what others have.
//! [`Standalone`] implements it for a server on its own, and the fleet crate over NATS.

#![forbid(unsafe_code)]

mod standalone;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_lite::future::Boxed;
use windrose_agents::SiteTraffic;
use windrose_answer::Partitions;
use windrose_api::{ChallengeOrder, ControlError, Done, FleetStatus, Manifest, Trouble};
use windrose_clients::{AnswerEvent, RttMeasurement};
use windrose_config::Config;
use windrose_model::{Model, Secret};
use windrose_page::{FetchResult, PageFetchRequest};
use windrose_policy::Digest;
use windrose_probe::LatencyProbeRequest;
use windrose_sign::{KeyGeneration, KeyHistory};
use windrose_source::Problems;
use windrose_state::{ChangeGuard, DrainTarget, DrainVersions, ServiceRollouts};

pub use standalone::Standalone;

/// What a server shares with other name servers. No method that is not `async` blocks.
#[async_trait]
pub trait Replication: Send + Sync {
    // Identity and membership.

    /// Returns the name that this server's replicated records carry, or none if nothing is
    /// replicated and no such records need to be kept.
    fn node_name(&self) -> Option<&str>;

    /// Returns the secret from which all servers derive the same DNS cookies.
    fn shared_secret(&self) -> Option<&Secret>;

    /// Returns whether this server does the work that only one may do, such as leasing addresses.
    fn is_leader(&self) -> bool;

    /// Returns which clients' queries go to other servers. Owners carry over from `previous`.
    fn partitions(&self, model: &Model, previous: Option<&Partitions>) -> Option<Arc<Partitions>>;

    fn status(&self) -> Option<FleetStatus>;

    /// Returns the ways in which replication is degraded.
    fn troubles(&self) -> Vec<Trouble> {
        Vec::new()
    }

    /// Returns whether this server cannot use the files that were pushed to it, and so is not ready.
    fn lacks_pushed_files(&self) -> bool {
        false
    }

    /// Returns the other servers that are known, and not heard. They may still be serving.
    fn absent_nodes(&self) -> Vec<String> {
        Vec::new()
    }

    /// Has all servers forget one that is gone.
    async fn forget_node(&self, _node: &str) -> Result<Done, ControlError> {
        Err(ControlError::invalid("this server is in no fleet"))
    }

    /// Returns the bytes received from the broker, and sent to it.
    fn broker_bytes(&self) -> Option<[u64; 2]>;

    // Drains, policies, keys and ACME challenges.

    /// Announces a drain or undrain that is in force here. It returns a warning if others have not
    /// been reached yet.
    async fn announce_drain(&self, target: DrainTarget, versions: DrainVersions) -> Option<String>;

    /// Waits until this server has all the policy changes of others, so that it may make one.
    async fn prepare_policy_change(&self, soak: Option<Duration>) -> Result<(), ControlError>;

    /// Puts a policy change in force on every server, or on none.
    async fn commit_policy_change(&self, change: PolicyChange) -> Result<Done, ControlError>;

    /// Returns whether a zone's first DNSSEC key comes from an agreement with other servers, so
    /// that this one must not make its own.
    fn provides_first_keys(&self) -> bool;

    /// Says why a zone that is to be signed may have no keys.
    fn missing_keys_cause(&self) -> &'static str;

    /// Waits until this server has all the key changes of others, so that it may make one.
    async fn prepare_key_change(&self) -> Result<(), ControlError>;

    /// Returns the keys of a zone that other servers know.
    fn shared_keys(&self, zone: &str) -> Result<SharedKeys, ControlError>;

    /// Replaces a zone's shared keys, unless they have changed since `keys.revision`.
    async fn share_keys(&self, zone: &str, keys: &SharedKeys) -> Result<(), ControlError>;

    /// Returns the other servers that are not known to have a generation of keys that awaits
    /// distribution.
    fn nodes_without_keys(&self, _zone: &str, _keys: &KeyGeneration) -> Vec<String> {
        Vec::new()
    }

    /// Has other servers add or remove an ACME challenge, and returns a warning for each that has
    /// not.
    async fn share_challenge(&self, order: ChallengeOrder, is_served: bool) -> Vec<String>;

    // The configuration.

    /// Returns the pushed files, if they are served in place of this server's own.
    fn pushed_files(&self) -> Option<Arc<dyn PushedFiles>>;

    /// Records that this server's own files have been put in force.
    async fn own_files_loaded(&self, guard: &ChangeGuard);

    /// Returns the paths in a manifest whose content this server lacks.
    async fn missing_files(&self, manifest: Manifest) -> Result<Vec<String>, ControlError>;

    /// Stores one file for a push.
    async fn store_file(&self, bytes: Bytes) -> Result<Digest, ControlError>;

    /// Puts a version of the files in force on every server, or on none.
    async fn push(
        &self,
        manifest: Manifest,
        by: &str,
        dry_run: Arc<dyn DryRun>,
    ) -> Result<Done, ControlError>;

    /// Returns every server to the version before the last push.
    async fn roll_back_push(&self, by: &str) -> Result<Done, ControlError>;

    // Measurements. What cannot be sent is dropped.

    /// Shares an RTT between a client group and a site.
    fn share_rtt(&self, group: u64, site: &str, rtt: RttMeasurement);

    /// Returns whether another server can probe resolvers from a site.
    fn can_probe_from(&self, site: &str) -> bool;

    /// Asks another server to probe a resolver from a site.
    fn request_probe(&self, site: String, probe: LatencyProbeRequest);

    /// Takes the probes that other servers have asked for, each with its site.
    fn take_probe_requests(&self) -> Vec<(String, LatencyProbeRequest)>;

    /// Returns whether another server has recently asked for this group to be probed.
    fn was_probe_requested(&self, group: u64) -> bool;

    /// Shares an answer that was given. Its `service` is the service's layout hash.
    fn share_answer(&self, answer: AnswerEvent);

    /// Takes the answers that other servers have given.
    fn take_answers(&self) -> Vec<AnswerEvent>;

    /// Shares what an agent has read in an access log.
    fn share_traffic(&self, traffic: &SiteTraffic);

    /// Takes the access log reports that other servers have passed on.
    fn take_traffic(&self) -> Vec<SiteTraffic>;

    // Page checks.

    /// Returns whether a live server is at a site.
    fn has_node_at(&self, site: &str) -> bool;

    /// Has another server fetch URLs from a site. It returns none if none can reach the site.
    async fn fetch_from(
        &self,
        site: &str,
        request: PageFetchRequest,
    ) -> Option<Result<Vec<FetchResult>, String>>;
}

/// A change of one service's policies that has been validated here, and is not in force yet.
pub struct PolicyChange {
    pub service: String,
    /// The service's rollouts after the change.
    pub rollouts: ServiceRollouts,
    /// If set, servers change one after the other, and each is watched for this long.
    pub soak: Option<Duration>,
    /// What to tell the operator if it succeeds.
    pub done: Done,
    pub guard: ChangeGuard,
    /// Stores the change and puts it in force on this server alone. Until it is dropped, it also
    /// keeps the change's modules compiled.
    pub commit_locally: Boxed<Result<(), ControlError>>,
}

/// A zone's keys as other servers know them.
#[derive(Default)]
pub struct SharedKeys {
    /// Identifies the stored version, for compare-and-swap. It is 0 if there is none.
    pub revision: u64,
    pub lineage: KeyHistory,
}

/// One pushed version of the configuration and the files that it names.
pub trait PushedFiles: Send + Sync {
    /// Returns the digest of its manifest.
    fn digest(&self) -> Digest;

    /// Parses it, with the node's own sections from `own_file`. An error means that a stored copy
    /// is missing or damaged.
    fn load(&self, own_file: &Path, problems: &mut Problems) -> anyhow::Result<Option<Config>>;
}

/// Tries pushed files on this server without serving them.
#[async_trait]
pub trait DryRun: Send + Sync {
    /// Returns the warnings, or why the files would be refused.
    async fn dry_run(
        self: Arc<Self>,
        files: Arc<dyn PushedFiles>,
    ) -> Result<Vec<String>, ControlError>;
}
