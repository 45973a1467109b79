//! What of the fleet's state this node has taken up. It outlives restarts, so that the node can start
//! without the broker.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use windrose_config::{Config, state_dir_of};
use windrose_policy::Digest;
use windrose_source::{Files, Problems};

use super::Fleet;
use super::shelf::Shelf;
use super::wire::{Pushed, Pushes, Stamp};
use crate::Control;
use crate::control::{Current, lock};
use crate::rollout::Rollout;
use crate::stored::Stored;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Membership {
    pub pushes: Pushes,
    /// Whether it has gone back to its own files. What those do to its policies is not for the fleet.
    pub is_local: bool,
    /// By service.
    pub policies: BTreeMap<String, Agreed>,
    /// The manifest of its own files, as they were when they were last put in force.
    #[serde(skip)]
    pub own_files: Option<Digest>,
    /// Whether `policies` is ahead of the rollouts on disk.
    #[serde(skip)]
    pub is_ahead: bool,
    /// Of the files in force.
    #[serde(skip)]
    pub fingerprint: String,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Agreed {
    pub stamp: Stamp,
    /// Of the node's own rollouts at that time. If they have another now, the fleet is to be told.
    pub digest: Digest,
}

impl Stored for Membership {
    const FILE: &str = "fleet.msgpack";
    const HOLDS: &str = "pushed files, which the node will fetch again,";
    const VERSION: u32 = 1;
}

impl Membership {
    pub fn in_force(&self) -> Option<&Pushed> {
        self.pushes.list.last().filter(|_| !self.is_local)
    }

    /// Of a service's policies, or with no name of the pushes.
    pub fn generation(&self, subject: &str) -> u64 {
        if subject.is_empty() { self.pushes.stamp } else { self.stamp(subject) }.generation
    }

    pub fn stamp(&self, service: &str) -> Stamp {
        self.policies.get(service).map(|it| it.stamp).unwrap_or_default()
    }
}

/// What a server is to start with: the files that were last pushed to it, or else those at `path`.
pub fn load_config(path: &Path, problems: &mut Problems) -> Option<Config> {
    let pushed = Config::has_fleet_section(path).then(|| state_dir_of(path)).and_then(|folder| {
        let membership = Membership::decode(&std::fs::read(folder.join(Membership::FILE)).ok()?).ok()?;
        let mut found = Problems::default();
        // The fleet may have moved on to files that this node can serve, so it must get as far as asking.
        let cause = match Shelf::at(&folder).load(membership.in_force()?.manifest, path, &mut found) {
            Ok(Some(config)) if found.errors == 0 => return Some((config, found)),
            Ok(_) => found.to_string(),
            Err(error) => format!("{error:#}"),
        };
        tracing::error!("the pushed files cannot be used, so this node's own serve until the fleet's can: {cause}");
        None
    });
    let Some((config, found)) = pushed else { return Config::load(path, problems) };
    *problems = found;
    Some(config)
}

pub(super) fn read(control: &Control, config: &Config) -> Result<Membership> {
    let mut membership: Membership = control.store.read()?;
    if membership.in_force().is_some() && !matches!(config.files, Files::Bundle(_)) {
        (membership.pushes, membership.is_local) = (Pushes::default(), true);
    }
    Ok(membership)
}

impl Fleet {
    /// The manifest of the pushed files, if those are served.
    pub(crate) fn pushed(&self) -> Option<Digest> {
        lock(&self.membership).in_force().map(|it| it.manifest)
    }

    /// The caller holds `slow_change`. If this fails, a restart takes up the same changes again.
    pub(super) async fn save_membership(self: &Arc<Self>) {
        let Ok(Current { rollouts, .. }) = self.control.current().await else { return };
        let membership = lock(&self.membership).clone();
        let saved = self.blocking(move |fleet| {
            // Else a restart would take the old rollouts for a change, and give them to the fleet.
            if membership.is_ahead {
                fleet.control.store_rollouts(&rollouts, &rollouts)?;
            }
            fleet.control.store.write(&membership)
        });
        match saved.await {
            Ok(()) => lock(&self.membership).is_ahead = false,
            Err(error) => tracing::error!("{error:#}"),
        }
    }

    /// Has the node take up again the policies that it has lost from its disk.
    pub(super) async fn forget_lost_policies(&self) {
        let Ok(Current { rollouts, .. }) = self.control.current().await else { return };
        let is_sound = |service: &String| {
            rollouts.0.get(service).is_some_and(|roles| !roles.values().any(Rollout::is_unfit))
        };
        lock(&self.membership).policies.retain(|service, _| is_sound(service));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_format_is_read() {
        let membership =
            Membership::decode(include_bytes!("../../../../../tests/fixtures/fleet-1.msgpack"))
                .ok()
                .unwrap();
        assert_eq!(
            (membership.in_force().unwrap().number, membership.stamp("www.example.com").generation),
            (1, 1)
        );
    }
}
