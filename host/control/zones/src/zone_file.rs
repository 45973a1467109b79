//! Reads one zone's records: from its file, or from the copy of its last transfer.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use windrose_model::Zone;
use windrose_source::{Files, Problems, SourceLocation};
use windrose_state::FileStamps;
use windrose_zone::Draft;

use crate::copy::{self, NoCopy, ZoneCopy};
use crate::other_signers;

/// What a zone's records were read from.
#[derive(Clone)]
pub(crate) struct ZoneFile {
    zone: Zone,
    pub(crate) stamps: FileStamps,
    /// The zone file and its includes as they are named, each with where it was found.
    located: Vec<(PathBuf, Option<PathBuf>)>,
    /// Set if the records are those of a transfer.
    pub(crate) copy: Option<Arc<ZoneCopy>>,
    /// Whether the records came with signatures.
    pub(crate) is_presigned: bool,
    /// What was found in reading it.
    pub(crate) problems: Problems,
}

/// Where a zone's records may come from.
pub(crate) struct ZoneSource<'a> {
    pub(crate) zone: &'a Zone,
    pub(crate) files: &'a Files,
    /// Without it, no copy of a secondary zone is read.
    pub(crate) state_dir: Option<&'a Path>,
    /// The text of a transfer that has just ended.
    pub(crate) transferred: Option<&'a Arc<String>>,
    /// The copy that is being served.
    pub(crate) served: Option<&'a Arc<ZoneCopy>>,
    pub(crate) location: SourceLocation<'a>,
}

impl ZoneSource<'_> {
    /// Returns where the zone's copy is kept, if it may have one.
    fn copy_path(&self) -> Option<PathBuf> {
        let state_dir = self.state_dir.filter(|_| self.zone.secondary.is_some())?;
        Some(copy::path(state_dir, &self.zone.name))
    }
}

impl ZoneFile {
    /// Reads a zone. There are no records if its file cannot be opened.
    pub(crate) fn read(source: &ZoneSource) -> (Self, Option<Draft>) {
        let ZoneSource { zone, location, .. } = *source;
        let read_started = SystemTime::now();
        let mut file = Self::empty(zone);

        let mut records = match (source.copy_path(), source.transferred) {
            (Some(path), Some(text)) => file.read_transfer(&path, text),
            (Some(path), None) => match file.read_copy(&path, source.served) {
                Ok(records) => Some(records),
                Err(NoCopy::Missing) => file.read_zone_file(source),
                Err(cause) => return Self::without_copy(source, &cause),
            },
            (None, _) => file.read_zone_file(source),
        };

        if let Some(records) = &mut records {
            file.is_presigned = other_signers::is_presigned(records);
            if zone.is_signed {
                other_signers::prepare(zone, records, location, &mut file.problems);
            }
        }

        // A copy is known in memory, so its file matters only while there is none.
        let awaited_copy = source.copy_path().filter(|_| file.copy.is_none());
        let paths = file.located.iter().filter_map(|(_, path)| path.clone()).chain(awaited_copy);
        file.stamps = FileStamps::new(read_started, paths);
        (file, records)
    }

    /// Returns an unavailable zone in place of a copy that cannot be served. The primary has
    /// another, so that must not keep the server from starting.
    pub(crate) fn without_copy(source: &ZoneSource, cause: &NoCopy) -> (Self, Option<Draft>) {
        let mut file = Self::empty(source.zone);
        if let (Some(path), NoCopy::Unusable(cause)) = (source.copy_path(), cause) {
            file.problems.warn(
                source.location,
                format!("the copy {} {cause}", path.display()),
                "the zone is answered with SERVFAIL until it is transferred again",
            );
        }
        (file, Some(Draft::unavailable(&source.zone.name)))
    }

    fn empty(zone: &Zone) -> Self {
        Self {
            zone: zone.clone(),
            stamps: FileStamps::default(),
            located: Vec::new(),
            copy: None,
            is_presigned: false,
            problems: Problems::default(),
        }
    }

    fn read_transfer(&mut self, path: &Path, text: &Arc<String>) -> Option<Draft> {
        let name = &self.zone.name;
        let records = Draft::from_text(name, path, text.as_bytes(), &mut self.problems)?;
        self.copy = records.timers().map(|timers| ZoneCopy::transferred(name, timers, text));
        Some(records)
    }

    fn read_copy(&mut self, path: &Path, served: Option<&Arc<ZoneCopy>>) -> Result<Draft, NoCopy> {
        let (copy, records) = match served {
            Some(copy) => (Arc::clone(copy), copy.records(path)?),
            None => ZoneCopy::open(&self.zone.name, path)?,
        };
        self.copy = Some(copy);
        Ok(records)
    }

    fn read_zone_file(&mut self, source: &ZoneSource) -> Option<Draft> {
        let ZoneSource { zone, files, location, .. } = *source;
        let Some(path) = &zone.file else { return Some(Draft::unavailable(&zone.name)) };

        let records = Draft::read(&zone.name, path, files, location, &mut self.problems)?;
        let locate = |name: &PathBuf| (name.clone(), files.locate(name).ok());
        self.located = records.files().iter().map(locate).collect();
        Some(records)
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
