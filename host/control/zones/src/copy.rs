//! The copy of a secondary zone that is served, and its file in the state directory.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use parking_lot::Mutex;
use windrose_dns::Name;
use windrose_source::{Problems, read_bytes};
use windrose_state::{StateDir, ZONES_DIR};
use windrose_transfer::{file_name, has_supported_format};
use windrose_zone::{Draft, SoaTimers, limits};

/// One version of a secondary zone. It is served whether or not its file could be written.
pub struct ZoneCopy {
    zone: Name,
    /// The SOA's serial, and its timers once they are clamped.
    pub timers: SoaTimers,
    state: Mutex<State>,
}

struct State {
    /// It is on the monotonic clock, so that a jump of the date expires no zone.
    expires: Instant,
    /// The text, until it is in the file.
    unsaved: Option<Arc<String>>,
    /// Whether the file's time of change is behind the last confirmation.
    has_outdated_time: bool,
    save_error: Option<String>,
}

/// Why a secondary zone has no copy to serve.
pub(crate) enum NoCopy {
    /// It has never been transferred.
    Missing,
    /// The text continues a sentence about the file.
    Unusable(String),
}

impl NoCopy {
    pub(crate) fn damaged() -> Self {
        Self::Unusable("is damaged".into())
    }
}

/// Returns where the copy of a zone is kept.
pub(crate) fn path(state_dir: &Path, zone: &Name) -> PathBuf {
    state_dir.join(ZONES_DIR).join(file_name(zone))
}

impl ZoneCopy {
    /// Creates the copy of a zone that has just been transferred as `text`.
    pub(crate) fn transferred(zone: &Name, timers: SoaTimers, text: &Arc<String>) -> Arc<Self> {
        Self::new(zone, timers, Duration::ZERO, Some(Arc::clone(text)))
    }

    /// Reads the copy that an earlier process has stored at `path`.
    pub(crate) fn open(zone: &Name, path: &Path) -> Result<(Arc<Self>, Draft), NoCopy> {
        let records = parse(zone, path, &read_file(path)?)?;
        let timers = records.timers().ok_or_else(NoCopy::damaged)?;
        let modified = path.metadata().and_then(|file| file.modified()).map_err(unreadable)?;

        let copy = Self::new(zone, timers, modified.elapsed().unwrap_or_default(), None);
        copy.check_expiry()?;
        Ok((copy, records))
    }

    fn new(zone: &Name, timers: SoaTimers, age: Duration, text: Option<Arc<String>>) -> Arc<Self> {
        let timers = timers.clamped();
        let time_left = Duration::from_secs(timers.expire.into()).saturating_sub(age);
        let state = State {
            expires: Instant::now() + time_left,
            unsaved: text,
            has_outdated_time: false,
            save_error: None,
        };
        Arc::new(Self { zone: zone.clone(), timers, state: Mutex::new(state) })
    }

    /// Reads its records again: from memory, or else from its file at `path`.
    pub(crate) fn records(&self, path: &Path) -> Result<Draft, NoCopy> {
        self.check_expiry()?;
        let unsaved = self.state.lock().unsaved.clone();
        match unsaved {
            Some(text) => parse(&self.zone, path, text.as_bytes()),
            None => parse(&self.zone, path, &read_file(path)?),
        }
    }

    /// Returns the time until it expires.
    pub fn time_left(&self) -> Duration {
        self.state.lock().expires.saturating_duration_since(Instant::now())
    }

    /// Returns the time since it was last found current.
    pub fn age(&self) -> Duration {
        self.lifetime().saturating_sub(self.time_left())
    }

    /// Records that a primary has the same serial.
    pub fn confirm(&self) {
        let mut state = self.state.lock();
        state.expires = Instant::now() + self.lifetime();
        state.has_outdated_time = true;
    }

    /// Says why the last [`Self::save`] failed, if it did.
    pub fn save_error(&self) -> Option<String> {
        self.state.lock().save_error.clone()
    }

    /// Returns whether it was saved, and its file has been removed since. It blocks.
    pub fn has_lost_its_file(&self, state_dir: &StateDir) -> bool {
        let is_saved = self.state.lock().unsaved.is_none();
        is_saved && matches!(path(state_dir.path(), &self.zone).try_exists(), Ok(false))
    }

    /// Brings its file up to date. It blocks, and must not run twice at once for one zone.
    pub fn save(&self, state_dir: &StateDir) -> Result<()> {
        let (unsaved, has_outdated_time) = {
            let state = self.state.lock();
            (state.unsaved.clone(), state.has_outdated_time)
        };
        let confirmed = SystemTime::now() - self.age();

        let result = if let Some(text) = unsaved {
            state_dir.write_with(&format!("{ZONES_DIR}/{}", file_name(&self.zone)), |file| {
                file.write_all(text.as_bytes())?;
                file.set_modified(confirmed)
            })
        } else if has_outdated_time {
            let path = path(state_dir.path(), &self.zone);
            let touched = File::open(&path).and_then(|file| file.set_modified(confirmed));
            touched.map_err(|error| anyhow::anyhow!("cannot write {}: {error}", path.display()))
        } else {
            Ok(())
        };

        let mut state = self.state.lock();
        state.save_error = result.as_ref().err().map(|error| format!("{error:#}"));
        if result.is_ok() {
            state.unsaved = None;
            state.has_outdated_time = false;
        }
        result
    }

    fn lifetime(&self) -> Duration {
        Duration::from_secs(self.timers.expire.into())
    }

    fn check_expiry(&self) -> Result<(), NoCopy> {
        if self.time_left().is_zero() {
            Err(NoCopy::Unusable("has expired".into()))
        } else {
            Ok(())
        }
    }
}

fn read_file(path: &Path) -> Result<Vec<u8>, NoCopy> {
    read_bytes(path, limits::MAX_FILE_BYTES).map_err(unreadable)
}

fn unreadable(error: io::Error) -> NoCopy {
    match error.kind() {
        ErrorKind::NotFound => NoCopy::Missing,
        _ => NoCopy::Unusable(format!("cannot be read: {error}")),
    }
}

fn parse(zone: &Name, path: &Path, text: &[u8]) -> Result<Draft, NoCopy> {
    if !has_supported_format(text) {
        return Err(NoCopy::Unusable("is damaged, or from a newer release".into()));
    }
    let mut problems = Problems::default();
    let records = Draft::from_text(zone, path, text, &mut problems);
    records.filter(|_| problems.errors == 0).ok_or_else(NoCopy::damaged)
}
