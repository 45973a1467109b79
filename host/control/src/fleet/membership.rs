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
use crate::control::lock;
use crate::stored::Stored;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Membership {
    pub pushes: Pushes,
    /// Whether an operator has had it go back to its own files.
    pub is_local: bool,
    /// By service.
    pub policies: BTreeMap<String, Agreed>,
    /// The manifest of its own files, as they were when they were last put in force.
    #[serde(skip)]
    pub own_files: Option<Digest>,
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

    pub fn stamp(&self, service: &str) -> Stamp {
        self.policies.get(service).map(|it| it.stamp).unwrap_or_default()
    }
}

/// What a server is to start with: the files that were last pushed to it, or else those at `path`.
pub fn load_config(path: &Path, problems: &mut Problems) -> Option<Config> {
    let pushed = Config::names_fleet(path).then(|| state_dir_of(path)).and_then(|folder| {
        let membership =
            Membership::decode(&std::fs::read(folder.join(Membership::FILE)).ok()?).ok()?;
        let loaded = Shelf::at(&folder).load(membership.in_force()?.manifest, path, problems);
        loaded
            .inspect_err(|error| {
                tracing::warn!(
                    "this node's own files serve until the pushed ones are fetched again: {error:#}"
                )
            })
            .ok()
    });
    pushed.unwrap_or_else(|| Config::load(path, problems))
}

pub(super) fn read(control: &Control, config: &Config) -> Result<Membership> {
    let mut membership: Membership = control.store.read()?;
    if membership.in_force().is_some() && !matches!(config.files, Files::Copies(_)) {
        membership.pushes = Pushes::default();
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
        let membership = lock(&self.membership).clone();
        if let Err(error) = self.blocking(move |fleet| fleet.control.store.write(&membership)).await
        {
            tracing::error!("{error:#}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_format_is_read() {
        let membership =
            Membership::decode(include_bytes!("../../../../tests/fixtures/fleet-1.msgpack"))
                .ok()
                .unwrap();
        assert_eq!(
            (membership.in_force().unwrap().number, membership.stamp("www.example.com").generation),
            (1, 1)
        );
    }
}
