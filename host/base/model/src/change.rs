//! Change sets: the one way in which a model changes.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use windrose_dns::Name;

use crate::address::Address;
use crate::pool::{Endpoint, PoolId};
use crate::service::Service;
use crate::settings::Settings;
use crate::zone::Zone;

/// One step of a [`ChangeSet`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    /// Replaces all settings.
    SetSettings(Arc<Settings>),
    /// Replaces the zone of the same name in place, or else adds the zone at the end.
    PutZone(Zone),
    RemoveZone(Name),
    /// Replaces the service of the same name in place, or else adds the service at the end.
    PutService(Arc<Service>),
    RemoveService(Name),
    /// Replaces the same endpoint (see [`Endpoint::is_same`]) in place, or else adds the endpoint
    /// after the others of its kind, regular or fallback.
    PutEndpoint {
        pool: PoolId,
        endpoint: Endpoint,
    },
    /// Removes the regular endpoint with this address, or else the fallback endpoint.
    RemoveEndpoint {
        pool: PoolId,
        address: Address,
    },
    /// Reorders the zones. The list names each zone once.
    OrderZones(Vec<Name>),
    /// Reorders the services. The list names each service once.
    OrderServices(Vec<Name>),
}

/// Writes one short line, which holds ids and never a setting's value.
impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::SetSettings(_) => write!(f, "set settings"),
            Self::PutZone(zone) => write!(f, "set zone {}", zone.name),
            Self::RemoveZone(name) => write!(f, "remove zone {name}"),
            Self::PutService(service) => write!(f, "set service {}", service.name),
            Self::RemoveService(name) => write!(f, "remove service {name}"),
            Self::PutEndpoint { pool, endpoint } => {
                write!(f, "set endpoint {} in {pool}", endpoint.address)
            }
            Self::RemoveEndpoint { pool, address } => {
                write!(f, "remove endpoint {address} from {pool}")
            }
            Self::OrderZones(_) => write!(f, "reorder zones"),
            Self::OrderServices(_) => write!(f, "reorder services"),
        }
    }
}

/// Changes that are applied in order, either all of them or none.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct ChangeSet(Vec<Change>);

impl ChangeSet {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn iter(&self) -> std::slice::Iter<'_, Change> {
        self.0.iter()
    }

    pub fn push(&mut self, change: Change) {
        self.0.push(change);
    }
}

impl From<Change> for ChangeSet {
    fn from(change: Change) -> Self {
        Self(vec![change])
    }
}

impl FromIterator<Change> for ChangeSet {
    fn from_iter<I: IntoIterator<Item = Change>>(changes: I) -> Self {
        Self(changes.into_iter().collect())
    }
}

impl Extend<Change> for ChangeSet {
    fn extend<I: IntoIterator<Item = Change>>(&mut self, changes: I) {
        self.0.extend(changes);
    }
}

impl<'a> IntoIterator for &'a ChangeSet {
    type Item = &'a Change;
    type IntoIter = std::slice::Iter<'a, Change>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

/// Writes one line for each change, with no line end after the last.
impl fmt::Display for ChangeSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, change) in self.iter().enumerate() {
            if index > 0 {
                f.write_str("\n")?;
            }
            change.fmt(f)?;
        }
        Ok(())
    }
}
