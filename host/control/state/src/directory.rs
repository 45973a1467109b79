//! The directory that the server writes to.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::net::SocketAddr;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use data_encoding::HEXLOWER;
use parking_lot::RwLock;
use windrose_policy::Digest;
use windrose_policy::limits::MAX_MODULE_BYTES;
use windrose_source::{read_bytes, read_text};

use crate::{ReadError, Stored, Transaction, files};

pub const TOKEN_FILE: &str = "admin.token";
/// Has two lines: the address of the running server's admin API, and the path of its configuration.
pub const ADMIN_ADDRESS_FILE: &str = "admin.address";
/// Holds the copies of secondary zones.
pub const ZONES_DIR: &str = "zones";
const MODULES_DIR: &str = "policies";

const MAX_FILE_BYTES: usize = 1 << 30;
const MIN_TOKEN_LEN: usize = 16;

/// The state directory. Every file in it is replaced whole or not at all.
pub struct StateDir {
    path: PathBuf,
    /// Locked for as long as the process lives.
    lock_file: File,
    /// True while another process reads the directory in order to take over. Writers hold the
    /// lock shared.
    is_frozen: RwLock<bool>,
}

impl StateDir {
    /// Creates and locks the directory. In an upgrade, the lock is inherited instead.
    pub fn open(path: &Path, inherited_lock: Option<File>) -> Result<Self> {
        let directories = [path.into(), path.join(MODULES_DIR), path.join(ZONES_DIR)];
        let lock_file = directories
            .iter()
            .try_for_each(fs::create_dir_all)
            .and_then(|()| File::create(path.join("lock")))
            .map_err(|error| unusable(path, error))?;
        let with_lock = |lock_file| Self { path: path.into(), lock_file, is_frozen: false.into() };
        let path = path.display();

        if let Some(inherited) = inherited_lock {
            let identity = |file: &File| file.metadata().map(|file| (file.dev(), file.ino()));
            ensure!(
                identity(&inherited)? == identity(&lock_file)?,
                "the running server has another state directory than {path}; put `state_dir` back, \
                 or restart it"
            );
            return Ok(with_lock(inherited));
        }

        match lock_file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => bail!(
                "another server is using the state directory {path}; give each its own `state_dir`"
            ),
            Err(TryLockError::Error(error)) => bail!("cannot lock {path}: {error}"),
        }
        for directory in &directories {
            files::remove_temporaries(directory);
        }
        Ok(with_lock(lock_file))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Returns a handle that shares the lock on the directory, for the next process.
    pub fn share_lock(&self) -> io::Result<File> {
        self.lock_file.try_clone()
    }

    /// Waits for the writes under way and refuses further ones, or allows them again.
    pub fn set_frozen(&self, is_frozen: bool) {
        *self.is_frozen.write() = is_frozen;
    }

    /// Returns whether writes are refused, because another process is taking over or has done so.
    pub fn is_frozen(&self) -> bool {
        self.is_frozen.try_read().is_none_or(|is_frozen| *is_frozen)
    }

