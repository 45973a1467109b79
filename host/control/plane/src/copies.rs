//! The copies of transferred zones, in the state folder.

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use tempfile::NamedTempFile;
use windrose_dns::Name;
use windrose_model::Zone;
use windrose_source::{Files, Problems, SourceLocation};
use windrose_transfer::{file_name, is_readable};
use windrose_zone::Draft;

use crate::state_dir::{self, ZONES};

pub(crate) fn path(state_dir: &Path, zone: &Name) -> PathBuf {
    state_dir.join(ZONES).join(file_name(zone))
}

/// Since it was last found current. None if there is no copy.
pub(crate) fn age(path: &Path) -> Option<Duration> {
    Some(path.metadata().ok()?.modified().ok()?.elapsed().unwrap_or_default())
}

pub(crate) fn draft(state_dir: &Path, text: &str) -> Result<NamedTempFile> {
    let folder = state_dir.join(ZONES);
    state_dir::draft(&folder, |it| it.write_all(text.as_bytes()))
        .with_context(|| format!("cannot write to {}", folder.display()))
}

/// None if there is no copy. One that has expired or is damaged is void: the primary has another, so it must not
/// keep the server from starting.
pub(crate) fn read(
    state_dir: &Path,
    zone: &Zone,
    place: SourceLocation,
    problems: &mut Problems,
) -> Option<Draft> {
    let (path, mut found) = (path(state_dir, &zone.name), Problems::default());
    let cause = match is_readable(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return None,
        Err(error) => format!("cannot be read: {error}"),
        Ok(false) => "is damaged, or from a newer release".into(),
        Ok(true) => {
            let draft = Draft::read(&zone.name, &path, &Files::Disk, place, &mut found);
            match draft.as_ref().and_then(Draft::timers).filter(|_| found.errors == 0) {
                Some(it) if age(&path)?.as_secs() < it.expire.into() => return draft,
                Some(_) => "has expired".into(),
                None => "is damaged".into(),
            }
        }
    };
    let message = format!("the copy {} {cause}", path.display());
    problems.warn(
        place,
        message,
        "the zone is answered with SERVFAIL until it is transferred again",
    );
    Some(Draft::void(&zone.name))
}
