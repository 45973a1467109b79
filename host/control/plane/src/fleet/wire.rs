//! What nodes say to each other. Fields go by name, so a later release may add some. Rows are tuples to keep
//! them small, and cannot grow: a new column needs a new list. No time in them is read against another
//! node's clock.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};
use windrose_answer::wrapper::Key;
use windrose_clients::Reach;
use windrose_page::Errand;
use windrose_policy::Digest;
use windrose_probe::Survey;

use crate::api::Versions;
use crate::drains::{Marks, Target};
use crate::rollout::Roles;

/// A node's trouble, which others act on.
pub(super) const NAMESAKE: &str = "another node has this name";

/// On `recent.beat.NODE` every second, and now and then on `state.node.NODE`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Beat {
    /// Tells one run of a node from the next.
    pub boot: u64,
    pub version: String,
    pub site: Option<String>,
    /// The sites that it can have resolvers probed from.
    pub probes: Vec<String>,
    /// Its partition, and where and with what key that partition's queries are to be sent.
    pub owns: Option<(String, SocketAddr, Key)>,
    /// The last message that it has read in the state stream.
    pub read: u64,
    pub versions: Versions,
    pub trouble: Option<String>,
}

/// On `state.drain.NODE.HASH`.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Drain {
    pub target: Target,
    pub marks: Marks,
}

/// Says which of two entries is the later. The id tells apart two that were made either side of a loss of
/// the brokers' data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Stamp {
    pub generation: u64,
    pub id: u64,
}

impl Stamp {
    pub fn next(self) -> Self {
        Self { generation: self.generation.saturating_add(1), id: fastrand::u64(..) }
    }

    /// For the fleet's stamp, against a node's.
    pub fn replaces(self, ours: Self) -> bool {
        self != ours && self.generation >= ours.generation
    }
}

/// On `state.policy.HASH`; and after its sequence number there, on `recent.reminder.NODE`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct PolicyEntry {
    pub service: String,
    pub stamp: Stamp,
    /// The generation of the pushes under which it was made.
    pub pushes: u64,
    pub roles: Roles,
}

/// On `state.pushes`; and after its sequence number there, on `recent.pushes.NODE`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Pushes {
    pub stamp: Stamp,
    /// The one in force last.
    pub list: Vec<Pushed>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Pushed {
    pub number: u64,
    pub manifest: Digest,
    pub by: String,
    pub unix_ms: u64,
}

/// On `recent.checks.NODE`.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Checks {
    pub site: Option<String>,
    pub opinions: Vec<OpinionRow>,
}

/// The check and endpoint; the start of an agent's key; up, streak, figure and error; the age in
/// milliseconds; and whether it is stale.
pub(super) type OpinionRow =
    (u64, Option<[u8; 8]>, bool, u32, Option<f64>, Option<String>, u32, bool);

/// On `kept.PARTITION.NODE`, with `_` for what concerns all. Ages are in seconds.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Learnt {
    /// Key, endpoint, stamp, age, seconds left, moves, and whether it is regular.
    pub ties: Vec<(u64, u32, u32, u32, u32, u8, bool)>,
    /// Group, site, microseconds, reach and age.
    pub figures: Vec<(u64, String, u32, Reach, u32)>,
    /// A network's address and length, and its resolver.
    pub clusters: Vec<(IpAddr, u8, u64)>,
    /// A resolver whose lease has ended, and whether it ignores TTLs.
    pub leases: Vec<(u64, bool)>,
}

/// On `recent.demand.NODE`.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Demand {
    pub answers: Vec<AnswerRow>,
    pub log: Option<Log>,
}

/// The service's layout, group, endpoint, place and TTL; and whether it is IPv6, for a subnet, and coloured.
pub(super) type AnswerRow = (u64, u64, u16, (u8, u8), u32, [bool; 3]);

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Log {
    pub site: String,
    pub id: u64,
    pub service: String,
    pub address: String,
    pub span_ms: u32,
    pub requests: u64,
    /// Network, requests and microseconds.
    pub clients: Vec<(IpAddr, u32, Option<u32>)>,
}

/// On `recent.tints.NODE`, in as many parts as it takes.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Tints {
    pub layout: u64,
    pub ttl: u32,
    /// Its index, and how many there are.
    pub part: (usize, usize),
    /// Resolver, endpoint and spare address.
    pub colours: Vec<(u64, Option<u16>, u8)>,
}

/// On `ask.NODE`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Ask {
    /// To say whether it could run these policies. With `trial`, to run them, report any fault within so many
    /// milliseconds, and put the old ones back after so many unless the fleet has taken them up.
    Try {
        entry: Box<PolicyEntry>,
        trial: Option<(u64, u64)>,
    },
    /// To put them back now.
    Abandon {
        service: String,
    },
    /// To say whether it could serve these files.
    Vet {
        manifest: Digest,
    },
    /// To reply once it has taken up this generation of a service's policies, or with no subject of the pushes.
    Settle {
        generation: u64,
        subject: String,
    },
    Survey {
        site: String,
        survey: Survey,
    },
    /// To run one round of a page check. The reply is none if it cannot reach the site, and else a result.
    Page {
        site: String,
        errand: Errand,
    },
    /// To serve an ACME challenge, or to stop.
    Challenge {
        order: crate::api::ChallengeOrder,
        is_served: bool,
    },
}

/// With warnings, or why not.
pub(super) type Reply = Result<Vec<String>, String>;

#[cfg(test)]
mod tests {
    use super::*;

    /// Nodes are upgraded one at a time.
    #[test]
    fn every_message_of_the_first_version_is_read_and_written_as_it_was() {
        type All =
            (Beat, Drain, PolicyEntry, Pushes, Checks, Learnt, Demand, Tints, Vec<Ask>, Vec<Reply>);
        let first = include_bytes!("../../../../../tests/fixtures/fleet-messages-1.msgpack");
        let messages: All = rmp_serde::from_slice(first).unwrap();
        assert_eq!(rmp_serde::to_vec_named(&messages).unwrap(), first);
    }
}
