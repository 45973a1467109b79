//! The messages between nodes.
//!
//! Fields are encoded by name, so a later release may add some. Rows are tuples to keep them small,
//! and cannot grow: a new column needs a new list. No time in a message is compared with another
//! node's clock.

use std::collections::{BTreeSet, HashSet};
use std::net::{IpAddr, SocketAddr};

use ring::aead::NONCE_LEN;
use serde::{Deserialize, Serialize};
use windrose_answer::wrapper::ProxyKey;
use windrose_api::{ChallengeOrder, Versions};
use windrose_clients::Reach;
use windrose_page::PageFetchRequest;
use windrose_policy::Digest;
use windrose_probe::LatencyProbeRequest;
use windrose_state::{DrainTarget, DrainVersions, Rollout, ServiceRollouts};

use crate::ancestry::{Ancestors, Ancestry, Stamp};

/// The error that a node reports while it shares its name. Other nodes match on the text.
pub(crate) const DUPLICATE_NAME: &str = "another node has this name";
/// Stands for the pushes where a subject is otherwise a service's name.
pub(crate) const PUSHES_SUBJECT: &str = "";
/// How many versions there are to go back through, the one in force included.
pub(crate) const MAX_PUSHED_VERSIONS: usize = 10;

/// Returns the name of a pushed file or a manifest in the object store.
pub(crate) fn file_blob(file: Digest) -> String {
    format!("file-{file}")
}

/// Returns the name of a policy module in the object store.
pub(crate) fn module_blob(module: Digest) -> String {
    format!("module-{module}")
}

/// A node's description of itself, on `recent.beat.NODE` every second, and now and then on
/// `state.node.NODE`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct NodeHeartbeat {
    /// Tells one run of a node from the next.
    #[serde(rename = "boot")]
    pub boot_id: u64,
    pub version: String,
    pub site: Option<String>,
    /// The sites from which it can have resolvers probed.
    #[serde(rename = "probes")]
    pub probe_sites: Vec<String>,
    /// Its partition, and the address and key with which that partition's queries are to be sent.
    #[serde(rename = "owns")]
    pub partition: Option<(String, SocketAddr, ProxyKey)>,
    /// The sequence number of the last message that it has read in the state stream.
    #[serde(rename = "read")]
    pub last_read: u64,
    pub versions: Versions,
    #[serde(rename = "trouble")]
    pub error: Option<String>,
    /// The hashes of the DNSSEC keys that it has stored, among those that wait to reach every node.
    /// The first release does not say.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub new_keys: Option<BTreeSet<u64>>,
}

/// The version vector of one drain target, on `state.drain.NODE.HASH`.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct DrainEntry {
    pub target: DrainTarget,
    #[serde(rename = "marks")]
    pub versions: DrainVersions,
}

/// Takes a node off the roster, on `state.forget.HASH`. A later heartbeat puts it back.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ForgottenNode {
    pub node: String,
}

/// One service's rollouts, on `state.policy.HASH`. It is repeated on `recent.reminder.NODE`, after
/// its sequence number.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct PolicyEntry {
    pub service: String,
    pub stamp: Stamp,
    /// The generation of the pushes under which it was made.
    #[serde(rename = "pushes")]
    pub push_generation: u64,
    #[serde(rename = "roles")]
    pub rollouts: ServiceRollouts,
    #[serde(default, skip_serializing_if = "Ancestors::is_empty")]
    pub ancestors: Ancestors,
    /// What operators are to know, if it merges changes that contradict each other.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub conflict: Option<String>,
}

impl PolicyEntry {
    pub fn ancestry(&self) -> Ancestry<'_> {
        (self.stamp, &self.ancestors)
    }

    /// Returns every module that it names.
    pub fn modules(&self) -> HashSet<Digest> {
        self.rollouts.values().flat_map(Rollout::modules).collect()
    }

    /// Returns the modules without which it cannot run.
    pub fn running_modules(&self) -> HashSet<Digest> {
        self.rollouts.values().flat_map(Rollout::running_modules).collect()
    }
}

/// The pushed versions, on `state.pushes`. It is repeated on `recent.pushes.NODE`, after its
/// sequence number.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Pushes {
    pub stamp: Stamp,
    /// The last one is in force.
    pub list: Vec<PushedVersion>,
    /// Who went back to the version in force, if the latest change was a rollback.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rolled_back_by: Option<String>,
    #[serde(default, skip_serializing_if = "Ancestors::is_empty")]
    pub ancestors: Ancestors,
    /// What operators are to know, if it merges two lists that had diverged.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub conflict: Option<String>,
}

impl Pushes {
    pub fn ancestry(&self) -> Ancestry<'_> {
        (self.stamp, &self.ancestors)
    }

    /// Returns the next entry, which still has this one's list.
    pub fn successor(&self) -> Self {
        Self {
            stamp: self.stamp.next(),
            list: self.list.clone(),
            ancestors: Ancestors::of_child(&[self.ancestry()]),
            ..Self::default()
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct PushedVersion {
    /// It is 0 for the files that were served before the first push.
    pub number: u64,
    pub manifest: Digest,
    pub by: String,
    pub unix_ms: u64,
}

/// Returns the manifest of each version.
pub(crate) fn manifests(versions: &[PushedVersion]) -> Vec<Digest> {
    versions.iter().map(|version| version.manifest).collect()
}

/// One zone's DNSSEC keys, on `state.keys.HASH`.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct SealedKeys {
    pub zone: String,
    pub nonce: [u8; NONCE_LEN],
    /// What a file with only this zone's keys would hold, sealed with ChaCha20-Poly1305.
    #[serde(rename = "keys", with = "serde_bytes")]
    pub ciphertext: Vec<u8>,
}

/// A node's results of health checks, on `recent.checks.NODE`.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct CheckResults {
    pub site: Option<String>,
    #[serde(rename = "opinions")]
    pub observations: Vec<ObservationRow>,
}

