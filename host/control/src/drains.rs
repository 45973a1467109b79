//! What operators have changed in the running server, which outlives reloads and restarts.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use windrose_config::{Config, Endpoint, PolicyChoice, Rule};
use windrose_policy::{Digest, Role};

/// Raise it for any change that an older release would misread, and keep reading the old form.
const VERSION: u32 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Saved {
    version: u32,
    /// Addresses by service. A drain stays when its endpoint leaves the file, so that a machine
    /// under repair is not answered when a slip in the file is put right.
    pub(crate) drains: BTreeMap<String, BTreeSet<String>>,
    pub(crate) drained_sites: BTreeSet<String>,
    /// By service.
    pub(crate) policies: BTreeMap<String, BTreeMap<Role, Loaded>>,
}

/// A policy from `policy load`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Loaded {
    pub(crate) choice: PolicyChoice,
    /// The stored module; none for a bundled policy.
    pub(crate) module: Option<Digest>,
    /// What the file said at the time. Once it says something else, the file wins.
    pub(crate) replaces: Rule,
    /// It failed when the files were last read, so the file's policy runs until the next time.
    #[serde(skip)]
    pub(crate) unfit: bool,
}

pub(crate) enum Unreadable {
    Damaged(String),
    Newer(u32),
}

impl Default for Saved {
    fn default() -> Self {
        let (drains, drained_sites, policies) = Default::default();
        Self { version: VERSION, drains, drained_sites, policies }
    }
}

impl Saved {
    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, Unreadable> {
        #[derive(Deserialize)]
        struct Head {
            version: u32,
        }
        let damaged = |error: rmp_serde::decode::Error| Unreadable::Damaged(error.to_string());
        match rmp_serde::from_slice::<Head>(bytes).map_err(damaged)?.version {
            ..=VERSION => rmp_serde::from_slice(bytes).map_err(damaged),
            newer => Err(Unreadable::Newer(newer)),
        }
    }

    pub(crate) fn encode(&self) -> std::io::Result<Vec<u8>> {
        rmp_serde::to_vec_named(self).map_err(std::io::Error::other)
    }

    pub(crate) fn is_drained(&self, service: &str, endpoint: &Endpoint) -> bool {
        endpoint.site.as_ref().is_some_and(|site| self.drained_sites.contains(&site.name))
            || self.drains.get(service).is_some_and(|it| it.contains(&endpoint.address.to_string()))
    }

    /// The loaded policy that is in force.
    pub(crate) fn loaded(&self, service: &str, role: Role) -> Option<&Loaded> {
        self.policies.get(service)?.get(&role).filter(|loaded| !loaded.unfit)
    }

    /// Returns whether there was such a policy in force.
    pub(crate) fn mark_unfit(&mut self, service: &str, role: Role) -> bool {
        let loaded = self.policies.get_mut(service).and_then(|roles| roles.get_mut(&role));
        loaded.is_some_and(|loaded| !std::mem::replace(&mut loaded.unfit, true))
    }

    pub(crate) fn modules(&self) -> impl Iterator<Item = Digest> {
        self.policies.values().flat_map(BTreeMap::values).filter_map(|loaded| loaded.module)
    }

    /// Forgets the loaded policies whose rules have been edited, and says which. Like a drain, one
    /// whose service has left the file stays.
    pub(crate) fn yield_to(&mut self, config: &Config) -> Vec<String> {
        let mut notes = Vec::new();
        for service in &config.services {
            let name = service.name.to_string();
            let Some(roles) = self.policies.get_mut(&name) else { continue };
            roles.retain(|&role, loaded| {
                let (rule, policy) = (&service.rules[role as usize], &loaded.choice.name);
                if *rule != loaded.replaces {
                    notes.push(format!(
                        "{name} now has {rule} from the file, in place of the loaded {policy}"
                    ));
                }
                loaded.unfit = false;
                *rule == loaded.replaces
            });
        }
        self.policies.retain(|_, roles| !roles.is_empty());
        notes
    }
}
