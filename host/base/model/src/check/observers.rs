//! Observers: the name servers and agents that run a check.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Check, Protocol};
use crate::address::Address;
use crate::key::PublicKey;
use crate::site::Site;

/// A set of name servers and agents that run a check.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Observers {
    /// Whether this name server is an observer.
    pub server: bool,
    /// Whether other nodes of the fleet are observers, even if this one is not.
    pub nodes: bool,
    pub agents: BTreeSet<PublicKey>,
}

impl Observers {
    /// Returns the site's probing agents or, if it has none, the name servers at the site. `home`
    /// is this name server's own site.
    pub fn of_site(site: &Site, home: Option<&str>) -> Self {
        let agents: BTreeSet<_> =
            site.agents.iter().filter(|agent| agent.probes).map(|agent| agent.key).collect();
        Self {
            server: agents.is_empty() && home == Some(&site.name),
            nodes: agents.is_empty() && site.is_in_fleet,
            agents,
        }
    }

    pub fn is_empty(&self) -> bool {
        !self.server && !self.nodes && self.agents.is_empty()
    }

    /// Adds the observers of another set.
    pub fn merge(&mut self, other: Self) {
        self.server |= other.server;
        self.nodes |= other.nodes;
        self.agents.extend(other.agents);
    }
}

/// The observers that a check's `from` selects.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ObserverSpec {
    /// Whether each endpoint is checked from its own site.
    pub own_site: bool,
    /// The observers that check every endpoint.
    pub others: Observers,
}

impl Check {
    /// Returns the observers that check an address. The set is empty only for an `agent` check of a
    /// machine that has no agent.
    pub fn observers(&self, address: &Address, site: Option<&Site>) -> Observers {
        if self.method.protocol == Protocol::Agent {
            let agents = site.iter().flat_map(|site| &site.agents);
            let on_machine = agents.filter(|agent| agent.machine.contains(address));
            return Observers {
                agents: on_machine.map(|agent| agent.key).collect(),
                ..Observers::default()
            };
        }

        let mut observers = self.from.others.clone();
        if self.from.own_site {
            let own = site.map(|site| Observers::of_site(site, None)).unwrap_or_default();
            observers.merge(Observers { server: own.agents.is_empty(), nodes: false, ..own });
        }
        observers
    }
}
