//! The copies of secondary zones in the state directory.

use std::path::{Path, PathBuf};
use std::time::Duration;

use windrose_dns::Name;
use windrose_state::ZONES_DIR;
use windrose_transfer::file_name;

/// Returns where the copy of a zone is kept.
pub fn path(state_dir: &Path, zone: &Name) -> PathBuf {
    state_dir.join(ZONES_DIR).join(file_name(zone))
}

/// Returns the time since a copy was last found current, or none if there is no copy.
pub fn age(path: &Path) -> Option<Duration> {
    Some(path.metadata().ok()?.modified().ok()?.elapsed().unwrap_or_default())
}
