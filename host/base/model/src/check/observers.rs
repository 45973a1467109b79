//! Who runs a check.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Check, Protocol};
use crate::address::Address;
use crate::key::PublicKey;
use crate::site::Site;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Observers {
    /// The name server itself.
    pub server: bool,
    /// Other nodes of the fleet, even if this one is no observer.
    pub nodes: bool,
    pub agents: BTreeSet<PublicKey>,
}

impl Observers {
    /// The site's agents, or if it has none the name servers that are at the site.
    pub fn of_site(site: &Site, home: Option<&str>) -> Self {
        let agents: BTreeSet<_> =
            site.agents.iter().filter(|it| it.probes).map(|it| it.key).collect();
        Self {
            server: agents.is_empty() && home == Some(&site.name),
            nodes: agents.is_empty() && site.is_in_fleet,
            agents,
        }
    }

    pub fn is_empty(&self) -> bool {
        !self.server && !self.nodes && self.agents.is_empty()
    }

    pub fn merge(&mut self, other: Self) {
        self.server |= other.server;
        self.nodes |= other.nodes;
        self.agents.extend(other.agents);
    }
}

/// A check's `from`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ObserverSpec {
    pub own_site: bool,
    pub others: Observers,
}

impl Check {
    /// Empty only for an `agent` check of a machine that has no agent.
    pub fn observers(&self, address: &Address, site: Option<&Site>) -> Observers {
        if self.method.protocol == Protocol::Agent {
            let on_machine =
                site.iter().flat_map(|it| &it.agents).filter(|it| it.machine.contains(address));
            return Observers {
                agents: on_machine.map(|it| it.key).collect(),
                ..Observers::default()
            };
        }
        let mut observers = self.from.others.clone();
        if self.from.own_site {
            let own = site.map(|it| Observers::of_site(it, None)).unwrap_or_default();
            observers.merge(Observers { server: own.agents.is_empty(), nodes: false, ..own });
        }
        observers
    }
}
