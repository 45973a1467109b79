//! What operators have drained, which outlives reloads and restarts.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use windrose_model::Endpoint;

use crate::rollout::unix_ms;
use crate::stored::Stored;

/// A service and an address; or nothing and a site.
pub(crate) type Target = (String, String);
/// By node: the number of its latest drain, and of the latest that has been lifted. An undrain lifts only the
/// drains that it knows of, so none is lost to one made elsewhere meanwhile.
pub(crate) type Marks = BTreeMap<String, (u64, u64)>;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Drains {
    /// Addresses by service. A drain stays when its endpoint leaves the file, so that a machine
    /// under repair is not answered when a slip in the file is put right.
    pub(crate) endpoints: BTreeMap<String, BTreeSet<String>>,
    pub(crate) sites: BTreeSet<String>,
    /// Kept in a fleet, where the two above follow from it.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) marks: BTreeMap<Target, Marks>,
}

impl Stored for Drains {
    const FILE: &str = "drains.msgpack";
    const HOLDS: &str = "drains";
    const VERSION: u32 = 1;
}

impl Drains {
    pub(crate) fn has(&self, service: &str, endpoint: &Endpoint) -> bool {
        let addresses = self.endpoints.get(service);
        endpoint.site.as_ref().is_some_and(|site| self.sites.contains(&site.name))
            || addresses.is_some_and(|it| it.contains(&endpoint.address.to_string()))
    }

    pub(crate) fn holds(&self, (service, name): &Target) -> bool {
        if service.is_empty() { Some(&self.sites) } else { self.endpoints.get(service) }
            .is_some_and(|it| it.contains(name))
    }

    pub(crate) fn set(&mut self, (service, name): &Target, drained: bool) {
        let names = if service.is_empty() {
            &mut self.sites
        } else {
            self.endpoints.entry(service.clone()).or_default()
        };
        _ = if drained { names.insert(name.clone()) } else { names.remove(name) };
        if self.endpoints.get(service).is_some_and(BTreeSet::is_empty) {
            self.endpoints.remove(service);
        }
    }

    /// Records an operator's order on this node.
    pub(crate) fn mark(&mut self, target: &Target, node: &str, drained: bool) {
        if drained {
            let (made, lifted) =
                self.marks.entry(target.clone()).or_default().entry(node.into()).or_default();
            // The clock only keeps a node that has lost its state from using a number again.
            *made = unix_ms().max((*made).max(*lifted).saturating_add(1));
        } else if let Some(marks) = self.marks.get_mut(target) {
            marks.values_mut().for_each(|(made, lifted)| *lifted = (*lifted).max(*made));
        }
    }

    /// Takes in another node's marks.
    pub(crate) fn merge(&mut self, target: &Target, theirs: &Marks) {
        let ours = self.marks.entry(target.clone()).or_default();
        merge(ours, theirs);
        let drained = is_drained(ours);
        self.set(target, drained);
    }

    /// Makes marks for what was changed outside a fleet, and returns whether there was any.
    pub(crate) fn mark_all(&mut self, node: &str) -> bool {
        let of_services = self
            .endpoints
            .iter()
            .flat_map(|(service, names)| names.iter().map(|it| (service.clone(), it.clone())));
        let drained: BTreeSet<Target> =
            of_services.chain(self.sites.iter().map(|it| (String::new(), it.clone()))).collect();
        let marked = self
            .marks
            .iter()
            .filter(|(_, marks)| is_drained(marks))
            .map(|it| it.0.clone())
            .collect();
        for target in drained.symmetric_difference(&marked) {
            self.mark(target, node, drained.contains(target));
        }
        drained != marked
    }
}

pub(crate) fn merge(ours: &mut Marks, theirs: &Marks) {
    for (node, &(made, lifted)) in theirs {
        let own = ours.entry(node.clone()).or_default();
        *own = (own.0.max(made), own.1.max(lifted));
    }
}

fn is_drained(marks: &Marks) -> bool {
    marks.values().any(|(made, lifted)| made > lifted)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_undrain_lifts_only_the_drains_that_it_knew_of() {
        let (target, mut a, mut b) =
            ((String::new(), "fra".into()), Drains::default(), Drains::default());
        let meet = |a: &mut Drains, b: &mut Drains| {
            b.merge(&target, &a.marks[&target]);
            a.merge(&target, &b.marks[&target]);
            assert_eq!(a, b);
            a.sites.contains("fra")
        };
        a.sites.insert("fra".into());
        a.mark_all("a");
        assert!(meet(&mut a, &mut b));
        b.mark(&target, "b", true);
        a.mark(&target, "a", false);
        assert!(meet(&mut a, &mut b));
        a.mark(&target, "a", false);
        assert!(!meet(&mut a, &mut b));
    }
}
