//! Replaces files whole or not at all.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::NamedTempFile;
use windrose_simulated::{DiskOperation, before_disk_operation};

use crate::clock::unix_ms;

pub(crate) const TEMPORARY_PREFIX: &str = ".draft-";
/// A trial write is large enough to need new blocks on any file system.
const TRIAL_WRITE_BYTES: usize = 16 << 10;

/// Replaces a file. It is readable by its owner alone, and on disk when this returns.
pub fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    write_temporary(path, |file| file.write_all(bytes))
        .and_then(|temporary| rename_into_place(temporary, path))
        .with_context(|| format!("cannot write {}", path.display()))
}

/// Removes the temporary files that a crash has left in a directory.
pub fn remove_temporaries(directory: &Path) {
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        if entry.file_name().to_string_lossy().starts_with(TEMPORARY_PREFIX) {
            let _ = fs::remove_file(entry.path());
        }
    }
}

/// Renames a damaged file, so that the server can go on without its `contents`. Returns the
/// new path.
pub fn set_aside(path: &Path, cause: &str, contents: &str) -> Result<PathBuf> {
    let new_path = path.with_extension(format!("damaged-{}", unix_ms()));
    fs::rename(path, &new_path).with_context(|| format!("cannot move {}", path.display()))?;
    tracing::warn!(
        moved_to = %new_path.display(),
        %cause,
        "{} is damaged, so its {contents} are not in force",
        path.display()
    );
    Ok(new_path)
}

/// Opens a file for reading. Opening anything else, such as a FIFO, might never return.
pub(crate) fn open_regular(path: &Path) -> io::Result<File> {
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    File::open(path)
}

/// Takes other users' access to a secret away, if the disk allows.
pub(crate) fn make_private(path: &Path) {
    if !fs::metadata(path).is_ok_and(|file| file.permissions().mode() & 0o077 != 0) {
        return;
    }
    let file = path.display();
    match fs::set_permissions(path, Permissions::from_mode(0o600)) {
        Ok(()) => tracing::warn!(%file, "others could read a secret; it is now private"),
        Err(error) => tracing::warn!(%file, %error, "others can read a secret; make it private"),
    }
}

/// Writes a file that has no name, to learn whether a directory takes new files.
pub(crate) fn try_writing(directory: &Path) -> io::Result<()> {
    before_disk_operation(DiskOperation::Write, directory)?;
    tempfile::tempfile_in(directory)?.write_all(&[1; TRIAL_WRITE_BYTES])
}

/// Writes and syncs a temporary file beside `path`.
pub(crate) fn write_temporary(
    path: &Path,
    fill: impl FnOnce(&mut File) -> io::Result<()>,
) -> io::Result<NamedTempFile> {
    before_disk_operation(DiskOperation::Write, path)?;
    let mut temporary = NamedTempFile::with_prefix_in(TEMPORARY_PREFIX, directory_of(path))?;
    fill(temporary.as_file_mut())?;
    temporary.as_file().sync_all()?;
    Ok(temporary)
}

pub(crate) fn rename_into_place(temporary: NamedTempFile, path: &Path) -> io::Result<()> {
    change_durably(path, || Ok(temporary.persist(path).map(drop)?))
}

/// Runs `change`, which renames a file to `path` or removes it, and syncs the directory.
pub(crate) fn change_durably(
    path: &Path,
    change: impl FnOnce() -> io::Result<()>,
) -> io::Result<()> {
    // It is opened first, so that a lack of descriptors leaves the file as it was.
    let directory = File::open(directory_of(path))?;
    before_disk_operation(DiskOperation::Rename, path)?;
    change()?;
    before_disk_operation(DiskOperation::SyncDirectory, directory_of(path))?;
    directory.sync_all()
}

pub(crate) fn directory_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}
