//! Watches whether the state directory can be written, and catches up once it can.

use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use windrose_supervisor::{Heartbeat, blocking};

use crate::lock::{DirectoryLock, describe};
use crate::{StateDir, files};

const INTERVAL: Duration = Duration::from_secs(2);

/// A file that the server can run without, and that is yet to be written.
pub(crate) struct PendingFile {
    bytes: Vec<u8>,
    mode: u32,
}

impl StateDir {
    /// Returns a line for each fault of the directory.
    pub fn faults(&self) -> Vec<String> {
        self.faults.lock().lines()
    }

    /// Looks at the directory at intervals.
    pub async fn run(self: Arc<Self>, heartbeat: Heartbeat) {
        loop {
            heartbeat.sleep(INTERVAL).await;
            let state_dir = Arc::clone(&self);
            blocking(move || state_dir.inspect()).await;
        }
    }

    /// Writes a file now, or else once the disk allows.
    pub(crate) fn write_when_possible(&self, name: &'static str, bytes: Vec<u8>, mode: u32) {
        self.pending.lock().insert(name, PendingFile { bytes, mode });
        self.write_pending();
    }

    /// Brings the faults up to date, and writes what has been waiting. It blocks.
    pub(crate) fn inspect(&self) {
        if self.is_frozen() {
            return;
        }
        let error = self.try_writing().err().map(|cause| {
            format!(
                "the state directory {} cannot be written, so changes are refused: {cause}",
                self.path().display()
            )
        });
        let set_aside: Vec<_> = self.faults.lock().set_aside.keys().cloned().collect();
        let deleted: Vec<_> = set_aside.into_iter().filter(|path| !path.exists()).collect();

        let mut faults = self.faults.lock();
        match (&faults.unwritable, &error) {
            (None, Some(error)) => tracing::warn!("{error}"),
            (Some(_), None) => tracing::info!("the state directory can be written again"),
            _ => {}
        }
        faults.unwritable = error;
        faults.set_aside.retain(|path, _| !deleted.contains(path));
        drop(faults);

        self.write_pending();
    }

    fn try_writing(&self) -> Result<()> {
        if matches!(*self.lock.read(), DirectoryLock::Unavailable(_)) {
            *self.lock.write() = DirectoryLock::retry(self.path());
        }
        self.if_writable(|| {
            let made = self.subdirectories().iter().try_for_each(fs::create_dir_all);
            made.and_then(|()| files::try_writing(self.path()))
                .map_err(|error| anyhow!(describe(&error)))
        })
    }

    fn write_pending(&self) {
        self.pending.lock().retain(|name, PendingFile { bytes, mode }| {
            let written = self.write_with(name, |file| {
                file.set_permissions(Permissions::from_mode(*mode))?;
                file.write_all(bytes)
            });
            written.is_err()
        });
    }
}
