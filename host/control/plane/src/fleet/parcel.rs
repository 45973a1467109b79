//! The files that make up one version, as they lie in an operator's folder.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use windrose_config::{Config, resolve_path};
use windrose_model::FieldPath;
use windrose_policy::Digest;
use windrose_source::{Problems, read_bytes};

use super::FILE_BYTES;
use crate::api::Manifest;
use crate::zones;

pub struct Parcel {
    name: String,
    /// The configuration, without `[server]` and `[fleet]`.
    text: String,
    /// The others, by the paths that they are named by.
    files: BTreeMap<String, PathBuf>,
}

impl Parcel {
    /// Reads the zones too, for what they include.
    pub fn gather(path: &Path) -> Result<Self, Problems> {
        let mut problems = Problems::default();
        let Some((config, text)) = Config::load_for_push(path, &mut problems) else {
            return Err(problems);
        };
        drop(zones::load(&config, None, &mut problems));
        let rules = config.model.services.iter().flat_map(|service| {
            service.steering.rules.iter().enumerate().map(move |(role, rule)| (service, role, rule))
        });
        for (service, role, rule) in rules {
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
        if problems.errors > 0 {
            problems.sort();
            return Err(problems);
        }
        let files = config
            .files
            .recorded()
            .into_iter()
            .map(|(name, path)| (name.to_string_lossy().into(), path))
            .collect();
        Ok(Self { name: config.path.to_string_lossy().into(), text, files })
    }

    pub fn manifest(&self) -> Result<Manifest> {
        self.manifest_with(|bytes| Ok(Digest::of(bytes)))
    }

    pub(super) fn manifest_with(
        &self,
        digest: impl Fn(&[u8]) -> Result<Digest>,
    ) -> Result<Manifest> {
        let entry = |name: &String| Ok((name.clone(), digest(&self.read(name)?)?));
        Ok(Manifest {
            config: self.name.clone(),
            files: self.files.keys().chain([&self.name]).map(entry).collect::<Result<_>>()?,
        })
    }

    pub fn read(&self, name: &str) -> Result<Vec<u8>> {
        if name == self.name {
            return Ok(self.text.clone().into());
        }
        let path = self
            .files
            .get(name)
            .with_context(|| format!("the configuration does not name {name}"))?;
        read_bytes(path, FILE_BYTES).with_context(|| format!("cannot read {}", path.display()))
    }
}
