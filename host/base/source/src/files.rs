//! Resolves the paths in a configuration to files on disk.

use std::collections::{BTreeMap, HashMap};
use std::io::{Error, ErrorKind, Result};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

/// How the paths in a configuration map to files on disk.
#[derive(Clone, Debug, Default)]
pub enum Files {
    /// Each path is used as it is.
    #[default]
    Disk,
    /// Paths are relative to a directory, and each one that exists is recorded.
    Recording(PathBuf, Arc<Mutex<BTreeMap<PathBuf, PathBuf>>>),
    /// Each path maps to the local copy of a pushed file. No other file can be read.
    Bundle(Arc<HashMap<PathBuf, PathBuf>>),
}

impl Files {
    /// Returns where on disk the file with this path is.
    pub fn locate(&self, path: &Path) -> Result<PathBuf> {
        match self {
            Self::Disk => Ok(path.into()),
            Self::Recording(directory, recorded) => {
                let found = directory.join(path);
                found.metadata()?;

                let mut recorded = recorded.lock().unwrap_or_else(PoisonError::into_inner);
                recorded.insert(path.into(), found.clone());
                Ok(found)
            }
            Self::Bundle(copies) => {
                let missing =
                    || Error::new(ErrorKind::NotFound, "it is not among the pushed files");
                copies.get(path).cloned().ok_or_else(missing)
            }
        }
    }

    /// Returns each path that has been recorded so far, with its location on disk.
    pub fn recorded(&self) -> BTreeMap<PathBuf, PathBuf> {
        match self {
            Self::Recording(_, recorded) => {
                recorded.lock().unwrap_or_else(PoisonError::into_inner).clone()
            }
            Self::Disk | Self::Bundle(_) => BTreeMap::new(),
        }
    }
}
