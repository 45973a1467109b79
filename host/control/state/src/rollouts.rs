//! The rollouts of all services. They outlive reloads and restarts.

use std::collections::{BTreeMap, HashSet};

use serde::{Deserialize, Serialize};
use windrose_policy::{Digest, Role};

use crate::{Rollout, Stored, Version};

/// The rollouts of one service. A role that has never changed has none.
pub type ServiceRollouts = BTreeMap<Role, Rollout>;

/// Rollouts by service. Like a drain, a rollout stays when its service leaves the configuration.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Rollouts(pub BTreeMap<String, ServiceRollouts>);

impl Stored for Rollouts {
    const FILE: &str = "policies.msgpack";
    const CONTENTS: &str = "loaded policies and trials";
    const VERSION: u32 = 1;
}

impl Rollouts {
    pub fn get(&self, service: &str, role: Role) -> Option<&Rollout> {
        self.0.get(service)?.get(&role)
    }

    pub fn get_mut(&mut self, service: &str, role: Role) -> Option<&mut Rollout> {
        self.0.get_mut(service)?.get_mut(&role)
    }

    /// Returns a rollout, which starts from the `configured` version if there is none yet.
    pub fn get_or_create(
        &mut self,
        service: &str,
        role: Role,
        configured: &Version,
    ) -> &mut Rollout {
        let roles = self.0.entry(service.into()).or_default();
        roles.entry(role).or_insert_with(|| Rollout::new(configured.clone()))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, Role, &Rollout)> {
        self.0.iter().flat_map(|(service, roles)| {
            roles.iter().map(move |(&role, rollout)| (service.as_str(), role, rollout))
        })
    }

    /// Returns the modules that must stay in the state directory.
    pub fn modules(&self) -> HashSet<Digest> {
        self.iter().flat_map(|(_, _, rollout)| rollout.modules()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_is_read_and_written_as_it_was() {
        let bytes = include_bytes!("../../../../tests/fixtures/policies-1.msgpack");
        let rollouts = Rollouts::decode(bytes).unwrap();
        assert_ne!(rollouts, Rollouts::default());
        assert_eq!(rollouts.encode().unwrap(), bytes);
    }
}