    /// Returns the admin token, which is made at the first start.
    pub fn token(&self) -> Result<String> {
        let path = self.path.join(TOKEN_FILE);
        let text = match read_text(&path, 1 << 20) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let token = new_secret()?;
                files::write(&path, format!("{token}\n").as_bytes())?;
                return Ok(token);
            }
            text => text.map_err(|error| unusable(&path, error))?,
        };

        let token = String::from_utf8_lossy(&text).trim().to_owned();
        ensure!(
            token.len() >= MIN_TOKEN_LEN && token.bytes().all(|byte| byte.is_ascii_graphic()),
            "the token in {} is not {MIN_TOKEN_LEN} or more visible ASCII characters; delete it to \
             get a new one",
            path.display()
        );
        make_private(&path)?;
        Ok(token)
    }

    /// Reads a file. One that is missing or damaged gives the default.
    pub fn read<T: Stored>(&self) -> Result<T> {
        let decode = |_| T::decode(&read_bytes(&self.path.join(T::FILE), MAX_FILE_BYTES)?);
        Ok(self.read_with(T::FILE, T::CONTENTS, decode)?.unwrap_or_default())
    }

    /// Reads a file of secrets that it is worse to replace than to be down without. Damage is an
    /// error.
    pub fn read_irreplaceable<T: Stored>(&self) -> Result<T> {
        let path = self.path.join(T::FILE);
        let bytes = read_bytes(&path, MAX_FILE_BYTES).map_err(ReadError::Io);
        match bytes.and_then(|bytes| T::decode(&bytes)) {
            Ok(content) => make_private(&path).map(|()| content),
            Err(ReadError::Damaged(cause)) => bail!(
                "{} is damaged ({cause}); restore it from a backup, or move it away to do without \
                 its {}",
                path.display(),
                T::CONTENTS
            ),
            Err(ReadError::Io(_) | ReadError::Newer(_)) => self.read(),
        }
    }

    /// Reads a file with `read`, and returns none if it is missing. Being down is worse than
    /// forgetting its `contents`, so a damaged file is set aside.
    pub fn read_with<T>(
        &self,
        name: &str,
        contents: &str,
        read: impl FnOnce(File) -> Result<T, ReadError>,
    ) -> Result<Option<T>> {
        let path = self.path.join(name);
        match File::open(&path).map_err(ReadError::Io).and_then(read) {
            Ok(content) => Ok(Some(content)),
            Err(ReadError::Io(error)) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(ReadError::Io(error)) => Err(unusable(&path, error)),
            Err(ReadError::Newer(version)) => bail!(
                "{} has format {version}, from a newer release; run that release, or move the file \
                 away to forget its {contents}",
                path.display()
            ),
            Err(ReadError::Damaged(cause)) => {
                files::set_aside(&path, &cause, contents).map(|()| None)
            }
        }
    }

    /// Replaces a file. It is on disk when this returns.
    pub fn write<T: Stored>(&self, content: &T) -> Result<()> {
        let bytes = content.encode()?;
        self.write_with(T::FILE, |file| file.write_all(&bytes))
    }

    /// Replaces a file with what `fill` writes.
    pub fn write_with(
        &self,
        name: &str,
        fill: impl FnOnce(&mut File) -> io::Result<()>,
    ) -> Result<()> {
        let path = self.path.join(name);
        self.unless_frozen(|| {
            Ok(files::rename_into_place(files::write_temporary(&path, fill)?, &path)?)
        })
        .with_context(|| format!("cannot write {}", path.display()))
    }

    /// Adds the next content of a file to a transaction.
    pub fn stage<T: Stored>(&self, transaction: &mut Transaction, content: &T) -> Result<()> {
        transaction.stage(self.path.join(T::FILE), &content.encode()?).map(drop)
    }

    /// Puts all of a transaction's files in place, or none.
    pub fn commit(&self, transaction: Transaction) -> Result<()> {
        if transaction.is_empty() {
            return Ok(());
        }
        self.unless_frozen(|| transaction.commit())
    }

    /// Returns where the policy module with this digest is kept.
    pub fn module_path(&self, digest: Digest) -> PathBuf {
        self.path.join(MODULES_DIR).join(format!("{digest}.wasm"))
    }

    pub fn has_module(&self, digest: Digest) -> bool {
        self.module_path(digest).exists()
    }

    /// Reads a stored policy module, and verifies its digest.
    pub fn read_module(&self, digest: Digest) -> Result<Vec<u8>, String> {
        let path = self.module_path(digest);
        match read_bytes(&path, MAX_MODULE_BYTES) {
            Ok(wasm) if Digest::of(&wasm) == digest => Ok(wasm),
            Ok(_) => Err(format!("{} is damaged", path.display())),
            Err(error) => Err(format!("cannot read {}: {error}", path.display())),
        }
    }

    /// Tells the commands where the admin API is.
    pub fn write_admin_address(&self, address: SocketAddr, config: &Path) -> Result<()> {
        let config = config.canonicalize().unwrap_or_default();
        let path = self.path.join(ADMIN_ADDRESS_FILE);
        files::write(&path, format!("{address}\n{}\n", config.display()).as_bytes())?;
        Ok(fs::set_permissions(path, Permissions::from_mode(0o644))?)
    }

    pub fn remove_admin_address(&self) {
        let _ = fs::remove_file(self.path.join(ADMIN_ADDRESS_FILE));
    }

    fn unless_frozen(&self, write: impl FnOnce() -> Result<()>) -> Result<()> {
        let is_frozen = self.is_frozen.read();
        ensure!(!*is_frozen, "the server is being upgraded");
        write()
    }
}

/// Returns 256 random bits in hexadecimal.
pub fn new_secret() -> Result<String> {
    let mut secret = [0; 32];
    getrandom::fill(&mut secret).map_err(|error| anyhow!("no randomness: {error}"))?;
    Ok(HEXLOWER.encode(&secret))
}

fn unusable(path: &Path, error: io::Error) -> anyhow::Error {
    let fix = if error.kind() == ErrorKind::PermissionDenied {
        "make the server's user the owner of the state directory and all in it"
    } else {
        "repair the state directory, or change `state_dir`"
    };
    anyhow!("cannot use {}: {error}; {fix}", path.display())
}

fn make_private(path: &Path) -> Result<()> {
    if fs::metadata(path)?.permissions().mode() & 0o077 != 0 {
        fs::set_permissions(path, Permissions::from_mode(0o600))
            .map_err(|error| unusable(path, error))?;
        tracing::warn!(file = %path.display(), "others could read a secret; it is now private");
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{DrainTarget, Drains};

    #[test]
    fn a_second_server_cannot_open_the_directory() {
        let directory = tempfile::tempdir().unwrap();
        let first = StateDir::open(directory.path(), None).unwrap();

        let error = StateDir::open(directory.path(), None).err().unwrap();
        assert!(error.to_string().starts_with("another server is using"), "{error}");
        assert!(StateDir::open(directory.path(), Some(first.share_lock().unwrap())).is_ok());
    }

    #[test]
    fn a_frozen_directory_does_not_change() {
        let directory = tempfile::tempdir().unwrap();
        let state_dir = StateDir::open(directory.path(), None).unwrap();
        let mut drains = Drains::default();
        drains.set(&DrainTarget::site("fra"), true);

        state_dir.set_frozen(true);
        assert!(state_dir.write(&drains).is_err());
        assert_eq!(state_dir.read::<Drains>().unwrap(), Drains::default());

        state_dir.set_frozen(false);
        state_dir.write(&drains).unwrap();
        assert_eq!(state_dir.read::<Drains>().unwrap(), drains);
    }

    #[test]
    fn a_damaged_file_is_set_aside_unless_it_is_irreplaceable() {
        let directory = tempfile::tempdir().unwrap();
        let state_dir = StateDir::open(directory.path(), None).unwrap();
        let path = directory.path().join(Drains::FILE);
        fs::write(&path, "junk").unwrap();

        assert!(state_dir.read_irreplaceable::<Drains>().is_err());
        assert!(path.exists());
        assert_eq!(state_dir.read::<Drains>().unwrap(), Drains::default());
        assert!(!path.exists());
    }
}
