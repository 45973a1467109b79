//! The files that make up one version of the configuration, as they are in an operator's directory.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use windrose_api::{MAX_PUSHED_FILE_BYTES, Manifest};
use windrose_config::{Config, resolve_path};
use windrose_model::FieldPath;
use windrose_policy::Digest;
use windrose_source::{Problems, read_bytes};
use windrose_zones::ZoneLoader;

use crate::blob_store::fingerprint;

/// A configuration and every file that it names, ready to be pushed.
pub struct ConfigBundle {
    config_name: String,
    /// The configuration, without `[server]` and `[fleet]`.
    config_text: String,
    /// The other files, by the paths that name them.
    files: BTreeMap<String, PathBuf>,
}

impl ConfigBundle {
    /// Finds the files of the configuration at `path`. It reads the zones too, for their includes.
    pub fn gather(path: &Path) -> Result<Self, Problems> {
        let mut problems = Problems::default();
        let Some((config, config_text)) = Config::load_for_push(path, &mut problems) else {
            return Err(problems);
        };
        ZoneLoader::check(&config, None, &mut problems);
        locate_modules(&config, &mut problems);
        if problems.errors > 0 {
            problems.sort();
            return Err(problems);
        }

        let recorded = config.files.recorded().into_iter();
        let files = recorded.map(|(name, path)| (name.to_string_lossy().into(), path)).collect();
        Ok(Self { config_name: config.path.to_string_lossy().into(), config_text, files })
    }

    /// Reads every file, and lists their digests.
    pub fn manifest(&self) -> Result<Manifest> {
        self.manifest_with(|bytes| Ok(Digest::of(bytes)))
    }

    /// Returns the content of the file that has this path in the manifest.
    pub fn read(&self, name: &str) -> Result<Vec<u8>> {
        if name == self.config_name {
            return Ok(self.config_text.clone().into());
        }
        let path = self
            .files
            .get(name)
            .with_context(|| format!("the configuration does not name {name}"))?;
        read_bytes(path, MAX_PUSHED_FILE_BYTES)
            .with_context(|| format!("cannot read {}", path.display()))
    }

    /// Returns the short hash by which nodes compare their files.
    pub(crate) fn fingerprint(&self) -> Result<String> {
        fingerprint(&self.manifest()?, self.config_text.as_bytes())
    }

    /// Makes the manifest from what `digest` returns for each file's content.
    pub(crate) fn manifest_with(
        &self,
        digest: impl Fn(&[u8]) -> Result<Digest>,
    ) -> Result<Manifest> {
        let mut files = BTreeMap::new();
        for name in self.files.keys().chain([&self.config_name]) {
            files.insert(name.clone(), digest(&self.read(name)?)?);
        }
        Ok(Manifest { config: self.config_name.clone(), files })
    }
}

/// Has the policy modules recorded among the configuration's files.
fn locate_modules(config: &Config, problems: &mut Problems) {
    for service in config.model.services.iter() {
        for (role, rule) in service.steering.rules.iter().enumerate() {
            if let Some(name) = rule.path()
                && let Err(error) = config.files.locate(&resolve_path(&config.path, name))
            {
                problems.error(
                    config.locate(&FieldPath::rule(&service.name, role)),
                    format!("cannot read {name}: {error}"),
                    "correct the path",
                );
            }
        }
    }
}
