//! What this node has adopted from the fleet. It is stored, so that the node can start without the
//! broker.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use windrose_config::Config;
use windrose_policy::Digest;
use windrose_source::read_bytes;
use windrose_state::{StateDir, Stored, files};

use crate::ancestry::{Ancestors, Ancestry, Stamp};
use crate::blob_store::BlobStore;
use crate::wire::{PUSHES_SUBJECT, PushedVersion, Pushes};

/// A second copy of the pushes, which exists only while the node is to serve one. Without it, damage
/// to the first would look like a node that is to serve its own files.
const PUSHES_COPY: &str = "files/pushes.msgpack";
const MAX_FILE_BYTES: usize = 1 << 30;

/// The pushes and policy entries that this node has adopted.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Membership {
    pub pushes: Pushes,
    /// Whether the node has gone back to its own files. What those do to its policies is not
    /// offered to the fleet.
    pub is_local: bool,
    /// By service.
    pub policies: BTreeMap<String, AdoptedEntry>,
    /// Set while the node cannot serve the push that it has adopted.
    #[serde(skip)]
    pub fallback: Option<Fallback>,
    /// The manifest of the node's own files, as they were when they were last put in force.
    #[serde(skip)]
    pub own_files: Option<Digest>,
    /// Whether `policies` is ahead of the rollouts on disk.
    #[serde(skip)]
    pub has_unsaved_rollouts: bool,
    /// Whether the last attempt to write this has failed.
    #[serde(skip)]
    pub is_unsaved: bool,
    /// A short hash of the files in force.
    #[serde(skip)]
    pub fingerprint: String,
}

/// What a node serves in place of pushed files that it cannot use.
#[derive(Clone, Debug)]
pub(crate) enum Fallback {
    EarlierPush(PushedVersion),
    NoZones,
}

/// The fleet's policy entry for one service that this node last agreed with.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct AdoptedEntry {
    pub stamp: Stamp,
    /// The digest of the node's own rollouts at that time. If it changes, the fleet is to be told.
    pub digest: Digest,
    #[serde(default, skip_serializing_if = "Ancestors::is_empty")]
    pub ancestors: Ancestors,
}

impl AdoptedEntry {
    pub fn ancestry(&self) -> Ancestry<'_> {
        (self.stamp, &self.ancestors)
    }
}

impl Stored for Membership {
    const FILE: &str = "fleet.msgpack";
    const CONTENTS: &str = "policy generations, which the node will fetch again,";
    const VERSION: u32 = 1;
}

impl Membership {
    /// Reads the file, or its copy if it is damaged, and changes nothing. It returns none if the node
    /// is to serve a push, and neither says which.
    pub fn peek(state_dir: &Path) -> Option<Self> {
        let read = |name| {
            let bytes = read_bytes(&state_dir.join(name), MAX_FILE_BYTES).ok()?;
            Self::decode(&bytes).ok()
        };
        let was_never_pushed_to = || (!state_dir.join(PUSHES_COPY).exists()).then(Self::default);
        read(Self::FILE).or_else(|| read(PUSHES_COPY)).or_else(was_never_pushed_to)
    }

    /// Reads the file, and works out from the configuration that the server starts with whether
    /// that is the adopted push.
    pub fn read(state_dir: &StateDir, config: &Config) -> Result<Self> {
        let peeked = Self::peek(state_dir.path());
        // This sets a damaged file aside, and reports one that cannot be read.
        state_dir.read::<Self>()?;

        let Some(mut membership) = peeked else {
            return Ok(Self { fallback: Some(Fallback::NoZones), ..Self::default() });
        };
        let blobs = BlobStore::at(state_dir.path());
        let is_loaded = |version: &&PushedVersion| blobs.is_source_of(version.manifest, config);
        if membership.wanted_push().is_some_and(|wanted| !is_loaded(&wanted)) {
            let earlier = membership.pushes.list.iter().rfind(is_loaded).cloned();
            membership.fallback = Some(earlier.map_or(Fallback::NoZones, Fallback::EarlierPush));
        }
        Ok(membership)
    }

    /// Writes the file and its copy. It blocks.
    pub fn write(&self, state_dir: &StateDir) -> Result<()> {
        // Which push is to be served is unknown, and must stay so.
        if self.fallback.is_some() && self.pushes.list.is_empty() {
            return Ok(());
        }
        state_dir.write(self)?;

        let path = state_dir.path().join(PUSHES_COPY);
        if self.wanted_push().is_none() {
            return if path.exists() { Ok(fs::remove_file(path)?) } else { Ok(()) };
        }
        let copy = Self { pushes: self.pushes.clone(), ..Self::default() }.encode()?;
        if read_bytes(&path, MAX_FILE_BYTES).is_ok_and(|stored| stored == copy) {
            return Ok(());
        }
        files::write(&path, &copy)
    }

    /// Returns the pushed version that is to be served, or none if the node's own files are.
    pub fn wanted_push(&self) -> Option<&PushedVersion> {
        self.pushes.list.last().filter(|_| !self.is_local)
    }

    /// Returns the pushed version that is served.
    pub fn push_in_force(&self) -> Option<&PushedVersion> {
        match &self.fallback {
            None => self.wanted_push(),
            Some(Fallback::EarlierPush(version)) => Some(version),
            Some(Fallback::NoZones) => None,
        }
    }

    /// Returns whether the node serves other files than the fleet's, so that its policies may differ
    /// without anyone having changed them.
    pub fn has_other_files(&self) -> bool {
        self.is_local || self.fallback.is_some()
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
