//! Where the files that a configuration names are found.

use std::collections::{BTreeMap, HashMap};
use std::io::{Error, ErrorKind, Result};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

#[derive(Clone, Debug, Default)]
pub enum Files {
    /// Each is where its path says.
    #[default]
    Disk,
    /// Paths start from a folder, and those that lead to something are noted.
    Recording(PathBuf, Arc<Mutex<BTreeMap<PathBuf, PathBuf>>>),
    /// Each path stands for a copy, and there are no others.
    Bundle(Arc<HashMap<PathBuf, PathBuf>>),
}

impl Files {
    pub fn locate(&self, path: &Path) -> Result<PathBuf> {
        match self {
            Self::Disk => Ok(path.into()),
            Self::Recording(folder, noted) => {
                let found = folder.join(path);
                found.metadata()?;
                noted
                    .lock()
                    .unwrap_or_else(PoisonError::into_inner)
                    .insert(path.into(), found.clone());
                Ok(found)
            }
            Self::Bundle(copies) => {
                let missing =
                    || Error::new(ErrorKind::NotFound, "it is not among the pushed files");
                copies.get(path).cloned().ok_or_else(missing)
            }
        }
    }

    /// What has been located so far, with where it is.
    pub fn recorded(&self) -> BTreeMap<PathBuf, PathBuf> {
        match self {
            Self::Recording(_, noted) => {
                noted.lock().unwrap_or_else(PoisonError::into_inner).clone()
            }
            Self::Disk | Self::Bundle(_) => BTreeMap::new(),
        }
    }
}
