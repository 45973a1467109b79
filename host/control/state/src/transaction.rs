//! Replaces several state files together.

use std::fs;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::{Builder, NamedTempFile, TempPath};

use crate::files::{
    TEMPORARY_PREFIX, change_durably, directory_of, rename_into_place, write_temporary,
};

/// Files that have been written under temporary names. Dropping it removes them.
///
/// [`StateDir::commit`](crate::StateDir::commit) renames them in the order in which they were
/// staged, so stage a file before any that refers to it. A crash between two renames then leaves
/// only a file that nothing uses.
#[derive(Default)]
pub struct Transaction {
    staged: Vec<(NamedTempFile, PathBuf)>,
    obsolete: Vec<PathBuf>,
}

impl Transaction {
    /// Writes the next content of `path`, and returns where that can be read until the commit.
    pub fn stage(&mut self, path: PathBuf, bytes: &[u8]) -> Result<PathBuf> {
        let temporary = write_temporary(&path, |file| file.write_all(bytes))
            .with_context(|| format!("cannot write {}", path.display()))?;
        let staged_path = temporary.path().to_owned();
        self.staged.push((temporary, path));
        Ok(staged_path)
    }

    /// Has a file removed after the commit. If that fails, the file only costs its space.
    pub fn remove_afterwards(&mut self, path: PathBuf) {
        self.obsolete.push(path);
    }

    /// Adds the steps of another transaction after its own.
    pub fn append(&mut self, other: Self) {
        self.staged.extend(other.staged);
        self.obsolete.extend(other.obsolete);
    }

    pub fn is_empty(&self) -> bool {
        self.staged.is_empty() && self.obsolete.is_empty()
    }

    /// Renames every file into place. If one fails, the earlier ones are put back.
    pub(crate) fn commit(self) -> Result<()> {
        let mut replaced = Vec::new();
        for (temporary, path) in self.staged {
            let result = back_up(&path).and_then(|backup| {
                replaced.push((path.clone(), backup));
                rename_into_place(temporary, &path)
            });
            if let Err(error) = result {
                replaced.into_iter().rev().for_each(|(path, backup)| restore(&path, backup));
                return Err(error).with_context(|| format!("cannot write {}", path.display()));
            }
        }

        for path in self.obsolete {
            let _ = fs::remove_file(path);
        }
        Ok(())
    }
}

/// Keeps a file's present content under a temporary name. Returns none if there is no such file.
fn back_up(path: &Path) -> io::Result<Option<TempPath>> {
    // Some file systems have no hard links.
    let link_or_copy = |backup: &Path| match fs::hard_link(path, backup) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => fs::copy(path, backup).map(drop),
        linked => linked,
    };
    match Builder::new().prefix(TEMPORARY_PREFIX).make_in(directory_of(path), link_or_copy) {
        Ok(backup) => Ok(Some(backup.into_temp_path())),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}

fn restore(path: &Path, backup: Option<TempPath>) {
    let restored = change_durably(path, || match &backup {
        Some(backup) => fs::rename(backup, path),
        None => fs::remove_file(path),
    });
    if let Some(error) = restored.err().filter(|error| error.kind() != ErrorKind::NotFound) {
        tracing::error!(file = %path.display(), %error, "cannot undo the write of a refused change");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listing(directory: &Path) -> Vec<String> {
        let describe = |entry: io::Result<fs::DirEntry>| {
            let entry = entry.unwrap();
            let content = fs::read_to_string(entry.path()).unwrap_or_default();
            format!("{}={content}", entry.file_name().display())
        };
        let mut files: Vec<_> = fs::read_dir(directory).unwrap().map(describe).collect();
        files.sort();
        files
    }

    fn stage_three_files(directory: &Path) -> Transaction {
        fs::write(directory.join("a"), "old").unwrap();
        fs::write(directory.join("obsolete"), "old").unwrap();
        let mut transaction = Transaction::default();
        for name in ["a", "b", "c"] {
            transaction.stage(directory.join(name), b"new").unwrap();
        }
        transaction.remove_afterwards(directory.join("obsolete"));
        transaction
    }

    #[test]
    fn a_commit_replaces_every_file() {
        let directory = tempfile::tempdir().unwrap();
        stage_three_files(directory.path()).commit().unwrap();
        assert_eq!(listing(directory.path()), ["a=new", "b=new", "c=new"]);
    }

    #[test]
    fn a_dropped_transaction_leaves_nothing() {
        let directory = tempfile::tempdir().unwrap();
        drop(stage_three_files(directory.path()));
        assert_eq!(listing(directory.path()), ["a=old", "obsolete=old"]);
    }

    #[test]
    fn a_failure_at_the_last_file_puts_the_others_back() {
        let directory = tempfile::tempdir().unwrap();
        let transaction = stage_three_files(directory.path());
        fs::create_dir(directory.path().join("c")).unwrap();

        assert!(transaction.commit().is_err());
        assert_eq!(listing(directory.path()), ["a=old", "c=", "obsolete=old"]);
    }
}
