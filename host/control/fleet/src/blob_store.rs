//! The state directory's copies of pushed files and their manifests.

use std::collections::HashSet;
use std::fs::{self, DirEntry};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use windrose_api::{MAX_PUSHED_FILE_BYTES, Manifest};
use windrose_config::Config;
use windrose_policy::Digest;
use windrose_replication::PushedFiles;
use windrose_source::{Files, Problems, read_bytes};
use windrose_state::{Stored, files};
use windrose_supervisor::blocking;

/// A file that no manifest names is kept this long, because its push may be under way.
const GRACE_PERIOD: Duration = Duration::from_secs(900);

/// A directory of files that are named by their digests. A path in a manifest is only ever looked
/// up, so a push cannot write outside it.
#[derive(Clone)]
pub(crate) struct BlobStore {
    directory: PathBuf,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(transparent)]
struct StoredManifest(Option<Manifest>);

impl Stored for StoredManifest {
    const FILE: &str = "files";
    const CONTENTS: &str = "pushed files";
    const VERSION: u32 = 1;
}

/// One version of the files in a [`BlobStore`].
struct StoredFiles {
    store: BlobStore,
    manifest: Digest,
}

impl BlobStore {
    /// Refers to the store in a state directory, without touching the disk.
    pub fn at(state_dir: &Path) -> Self {
        Self { directory: state_dir.join(StoredManifest::FILE) }
    }

    /// Creates the store if there is none. If the disk does not allow that, writes fail later.
    pub fn open(state_dir: &Path) -> Self {
        let store = Self::at(state_dir);
        let _ = fs::create_dir_all(&store.directory);
        files::remove_temporaries(&store.directory);
        store
    }

    /// Runs `work` on the blocking pool.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let store = self.clone();
        blocking(move || work(&store)).await
    }

    /// Reads a file, and verifies its digest.
    pub fn read(&self, digest: Digest) -> Result<Vec<u8>> {
        let path = self.path(digest);
        let bytes = read_bytes(&path, MAX_PUSHED_FILE_BYTES)
            .with_context(|| format!("cannot read {}", path.display()))?;
        ensure!(Digest::of(&bytes) == digest, "{} is damaged", path.display());
        Ok(bytes)
    }

    /// Returns whether it has an undamaged copy.
    pub fn contains(&self, digest: Digest) -> bool {
        self.read(digest).is_ok()
    }

    pub fn put(&self, bytes: &[u8]) -> Result<Digest> {
        let digest = Digest::of(bytes);
        if !self.contains(digest) {
            let _ = fs::create_dir_all(&self.directory);
            files::write(&self.path(digest), bytes)?;
        }
        Ok(digest)
    }

    pub fn put_manifest(&self, manifest: Manifest) -> Result<Digest> {
        self.put(&StoredManifest(Some(manifest)).encode()?)
    }

    pub fn manifest(&self, digest: Digest) -> Result<Manifest> {
        decode_manifest(&self.read(digest)?)
    }

    /// Returns whether a configuration was loaded from the version that has this manifest.
    pub fn is_source_of(&self, manifest: Digest, config: &Config) -> bool {
        let Files::Bundle(copies) = &config.files else { return false };
        // The state directory may have been reached by another path.
        let is_copy = |(name, digest): (&String, &Digest)| {
            copies.get(Path::new(name)).is_some_and(|copy| copy.ends_with(digest.to_string()))
        };
        self.manifest(manifest).is_ok_and(|manifest| manifest.files.iter().all(is_copy))
    }

    /// Returns the paths in a manifest whose content is not here.
    pub fn missing(&self, manifest: Manifest) -> Vec<String> {
        let missing = manifest.files.into_iter().filter(|&(_, digest)| !self.contains(digest));
        missing.map(|(name, _)| name).collect()
    }

    /// Returns the version of the files that has this manifest.
    pub fn files(&self, manifest: Digest) -> Arc<dyn PushedFiles> {
        Arc::new(StoredFiles { store: self.clone(), manifest })
    }

    /// Returns the [`fingerprint`] of a stored version.
    pub fn fingerprint(&self, manifest: Digest) -> Result<String> {
        let manifest = self.manifest(manifest)?;
        let config =
            manifest.files.get(&manifest.config).context("the configuration is missing")?;
        fingerprint(&manifest, &self.read(*config)?)
    }

    /// Returns these manifests, and the files that are named by those of them that are here.
    pub fn contents(&self, manifests: &[Digest]) -> HashSet<Digest> {
        let stored = manifests.iter().filter_map(|&digest| self.manifest(digest).ok());
        let files = stored.flat_map(|manifest| manifest.files.into_values());
        files.chain(manifests.iter().copied()).collect()
    }

    /// Removes the files that none of these versions has, unless they are new. It removes
    /// nothing while a manifest cannot be read, since that may name any of them.
    pub fn keep_only(&self, manifests: &[Digest]) {
        let mut kept: HashSet<_> = manifests.iter().copied().collect();
        for &digest in manifests {
            match self.manifest(digest) {
                Ok(manifest) => kept.extend(manifest.files.into_values()),
                Err(_) if matches!(self.path(digest).try_exists(), Ok(false)) => {}
                Err(_) => return,
            }
        }

        for entry in fs::read_dir(&self.directory).into_iter().flatten().flatten() {
            let digest = Digest::try_from(entry.file_name().to_string_lossy().into_owned());
            let is_unused = digest.is_ok_and(|digest| !kept.contains(&digest));
            if is_unused && age(&entry).is_some_and(|age| age > GRACE_PERIOD) {
                let _ = fs::remove_file(entry.path());
            }
        }
    }

    fn path(&self, digest: Digest) -> PathBuf {
        self.directory.join(digest.to_string())
    }
}

