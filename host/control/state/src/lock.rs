//! The lock that keeps a second server out of the state directory.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Result, bail, ensure};

const LOCK_FILE: &str = "lock";

/// The outcome of trying to lock a state directory that no other server holds.
pub(crate) enum DirectoryLock {
    /// It is locked for as long as the file is open.
    Held(File),
    /// The lock file cannot be made or opened, for this reason. Nothing may be written.
    Unavailable(String),
}

impl DirectoryLock {
    /// Creates and locks the directory. It fails only if another server holds the lock.
    pub(crate) fn take(directory: &Path) -> Result<Self> {
        let locked = open(directory).map_err(TryLockError::Error).and_then(|file| {
            file.try_lock()?;
            Ok(file)
        });
        match locked {
            Ok(file) => Ok(Self::Held(file)),
            Err(TryLockError::WouldBlock) => bail!(
                "another server is using the state directory {}; give each its own `state_dir`",
                directory.display()
            ),
            Err(TryLockError::Error(error)) => Ok(Self::Unavailable(describe(&error))),
        }
    }

    /// Takes over the lock of the process that is being upgraded.
    pub(crate) fn inherit(directory: &Path, inherited: File) -> Result<Self> {
        let identity = |file: fs::Metadata| (file.dev(), file.ino());
        let expected = fs::metadata(directory.join(LOCK_FILE)).map(identity).ok();
        ensure!(
            Some(identity(inherited.metadata()?)) == expected,
            "the running server has another state directory than {}; put `state_dir` back, or \
             restart it",
            directory.display()
        );
        Ok(Self::Held(inherited))
    }

    /// Tries again to take a lock that was unavailable at the start.
    ///
    /// If a lock file has appeared, so has a server's state, for example on a volume that was
    /// mounted late. This process has not read that state, and must not replace it.
    pub(crate) fn retry(directory: &Path) -> Self {
        if directory.join(LOCK_FILE).exists() {
            return Self::Unavailable(
                "it could not be used at the start; repair it, and restart the server".into(),
            );
        }
        Self::take(directory).unwrap_or_else(|error| Self::Unavailable(error.to_string()))
    }
}

/// Returns an error's text, with the usual remedy if it is about permissions.
pub(crate) fn describe(error: &io::Error) -> String {
    if error.kind() == io::ErrorKind::PermissionDenied {
        format!("{error}; make the server's user the owner of the state directory and all in it")
    } else {
        error.to_string()
    }
}

/// Opens the lock file. On a read-only disk, one that is there already will do.
fn open(directory: &Path) -> io::Result<File> {
    let path = directory.join(LOCK_FILE);
    if fs::metadata(&path).is_ok_and(|found| !found.is_file()) {
        return Err(io::Error::other(format!("{} is not a regular file", path.display())));
    }

    fs::create_dir_all(directory)?;
    File::create(&path).or_else(|error| File::open(&path).map_err(|_| error))
}
