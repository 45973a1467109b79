//! One observer's latest result of one check.

use std::sync::Arc;
use std::time::Instant;

use windrose_model::PublicKey;
use windrose_probe::Health;

use crate::clock;

/// How an observation has reached this server.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum ObservationSource {
    /// From this server's own probe, or over an agent's own connection.
    Direct,
    /// From an agent that is connected through the broker.
    Broker,
    /// From the node with this name.
    Node(Arc<str>),
    /// From a probe that this server runs only while the check's observers are silent.
    Backup,
}

#[derive(Clone, Debug)]
pub struct Observation {
    /// None if the observer is a name server.
    pub agent: Option<PublicKey>,
    pub site: Option<Arc<str>>,
    pub source: ObservationSource,
    pub health: Health,
    pub measured_at: Instant,
    /// When it was last sent. A node repeats its observations.
    pub reported_at: Instant,
    /// Whether it is too old to count.
    pub is_stale: bool,
    /// Whether it is overdue but counts, because the broker may be at fault.
    pub is_held: bool,
    /// Whether it is from before the start, and stands in until its observer reports.
    pub is_restored: bool,
    /// The observer's latest failure, however long ago, with its time.
    pub last_error: Option<Arc<(Instant, String)>>,
}

impl Observation {
    /// Creates an observation that a name server has made just now.
    pub fn new(source: ObservationSource, site: Option<Arc<str>>, health: Health) -> Self {
        let now = clock::now();
        Self {
            agent: None,
            site,
            source,
            health,
            measured_at: now,
            reported_at: now,
            is_stale: false,
            is_held: false,
            is_restored: false,
            last_error: None,
        }
    }

    /// Returns whether it is this node's to pass on to others.
    pub fn is_first_hand(&self) -> bool {
        !self.is_restored
            && matches!(self.source, ObservationSource::Direct | ObservationSource::Broker)
    }

    /// Returns whether it repeats an earlier result, because its observer has no new one.
    pub fn is_unmeasured(&self) -> bool {
        self.is_restored || self.health.not_run_cause().is_some()
    }

    /// Returns the agent's site or the other node's name, or none for this server.
    pub fn observer_name(&self) -> Option<&str> {
        match (&self.agent, &self.source) {
            (Some(_), _) => self.site.as_deref(),
            (None, ObservationSource::Node(name)) => Some(name),
            (None, _) => None,
        }
    }

    pub(crate) fn is_backup(&self) -> bool {
        self.source == ObservationSource::Backup
    }
}