/// A hash of the check and endpoint; the start of an agent's key; up, streak, value and error; the
/// age in milliseconds; and whether it is stale.
pub(crate) type ObservationRow =
    (u64, Option<[u8; 8]>, bool, u32, Option<f64>, Option<String>, u32, bool);

/// What a node has learnt about clients, on `kept.PARTITION.NODE`. The partition is `_` for what
/// concerns all nodes. Ages are in seconds.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ClientUpdates {
    /// Key, endpoint, stamp, age, seconds left, moves, and whether it is regular.
    #[serde(rename = "ties")]
    pub affinities: Vec<(u64, u32, u32, u32, u32, u8, bool)>,
    /// Group, site, microseconds, reach and age.
    #[serde(rename = "figures")]
    pub rtts: Vec<(u64, String, u32, Reach, u32)>,
    /// A network's address and prefix length, and its resolver.
    pub clusters: Vec<(IpAddr, u8, u64)>,
    /// A resolver whose lease has ended, and whether it ignores TTLs.
    pub leases: Vec<(u64, bool)>,
}

/// Answers given or an access log report, on `recent.demand.NODE`.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Demand {
    pub answers: Vec<AnswerRow>,
    pub log: Option<LogReport>,
}

/// The service's layout, group, endpoint, place and TTL; and whether it is IPv6, for a subnet, and
/// coloured.
pub(crate) type AnswerRow = (u64, u64, u16, (u8, u8), u32, [bool; 3]);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LogReport {
    pub site: String,
    pub id: u64,
    pub service: String,
    pub address: String,
    pub span_ms: u32,
    pub requests: u64,
    /// Network, requests and microseconds.
    pub clients: Vec<(IpAddr, u32, Option<u32>)>,
}

/// One part of a service's colour assignments, on `recent.tints.NODE`.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ColourPart {
    pub layout: u64,
    pub ttl: u32,
    /// Its index, and the number of parts.
    pub part: (usize, usize),
    /// Resolver, endpoint and spare address.
    pub colours: Vec<(u64, Option<u16>, u8)>,
}

/// A request to one node, on `ask.NODE`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    /// Say whether these policies could run. With `soak`, also run them: report any fault within
    /// the first number of milliseconds, and restore the old ones after the second unless the fleet
    /// has committed these.
    #[serde(rename = "try")]
    TryPolicies {
        entry: Box<PolicyEntry>,
        #[serde(rename = "trial")]
        soak: Option<(u64, u64)>,
    },
    /// Restore the old policies now.
    #[serde(rename = "abandon")]
    RestorePolicies { service: String },
    /// Say whether these files could be served.
    #[serde(rename = "vet")]
    DryRun { manifest: Digest },
    /// Reply once this generation of a service's policies, or of the pushes, is in force.
    #[serde(rename = "settle")]
    AwaitGeneration { generation: u64, subject: String },
    /// Probe a resolver from a site. There is no reply.
    #[serde(rename = "survey")]
    Probe {
        site: String,
        #[serde(rename = "survey")]
        probe: LatencyProbeRequest,
    },
    /// Run one round of a page check. The reply is none if the site cannot be reached from there.
    #[serde(rename = "page")]
    FetchPage {
        site: String,
        #[serde(rename = "errand")]
        request: PageFetchRequest,
    },
    /// Serve an ACME challenge, or stop serving it.
    #[serde(rename = "challenge")]
    Challenge { order: ChallengeOrder, is_served: bool },
}

/// The warnings, or why the request was refused.
pub(crate) type Reply = Result<Vec<String>, String>;

#[cfg(test)]
mod tests {
    use super::*;

    /// Nodes are upgraded one at a time.
    #[test]
    fn every_message_of_the_first_version_is_read_and_written_as_it_was() {
        type All = (
            NodeHeartbeat,
            DrainEntry,
            PolicyEntry,
            Pushes,
            CheckResults,
            ClientUpdates,
            Demand,
            ColourPart,
            Vec<Request>,
            Vec<Reply>,
        );
        let bytes = include_bytes!("../../../../tests/fixtures/fleet-messages-1.msgpack");
        let messages: All = rmp_serde::from_slice(bytes).unwrap();
        assert_eq!(rmp_serde::to_vec_named(&messages).unwrap(), bytes);
    }

    #[test]
    fn sealed_keys_and_challenges_are_read_and_written_as_they_were() {
        let bytes = include_bytes!("../../../../tests/fixtures/fleet-keys-1.msgpack");
        let messages: (SealedKeys, Request) = rmp_serde::from_slice(bytes).unwrap();
        assert!(matches!(messages.1, Request::Challenge { is_served: true, .. }));
        assert_eq!(rmp_serde::to_vec_named(&messages).unwrap(), bytes);
    }

    #[test]
    fn an_older_node_can_read_a_rollback() {
        #[derive(Deserialize)]
        struct FirstVersion {
            stamp: Stamp,
        }

        let second = Pushes::default().successor().successor();
        let stamp = second.stamp;
        let pushes = Pushes { rolled_back_by: Some("ann on a".into()), ..second };
        let bytes = rmp_serde::to_vec_named(&pushes).unwrap();
        assert_eq!(rmp_serde::from_slice::<FirstVersion>(&bytes).unwrap().stamp, stamp);
    }
}
