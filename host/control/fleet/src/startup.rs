//! Chooses the files that a node starts with, before it has reached the broker.

use std::path::Path;

use anyhow::{Result, bail};
use windrose_config::{Config, state_dir_of};
use windrose_policy::Digest;
use windrose_source::Problems;

use crate::blob_store::BlobStore;
use crate::membership::Membership;

/// Returns the configuration that a server is to start with: the files that were last pushed to it,
/// or else those at `path`.
///
/// If the pushed files cannot be used, it is the latest earlier push that can, or else has no zones.
/// The node's own files are no substitute: they would deny names that exist, whereas REFUSED sends
/// a resolver to another node.
pub fn load_config(path: &Path, problems: &mut Problems) -> Option<Config> {
    if !Config::has_fleet_section(path) {
        return Config::load(path, problems);
    }
    let state_dir = state_dir_of(path);
    let membership = Membership::peek(&state_dir);
    if membership.as_ref().is_some_and(|membership| membership.wanted_push().is_none()) {
        return Config::load(path, problems);
    }

    let blobs = BlobStore::at(&state_dir);
    let versions = membership.map(|membership| membership.pushes.list).unwrap_or_default();
    for (age, version) in versions.iter().rev().enumerate() {
        // Version 0 is some node's own files.
        if age > 0 && version.number == 0 {
            break;
        }
        match load_version(&blobs, version.manifest, path) {
            Ok((config, warnings)) => {
                *problems = warnings;
                return Some(config);
            }
            Err(error) => {
                let error = format!("{error:#}");
                tracing::error!(push = version.number, %error, "the pushed files cannot be used");
            }
        }
    }
    Config::load_node_sections(path, problems)
}

fn load_version(blobs: &BlobStore, manifest: Digest, path: &Path) -> Result<(Config, Problems)> {
    let mut problems = Problems::default();
    match blobs.files(manifest).load(path, &mut problems)? {
        Some(config) if problems.errors == 0 => Ok((config, problems)),
        _ => bail!("{problems}"),
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use windrose_api::Manifest;
    use windrose_state::{StateDir, Stored};

    use super::*;
    use crate::wire::PushedVersion;

    const OWN_FILE: &str = "[server]\nlisten = [\"127.0.0.1:5300\"]\nstate_dir = \"state\"\n\
        [fleet]\nnats = \"127.0.0.1\"\nnode = \"a\"\n\
        [[zone]]\nname = \"own.example\"\nfile = \"zone\"\n";

    /// A node that has adopted three versions. Each has one zone, named after its number.
    struct Node {
        directory: tempfile::TempDir,
        state_dir: StateDir,
        membership: Membership,
    }

    impl Node {
        fn new() -> Self {
            let directory = tempfile::tempdir().unwrap();
            fs::write(directory.path().join("windrose.toml"), OWN_FILE).unwrap();
            fs::write(directory.path().join("zone"), "").unwrap();
            let state_dir = StateDir::open(&directory.path().join("state"), None).unwrap();
            let blobs = BlobStore::open(state_dir.path());

            let mut membership = Membership::default();
            for number in 0..3 {
                let config = format!("[[zone]]\nname = \"v{number}.example\"\nfile = \"zone\"");
                let files = [("a.toml", config), ("zone", format!("; zone {number}"))]
                    .map(|(name, text)| (name.to_owned(), blobs.put(text.as_bytes()).unwrap()));
                let manifest = Manifest { config: "a.toml".into(), files: files.into() };
                let manifest = blobs.put_manifest(manifest).unwrap();
                let version = PushedVersion { number, manifest, by: "ann".into(), unix_ms: 0 };
                membership.pushes.list.push(version);
            }
            membership.write(&state_dir).unwrap();
            Self { directory, state_dir, membership }
        }

        fn damage(&self, file: &str) {
            fs::write(self.state_dir.path().join(file), "junk").unwrap();
        }

        /// Returns the zone that it starts with, the push that it takes that for, and whether it
        /// is ready.
        fn start(&self) -> (Option<String>, Option<u64>, bool) {
            let mut problems = Problems::default();
            let path = self.directory.path().join("windrose.toml");
            let config = load_config(&path, &mut problems).unwrap();
            assert_eq!(problems.errors, 0, "{problems}");

            let membership = Membership::read(&self.state_dir, &config).unwrap();
            let zone = config.model.zones.first().map(|zone| zone.name.to_string());
            let push = membership.push_in_force().map(|version| version.number);
            (zone, push, membership.fallback.is_none())
        }
    }

    #[test]
    fn a_damaged_file_or_manifest_gives_the_last_whole_push_and_then_no_zones() {
        let node = Node::new();
        assert_eq!(node.start(), (Some("v2.example".into()), Some(2), true));

        node.damage(&format!("files/{}", Digest::of(b"; zone 2")));
        assert_eq!(node.start(), (Some("v1.example".into()), Some(1), false));

        node.damage(&format!("files/{}", node.membership.pushes.list[1].manifest));
        assert_eq!(node.start(), (None, None, false));
    }

    #[test]
    fn a_damaged_list_of_pushes_is_replaced_by_its_copy() {
        let node = Node::new();
        node.damage(Membership::FILE);
        for _restart in 0..2 {
            assert_eq!(node.start(), (Some("v2.example".into()), Some(2), true));
        }

        node.damage(Membership::FILE);
        node.damage("files/pushes.msgpack");
        for _restart in 0..2 {
            assert_eq!(node.start(), (None, None, false));
        }
    }

    #[test]
    fn a_node_that_was_never_pushed_to_serves_its_own_files_despite_damage() {
        let node = Node::new();
        Membership::default().write(&node.state_dir).unwrap();
        node.damage(Membership::FILE);
        assert_eq!(node.start(), (Some("own.example".into()), None, true));
    }
}
