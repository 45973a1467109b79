//! The state folder's copies of pushed files and their manifests, each named by its hash. A path in a
//! manifest is only ever looked up, so a push cannot write outside.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use windrose_config::Config;
use windrose_policy::Digest;
use windrose_source::{Files, Problems, read_bytes};

use crate::api::Manifest;
use crate::state_dir::{remove_drafts, write};
use crate::stored::Stored;

pub(crate) const FILE_BYTES: usize = 1 << 30;
/// A file that nothing names may belong to a push that is under way.
const GRACE: Duration = Duration::from_secs(900);

pub(crate) struct Shelf(PathBuf);

#[derive(Default, Serialize, Deserialize)]
#[serde(transparent)]
struct Listing(Option<Manifest>);

impl Stored for Listing {
    const FILE: &str = "files";
    const HOLDS: &str = "pushed files";
    const VERSION: u32 = 1;
}

impl Shelf {
    pub(super) fn at(state_dir: &Path) -> Self {
        Self(state_dir.join(Listing::FILE))
    }

    pub(super) fn open(state_dir: &Path) -> Result<Self> {
        let shelf = Self::at(state_dir);
        fs::create_dir_all(&shelf.0)
            .with_context(|| format!("cannot make {}", shelf.0.display()))?;
        remove_drafts(&shelf.0);
        Ok(shelf)
    }

    pub(super) fn read(&self, digest: Digest) -> Result<Vec<u8>> {
        let path = self.path(digest);
        let bytes = read_bytes(&path, FILE_BYTES)
            .with_context(|| format!("cannot read {}", path.display()))?;
        ensure!(Digest::of(&bytes) == digest, "{} is damaged", path.display());
        Ok(bytes)
    }

    pub(super) fn put(&self, bytes: &[u8]) -> Result<Digest> {
        let digest = Digest::of(bytes);
        self.read(digest).map(drop).or_else(|_| write(&self.path(digest), bytes))?;
        Ok(digest)
    }

    pub(super) fn put_manifest(&self, manifest: Manifest) -> Result<Digest> {
        self.put(&Listing(Some(manifest)).encode()?)
    }

    pub(super) fn manifest(&self, digest: Digest) -> Result<Manifest> {
        match Listing::decode(&self.read(digest)?) {
            Ok(Listing(Some(manifest))) => Ok(manifest),
            _ => bail!("the list of pushed files is not understood; upgrade this node"),
        }
    }

    /// An error means that a copy is missing or damaged. `own` is the node's own file.
    pub(crate) fn load(
        &self,
        manifest: Digest,
        own: &Path,
        problems: &mut Problems,
    ) -> Result<Option<Config>> {
        let Manifest { config, files } = self.manifest(manifest)?;
        let copy = |(name, digest): (String, Digest)| {
            self.read(digest).map(|_| (name.into(), self.path(digest)))
        };
        let files = Files::Bundle(Arc::new(files.into_iter().map(copy).collect::<Result<_>>()?));
        Ok(Config::load_pushed(own, config.as_ref(), files, problems))
    }

    /// The same for nodes whose own sections differ in length, or whose configurations in name.
    pub(super) fn fingerprint(&self, manifest: Digest) -> Result<String> {
        let Manifest { config, mut files } = self.manifest(manifest)?;
        let text = self.read(files.remove(&config).context("the configuration is missing")?)?;
        let lines: Vec<_> =
            text.split(|&byte| byte == b'\n').filter(|it| !it.trim_ascii().is_empty()).collect();
        Ok(format!("{:.8}", Digest::of(&[lines.join(&b'\n'), rmp_serde::to_vec(&files)?].concat())))
    }

    /// These manifests, and the files of those that are here.
    pub(super) fn contents(&self, manifests: &[Digest]) -> HashSet<Digest> {
        let files = manifests
            .iter()
            .flat_map(|&it| self.manifest(it))
            .flat_map(|it| it.files.into_values());
        files.chain(manifests.iter().copied()).collect()
    }

    pub(super) fn keep_only(&self, manifests: &[Digest]) {
        let kept = self.contents(manifests);
        for entry in fs::read_dir(&self.0).into_iter().flatten().flatten() {
            let is_spare = Digest::try_from(entry.file_name().to_string_lossy().into_owned())
                .is_ok_and(|it| !kept.contains(&it));
            if is_spare
                && entry
                    .metadata()
                    .and_then(|it| it.modified())
                    .is_ok_and(|it| it.elapsed().is_ok_and(|age| age > GRACE))
            {
                drop(fs::remove_file(entry.path()));
            }
        }
    }

    fn path(&self, digest: Digest) -> PathBuf {
        self.0.join(digest.to_string())
    }
}
