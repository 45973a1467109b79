//! What this node has adopted from the fleet. It is stored, so that the node can start without the
//! broker.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use windrose_config::{Config, state_dir_of};
use windrose_policy::Digest;
use windrose_source::{Files, Problems};
use windrose_state::{StateDir, Stored};

use crate::blob_store::BlobStore;
use crate::wire::{PUSHES_SUBJECT, PushedVersion, Pushes, Stamp};

/// The pushes and policy entries that this node has adopted.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Membership {
    pub pushes: Pushes,
    /// Whether the node has gone back to its own files. What those do to its policies is not
    /// offered to the fleet.
    pub is_local: bool,
    /// By service.
    pub policies: BTreeMap<String, AdoptedEntry>,
    /// The manifest of the node's own files, as they were when they were last put in force.
    #[serde(skip)]
    pub own_files: Option<Digest>,
    /// Whether `policies` is ahead of the rollouts on disk.
    #[serde(skip)]
    pub has_unsaved_rollouts: bool,
    /// A short hash of the files in force.
    #[serde(skip)]
    pub fingerprint: String,
}

/// The fleet's policy entry for one service that this node last agreed with.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct AdoptedEntry {
    pub stamp: Stamp,
    /// The digest of the node's own rollouts at that time. If it changes, the fleet is to be told.
    pub digest: Digest,
}

impl Stored for Membership {
    const FILE: &str = "fleet.msgpack";
    const CONTENTS: &str = "pushed files, which the node will fetch again,";
    const VERSION: u32 = 1;
}

impl Membership {
    /// Reads the file. If the node starts without its pushed files, it forgets the pushes so that
    /// it fetches them again.
    pub fn read(state_dir: &StateDir, config: &Config) -> Result<Self> {
        let mut membership: Self = state_dir.read()?;
        if membership.push_in_force().is_some() && !matches!(config.files, Files::Bundle(_)) {
            membership.pushes = Pushes::default();
            membership.is_local = true;
        }
        Ok(membership)
    }

    /// Returns the pushed version that is served, or none if the node's own files are.
    pub fn push_in_force(&self) -> Option<&PushedVersion> {
        self.pushes.list.last().filter(|_| !self.is_local)
    }

    /// Returns the generation of a service's policies, or of the pushes.
    pub fn generation(&self, subject: &str) -> u64 {
        let stamp = if subject == PUSHES_SUBJECT { self.pushes.stamp } else { self.stamp(subject) };
        stamp.generation
    }

    pub fn stamp(&self, service: &str) -> Stamp {
        self.policies.get(service).map(|adopted| adopted.stamp).unwrap_or_default()
    }
}

/// Returns the configuration that a server is to start with: the files that were last pushed to it,
/// or else those at `path`.
pub fn load_config(path: &Path, problems: &mut Problems) -> Option<Config> {
    match load_pushed_config(path) {
        Some((config, warnings)) => {
            *problems = warnings;
            Some(config)
        }
        None => Config::load(path, problems),
    }
}

fn load_pushed_config(path: &Path) -> Option<(Config, Problems)> {
    if !Config::has_fleet_section(path) {
        return None;
    }
    let state_dir = state_dir_of(path);
    let membership = std::fs::read(state_dir.join(Membership::FILE)).ok()?;
    let membership = Membership::decode(&membership).ok()?;
    let files = BlobStore::at(&state_dir).files(membership.push_in_force()?.manifest);

    let mut problems = Problems::default();
    let error = match files.load(path, &mut problems) {
        Ok(Some(config)) if problems.errors == 0 => return Some((config, problems)),
        Ok(_) => problems.to_string(),
        Err(error) => format!("{error:#}"),
    };
    // The fleet may have moved on to files that this node can serve, so the node must still start.
    tracing::error!(
        %error,
        "the pushed files cannot be used, so this node's own serve until the fleet's can"
    );
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_is_read() {
        let bytes = include_bytes!("../../../../tests/fixtures/fleet-1.msgpack");
        let membership = Membership::decode(bytes).unwrap();
        assert_eq!(membership.push_in_force().unwrap().number, 1);
        assert_eq!(membership.generation("www.example.com"), 1);
    }
}
