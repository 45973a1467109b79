//! Replaces files whole or not at all.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result};
use tempfile::NamedTempFile;

use crate::clock::unix_ms;

pub(crate) const TEMPORARY_PREFIX: &str = ".draft-";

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

/// Renames a damaged file, so that the server can go on without its `contents`.
pub fn set_aside(path: &Path, cause: &str, contents: &str) -> Result<()> {
    let new_path = path.with_extension(format!("damaged-{}", unix_ms()));
    fs::rename(path, &new_path).with_context(|| format!("cannot move {}", path.display()))?;
    tracing::warn!(
        moved_to = %new_path.display(),
        %cause,
        "{} is damaged, so its {contents} are not in force",
        path.display()
    );
    Ok(())
}

/// Writes and syncs a temporary file beside `path`.
pub(crate) fn write_temporary(
    path: &Path,
    fill: impl FnOnce(&mut File) -> io::Result<()>,
) -> io::Result<NamedTempFile> {
    let mut temporary = NamedTempFile::with_prefix_in(TEMPORARY_PREFIX, directory_of(path))?;
    fill(temporary.as_file_mut())?;
    temporary.as_file().sync_all()?;
    Ok(temporary)
}

pub(crate) fn rename_into_place(temporary: NamedTempFile, path: &Path) -> io::Result<()> {
    temporary.persist(path)?;
    File::open(directory_of(path))?.sync_all()
}

pub(crate) fn directory_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}
