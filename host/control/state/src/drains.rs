//! What operators have drained. It outlives reloads and restarts.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::{Deserialize, Serialize};
use windrose_model::Endpoint;

use crate::Stored;
use crate::clock::unix_ms;

/// A site, or one endpoint of a service. It is stored as the service's name, which is empty for a
/// site, and then the address or the site's name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct DrainTarget(String, String);

impl DrainTarget {
    pub fn site(name: &str) -> Self {
        Self(String::new(), name.into())
    }

    pub fn endpoint(service: &str, address: &str) -> Self {
        Self(service.into(), address.into())
    }

    /// Returns the endpoint's service, or none for a site.
    pub fn service(&self) -> Option<&str> {
        Some(&*self.0).filter(|service| !service.is_empty())
    }

    /// Returns the endpoint's address, or the site's name.
    pub fn name(&self) -> &str {
        &self.1
    }
}

impl fmt::Display for DrainTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.service() {
            Some(service) => write!(f, "{} of {service}", self.name()),
            None => write!(f, "site {}", self.name()),
        }
    }
}

/// The version vector of one target in a fleet. For each node, it has the number of that node's
/// latest drain, and of the latest that has been lifted.
///
/// An undrain lifts only the drains that it knows of, so it cannot cancel one that was made
/// elsewhere at the same time.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct DrainVersions(BTreeMap<String, (u64, u64)>);

impl DrainVersions {
    pub fn merge(&mut self, other: &Self) {
        for (node, &(their_made, their_lifted)) in &other.0 {
            let (made, lifted) = self.0.entry(node.clone()).or_default();
            *made = their_made.max(*made);
            *lifted = their_lifted.max(*lifted);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn is_drained(&self) -> bool {
        self.0.values().any(|(made, lifted)| made > lifted)
    }
}

/// The drained endpoints and sites.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Drains {
    /// Addresses by service. A drain stays when its endpoint leaves the configuration, so that a
    /// machine under repair is not answered when a mistake in the file is corrected.
    pub endpoints: BTreeMap<String, BTreeSet<String>>,
    pub sites: BTreeSet<String>,
    /// Kept only in a fleet, where the two fields above follow from it.
    #[serde(rename = "marks", default, skip_serializing_if = "BTreeMap::is_empty")]
    pub versions: BTreeMap<DrainTarget, DrainVersions>,
}

impl Stored for Drains {
    const FILE: &str = "drains.msgpack";
    const CONTENTS: &str = "drains";
    const VERSION: u32 = 1;
}

impl Drains {
    /// Returns whether an endpoint is drained, by itself or with its site.
    pub fn applies_to(&self, service: &str, endpoint: &Endpoint) -> bool {
        let addresses = self.endpoints.get(service);
        endpoint.site.as_ref().is_some_and(|site| self.sites.contains(&site.name))
            || addresses.is_some_and(|drained| drained.contains(&endpoint.address.to_string()))
    }

    /// Returns whether this very target is drained.
    pub fn contains(&self, target: &DrainTarget) -> bool {
        let names = match target.service() {
            Some(service) => self.endpoints.get(service),
            None => Some(&self.sites),
        };
        names.is_some_and(|names| names.contains(target.name()))
    }

    pub fn set(&mut self, target: &DrainTarget, is_drained: bool) {
        let names = match target.service() {
            Some(service) => self.endpoints.entry(service.into()).or_default(),
            None => &mut self.sites,
        };
        if is_drained {
            names.insert(target.name().into());
        } else {
            names.remove(target.name());
        }

        if let Some(service) = target.service().filter(|_| names.is_empty()) {
            self.endpoints.remove(service);
        }
    }

    /// Returns the targets that are drained in exactly one of the two.
    pub fn differences(&self, other: &Self) -> Vec<DrainTarget> {
        let only_ours = self.targets().filter(|target| !other.contains(target));
        only_ours.chain(other.targets().filter(|target| !self.contains(target))).collect()
    }

    /// Records in the version vector that an operator has drained or undrained on this node.
    pub fn record_version(&mut self, target: &DrainTarget, node: &str, is_drained: bool) {
        if is_drained {
            let versions = self.versions.entry(target.clone()).or_default();
            let (made, lifted) = versions.0.entry(node.into()).or_default();
            // The clock only keeps a node that has lost its state from using a number again.
            *made = unix_ms().max((*made).max(*lifted).saturating_add(1));
        } else if let Some(versions) = self.versions.get_mut(target) {
            for (made, lifted) in versions.0.values_mut() {
                *lifted = (*lifted).max(*made);
            }
        }
    }

    /// Merges another version vector, and drains or undrains the target as the result says.
    pub fn merge(&mut self, target: &DrainTarget, theirs: &DrainVersions) {
        let ours = self.versions.entry(target.clone()).or_default();
        ours.merge(theirs);
        let is_drained = ours.is_drained();
        self.set(target, is_drained);
    }

    /// Records versions for what was changed outside a fleet, and returns whether anything was.
    pub fn record_missing_versions(&mut self, node: &str) -> bool {
        let mut replicated = Self::default();
        for (target, versions) in &self.versions {
            replicated.set(target, versions.is_drained());
        }

        let differences = self.differences(&replicated);
        for target in &differences {
            self.record_version(target, node, self.contains(target));
        }
        !differences.is_empty()
    }

    fn targets(&self) -> impl Iterator<Item = DrainTarget> {
        let endpoints = self.endpoints.iter().flat_map(|(service, addresses)| {
            addresses.iter().map(|address| DrainTarget::endpoint(service, address))
        });
        endpoints.chain(self.sites.iter().map(|site| DrainTarget::site(site)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_undrain_lifts_only_the_drains_that_it_knew_of() {
        let target = DrainTarget::site("fra");
        let is_drained_after_merging = |a: &mut Drains, b: &mut Drains| {
            b.merge(&target, &a.versions[&target]);
            a.merge(&target, &b.versions[&target]);
            assert_eq!(a, b);
            a.contains(&target)
        };
        let mut a = Drains::default();
        let mut b = Drains::default();

        a.set(&target, true);
        assert!(a.record_missing_versions("a"));
        assert!(is_drained_after_merging(&mut a, &mut b));

        b.record_version(&target, "b", true);
        a.record_version(&target, "a", false);
        assert!(is_drained_after_merging(&mut a, &mut b));

        a.record_version(&target, "a", false);
        assert!(!is_drained_after_merging(&mut a, &mut b));
    }

    #[test]
    fn format_1_is_read_and_written_as_it_was() {
        let bytes = include_bytes!("../../../../tests/fixtures/drains-1.msgpack");
        let drains = Drains::decode(bytes).unwrap();
        assert_ne!(drains, Drains::default());
        assert_eq!(drains.encode().unwrap(), bytes);
    }
}
