//! The observations that an upgrade passes to the new process.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use windrose_model::{Address, PublicKey};
use windrose_probe::Health;

use crate::{CheckState, Observation, ObservationSource};

/// Observations by address and check name. Two releases exchange this, so it may only gain fields,
/// with defaults.
#[derive(Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct InheritedObservations(pub(crate) HashMap<(String, String), Vec<SavedObservation>>);

/// The last known health is stored by position, so a field that is added here needs a new format
/// there.
#[derive(Serialize, Deserialize)]
pub(crate) struct SavedObservation {
    agent: Option<[u8; 32]>,
    site: Option<String>,
    /// The node that has passed it on, if any.
    node: Option<String>,
    is_through_broker: bool,
    health: Health,
}

impl InheritedObservations {
    /// Adds the observations that count in a check.
    pub(crate) fn add(&mut self, check: &CheckState) {
        let observations = check.observations().into_iter();
        let counting = observations.filter(|found| !found.is_stale && !found.is_backup());
        let key = (check.spec.target.address.to_string(), check.name.clone());
        self.0.insert(key, counting.map(SavedObservation::from).collect());
    }

    /// Returns a check's observations. They count as new, which gives agents time to reconnect.
    pub fn get(&self, address: &Address, check: &str) -> Vec<Observation> {
        let saved = self.0.get(&(address.to_string(), check.into()));
        saved.into_iter().flatten().map(SavedObservation::restore).collect()
    }
}

impl From<Observation> for SavedObservation {
    fn from(observation: Observation) -> Self {
        let node = match &observation.source {
            ObservationSource::Node(node) => Some(node.to_string()),
            _ => None,
        };
        Self {
            agent: observation.agent.map(|key| key.0),
            site: observation.site.as_deref().map(Into::into),
            node,
            is_through_broker: observation.source == ObservationSource::Broker,
            health: observation.health,
        }
    }
}

impl SavedObservation {
    fn restore(&self) -> Observation {
        let source = match &self.node {
            Some(node) => ObservationSource::Node(node.as_str().into()),
            None if self.is_through_broker => ObservationSource::Broker,
            None => ObservationSource::Direct,
        };
        let site = self.site.as_deref().map(Into::into);
        let agent = self.agent.map(PublicKey);
        Observation { agent, ..Observation::new(source, site, self.health.clone()) }
    }
}
