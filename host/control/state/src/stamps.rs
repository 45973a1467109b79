//! Tells whether files have changed since they were read, without reading them.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// How far a file's time may lag behind the clock: a kernel tick, or on a file system that keeps
/// whole seconds, two of those.
const FINE_RESOLUTION: Duration = Duration::from_millis(20);
const COARSE_RESOLUTION: Duration = Duration::from_secs(2);

/// The identity, size and times of some files, as they were when the files were read.
#[derive(Clone, Debug, Default)]
pub struct FileStamps {
    /// A file that did not exist has no stamp.
    files: Vec<(PathBuf, Option<Stamp>)>,
    /// Whether a file could have changed again without getting another stamp.
    is_ambiguous: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Stamp {
    device: u64,
    inode: u64,
    size: u64,
    modified: (i64, i64),
    changed: (i64, i64),
    is_regular: bool,
}

impl FileStamps {
    /// Stamps files that the caller began to read at `read_started`, and has finished reading.
    pub fn new(read_started: SystemTime, paths: impl IntoIterator<Item = PathBuf>) -> Self {
        let stamp = |path: PathBuf| {
            let stamp = Stamp::of(&path);
            (path, stamp)
        };
        let files: Vec<_> = paths.into_iter().map(stamp).collect();
        let is_ambiguous = files.iter().any(|(path, stamp)| {
            let may_have_changed =
                |stamp: Stamp| !stamp.is_regular || stamp.may_have_changed_after(read_started);
            stamp.is_some_and(may_have_changed) || may_have_moved_after(path, read_started)
        });
        Self { files, is_ambiguous }
    }

    /// Returns whether reading the files again is sure to give what it gave before.
    pub fn are_current(&self) -> bool {
        !self.is_ambiguous && self.first_changed().is_none()
    }

    /// Returns a file that is known to have changed.
    pub fn first_changed(&self) -> Option<&Path> {
        let changed = self.files.iter().find(|(path, stamp)| Stamp::of(path) != *stamp);
        changed.map(|(path, _)| &**path)
    }

    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.files.iter().map(|(path, _)| &**path)
    }
}

/// Returns whether a path may have led to another file when that was read, because a symbolic link
/// on it has been replaced since, or a directory has been renamed into place.
fn may_have_moved_after(path: &Path, time: SystemTime) -> bool {
    let mut components = path.ancestors().filter_map(|component| component.symlink_metadata().ok());
    components.any(|metadata| {
        // Adding a file to a directory sets both its times. Renaming it sets only the ctime.
        let stamp = Stamp::new(&metadata);
        let is_renamed_directory = metadata.is_dir() && stamp.changed != stamp.modified;
        (metadata.is_symlink() || is_renamed_directory) && stamp.may_have_changed_after(time)
    })
}

impl Stamp {
    fn of(path: &Path) -> Option<Self> {
        path.metadata().ok().as_ref().map(Self::new)
    }

    fn new(metadata: &Metadata) -> Self {
        Self {
            device: metadata.dev(),
            inode: metadata.ino(),
            size: metadata.len(),
            modified: (metadata.mtime(), metadata.mtime_nsec()),
            changed: (metadata.ctime(), metadata.ctime_nsec()),
            is_regular: metadata.is_file(),
        }
    }

    /// Returns whether its ctime is after `time`, or too close to it to tell.
    fn may_have_changed_after(&self, time: SystemTime) -> bool {
        let (seconds, nanoseconds) = self.changed;
        let resolution = if nanoseconds == 0 { COARSE_RESOLUTION } else { FINE_RESOLUTION };
        let changed = Duration::from_secs(seconds.max(0) as u64)
            .saturating_add(Duration::from_nanos(nanoseconds.max(0) as u64));
        let since_epoch = time.duration_since(UNIX_EPOCH).unwrap_or_default();
        changed.saturating_add(resolution) >= since_epoch
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn an_edit_that_keeps_the_size_and_the_mtime_is_seen() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("zone");
        fs::write(&path, "192.0.2.1").unwrap();
        let modified = path.metadata().unwrap().modified().unwrap();
        let stamps = loop {
            let stamps = FileStamps::new(SystemTime::now(), [path.clone()]);
            if stamps.are_current() {
                break stamps;
            }
            assert!(modified.elapsed().unwrap() < Duration::from_secs(20));
            std::thread::sleep(FINE_RESOLUTION);
        };

        fs::write(&path, "192.0.2.2").unwrap();
        fs::File::open(&path).unwrap().set_modified(modified).unwrap();
        assert_eq!(stamps.first_changed(), Some(&*path));
    }

    #[test]
    fn a_file_that_was_written_during_the_read_is_read_again() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("zone");
        let read_started = SystemTime::now();
        fs::write(&path, "").unwrap();

        let stamps = FileStamps::new(read_started, [path]);
        assert_eq!(stamps.first_changed(), None);
        assert!(!stamps.are_current());
    }

    #[test]
    fn a_link_that_was_replaced_during_the_read_makes_it_read_again() {
        let directory = tempfile::tempdir().unwrap();
        let release = directory.path().join("release-2");
        fs::create_dir(&release).unwrap();
        fs::write(release.join("zone"), "").unwrap();
        std::thread::sleep(3 * FINE_RESOLUTION);

        let read_started = SystemTime::now();
        let link = directory.path().join("current");
        std::os::unix::fs::symlink(&release, &link).unwrap();
        assert!(!FileStamps::new(read_started, [link.join("zone")]).are_current());
    }

    #[test]
    fn a_file_that_appears_is_a_change() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("copy");
        let stamps = FileStamps::new(SystemTime::now(), [path.clone()]);
        assert!(stamps.are_current());

        fs::write(&path, "").unwrap();
        assert!(!stamps.are_current());
    }
}