impl PushedFiles for StoredFiles {
    fn digest(&self) -> Digest {
        self.manifest
    }

    fn load(&self, own_file: &Path, problems: &mut Problems) -> Result<Option<Config>> {
        let Manifest { config, files } = self.store.manifest(self.manifest)?;
        let locate = |(name, digest): (String, Digest)| {
            self.store.read(digest).map(|_| (name.into(), self.store.path(digest)))
        };
        let copies = files.into_iter().map(locate).collect::<Result<_>>()?;
        Ok(Config::load_pushed(
            own_file,
            config.as_ref(),
            Files::Bundle(Arc::new(copies)),
            problems,
        ))
    }
}

pub(crate) fn decode_manifest(bytes: &[u8]) -> Result<Manifest> {
    match StoredManifest::decode(bytes) {
        Ok(StoredManifest(Some(manifest))) => Ok(manifest),
        _ => bail!("the list of pushed files is not understood; upgrade this node"),
    }
}

/// Returns a short hash of a version. It is the same for nodes whose own sections differ in length,
/// or whose configuration files differ in name.
pub(crate) fn fingerprint(manifest: &Manifest, config_text: &[u8]) -> Result<String> {
    let mut files = manifest.files.clone();
    files.remove(&manifest.config);
    let lines = config_text.split(|&byte| byte == b'\n');
    let lines: Vec<_> = lines.filter(|line| !line.trim_ascii().is_empty()).collect();

    let content = [lines.join(&b'\n'), rmp_serde::to_vec(&files)?].concat();
    Ok(format!("{:.8}", Digest::of(&content)))
}

fn age(entry: &DirEntry) -> Option<Duration> {
    entry.metadata().ok()?.modified().ok()?.elapsed().ok()
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use super::*;

    fn put_version(store: &BlobStore, name: &str, text: &str) -> Digest {
        let files = [(name.to_owned(), store.put(text.as_bytes()).unwrap())].into();
        store.put_manifest(Manifest { config: name.into(), files }).unwrap()
    }

    #[test]
    fn a_damaged_copy_is_refused_and_replaced() {
        let directory = tempfile::tempdir().unwrap();
        let store = BlobStore::open(directory.path());
        let digest = store.put(b"zone").unwrap();

        fs::write(store.path(digest), "junk").unwrap();
        assert!(!store.contains(digest));
        store.put(b"zone").unwrap();
        assert_eq!(store.read(digest).unwrap(), b"zone");
    }

    #[test]
    fn the_fingerprint_ignores_blank_lines_and_the_name_of_the_configuration() {
        let directory = tempfile::tempdir().unwrap();
        let store = BlobStore::open(directory.path());
        let fingerprint = |name, text| store.fingerprint(put_version(&store, name, text)).unwrap();

        assert_eq!(fingerprint("a.toml", "\n\nx = 1\n"), fingerprint("b.toml", "x = 1"));
        assert_ne!(fingerprint("a.toml", "x = 1"), fingerprint("a.toml", "x = 2"));
    }

    #[test]
    fn only_old_unused_files_are_removed() {
        let directory = tempfile::tempdir().unwrap();
        let store = BlobStore::open(directory.path());
        let manifest = put_version(&store, "a.toml", "used");
        let used = Digest::of(b"used");
        let old = store.put(b"old").unwrap();
        let new = store.put(b"new").unwrap();
        for digest in [manifest, used, old] {
            let file = fs::File::open(store.path(digest)).unwrap();
            file.set_modified(SystemTime::now() - 2 * GRACE_PERIOD).unwrap();
        }

        let whole = fs::read(store.path(manifest)).unwrap();
        fs::write(store.path(manifest), "damaged").unwrap();
        store.keep_only(&[manifest]);
        assert!(store.contains(used));

        fs::write(store.path(manifest), whole).unwrap();
        store.keep_only(&[manifest]);
        let remaining = [manifest, used, old, new].map(|digest| store.contains(digest));
        assert_eq!(remaining, [true, true, false, true]);
    }
}
