//! Reads one zone's records: from its file, or from the copy of its last transfer.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use windrose_model::Zone;
use windrose_source::{Files, Problems, SourceLocation};
use windrose_state::FileStamps;
use windrose_transfer::has_supported_format;
use windrose_zone::Draft;

use crate::copies;

/// What a zone's records were read from.
#[derive(Clone)]
pub(crate) struct ZoneFile {
    zone: Zone,
    pub(crate) stamps: FileStamps,
    /// The zone file and its includes as they are named, each with where it was found.
    located: Vec<(PathBuf, Option<PathBuf>)>,
    /// What was found in reading it.
    pub(crate) problems: Problems,
}

/// Where a zone's records may come from.
pub(crate) struct ZoneSource<'a> {
    pub(crate) zone: &'a Zone,
    pub(crate) files: &'a Files,
    /// Without it, no copy of a secondary zone is read.
    pub(crate) state_dir: Option<&'a Path>,
    /// A copy that has just been transferred, and is not in its place yet.
    pub(crate) new_copy: Option<&'a Path>,
    pub(crate) location: SourceLocation<'a>,
}

impl ZoneFile {
    /// Reads a zone. There are no records if its file cannot be opened.
    pub(crate) fn read(source: &ZoneSource) -> (Self, Option<Draft>) {
        let ZoneSource { zone, files, state_dir, new_copy, location } = *source;
        let read_started = SystemTime::now();
        let mut problems = Problems::default();
        let mut located = Vec::new();
        let copy =
            state_dir.filter(|_| zone.secondary.is_some()).map(|dir| copies::path(dir, &zone.name));

        let mut records = if let Some(new_copy) = new_copy {
            Draft::read(&zone.name, new_copy, &Files::Disk, location, &mut problems)
        } else if let Some(records) =
            copy.as_ref().and_then(|copy| read_copy(source, copy, &mut problems))
        {
            Some(records)
        } else if let Some(file) = &zone.file {
            let records = Draft::read(&zone.name, file, files, location, &mut problems);
            let names = records.iter().flat_map(Draft::files);
            located.extend(names.map(|name| (name.clone(), files.locate(name).ok())));
            records
        } else {
            Some(Draft::unavailable(&zone.name))
        };
        if let Some(records) = records.as_mut().filter(|_| zone.is_signed) {
            records.strip_signatures();
        }

        let paths = located.iter().filter_map(|(_, path)| path.clone()).chain(copy);
        let stamps = FileStamps::new(read_started, paths);
        (Self { zone: zone.clone(), stamps, located, problems }, records)
    }

    /// Returns whether it was read with these settings.
    pub(crate) fn is_for(&self, zone: &Zone) -> bool {
        self.zone == *zone
    }

    /// Returns whether reading it again is sure to give the same records.
    pub(crate) fn is_current(&self, files: &Files) -> bool {
        self.stamps.are_current()
            && self.located.iter().all(|(name, path)| files.locate(name).ok() == *path)
    }
}

/// Returns none if there is no copy. One that has expired or is damaged gives a void zone: the
/// primary has another, so it must not keep the server from starting.
fn read_copy(source: &ZoneSource, path: &Path, problems: &mut Problems) -> Option<Draft> {
    let ZoneSource { zone, location, .. } = *source;
    let cause = match has_supported_format(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return None,
        Err(error) => format!("cannot be read: {error}"),
        Ok(false) => "is damaged, or from a newer release".into(),
        Ok(true) => {
            let mut found = Problems::default();
            let records = Draft::read(&zone.name, path, &Files::Disk, location, &mut found);
            match records.as_ref().and_then(Draft::timers).filter(|_| found.errors == 0) {
                Some(timers) if copies::age(path)?.as_secs() < timers.expire.into() => {
                    return records;
                }
                Some(_) => "has expired".into(),
                None => "is damaged".into(),
            }
        }
    };

    let message = format!("the copy {} {cause}", path.display());
    problems.warn(
        location,
        message,
        "the zone is answered with SERVFAIL until it is transferred again",
    );
    Some(Draft::unavailable(&zone.name))
}
