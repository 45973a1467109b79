//! The directory that the server writes to.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;
use windrose_policy::Digest;
use windrose_policy::limits::MAX_MODULE_BYTES;
use windrose_source::read_bytes;

use crate::faults::Faults;
use crate::lock::{DirectoryLock, describe};
use crate::upkeep::PendingFile;
use crate::{ReadError, Stored, Transaction, files};

/// Holds the copies of secondary zones.
pub const ZONES_DIR: &str = "zones";
const MODULES_DIR: &str = "policies";

const MAX_FILE_BYTES: usize = 1 << 30;

/// The state directory. Every file in it is replaced whole or not at all.
///
/// A server starts without what it cannot read or write here, and reports that in
/// [`Self::faults`]. The exception is the new process of an upgrade, which fails rather than lose
/// what the old one has in force.
pub struct StateDir {
    path: PathBuf,
    pub(crate) lock: RwLock<DirectoryLock>,
    is_inherited: bool,
    /// True while another process reads the directory in order to take over. Writers hold the
    /// lock shared.
    is_frozen: RwLock<bool>,
    pub(crate) faults: Mutex<Faults>,
    /// Held while they are written.
    pub(crate) pending: Mutex<BTreeMap<&'static str, PendingFile>>,
    /// The names of the tables that are being read in the background.
    pub(crate) being_read: watch::Sender<BTreeSet<&'static str>>,
}

impl StateDir {
    /// Creates and locks the directory, as far as the disk allows. In an upgrade, the lock is
    /// inherited instead. It fails if another server has the directory.
    pub fn open(path: &Path, inherited_lock: Option<File>) -> Result<Self> {
        let is_inherited = inherited_lock.is_some();
        let lock = match inherited_lock {
            Some(inherited) => DirectoryLock::inherit(path, inherited)?,
            None => DirectoryLock::take(path)?,
        };
        let is_ours_alone = !is_inherited && matches!(lock, DirectoryLock::Held(_));
        let state_dir = Self {
            path: path.into(),
            lock: lock.into(),
            is_inherited,
            is_frozen: false.into(),
            faults: Mutex::default(),
            pending: Mutex::default(),
            being_read: watch::Sender::default(),
        };

        if is_ours_alone {
            files::remove_temporaries(path);
            state_dir.subdirectories().iter().for_each(|path| files::remove_temporaries(path));
        }
        state_dir.inspect();
        Ok(state_dir)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Returns a handle that shares the lock on the directory, if it is held, for the next process.
    pub fn share_lock(&self) -> io::Result<Option<File>> {
        match &*self.lock.read() {
            DirectoryLock::Held(file) => file.try_clone().map(Some),
            DirectoryLock::Unavailable(_) => Ok(None),
        }
    }

    /// Waits for the writes under way and refuses further ones, or allows them again.
    pub fn set_frozen(&self, is_frozen: bool) {
        *self.is_frozen.write() = is_frozen;
    }

    /// Returns whether writes are refused, because another process is taking over or has done so.
    pub fn is_frozen(&self) -> bool {
        self.is_frozen.try_read().is_none_or(|is_frozen| *is_frozen)
    }

    /// Reads a file. One that is missing, damaged or unreadable gives the default.
    pub fn read<T: Stored>(&self) -> Result<T> {
        let decode = |_| match T::decode(&read_bytes(&self.path.join(T::FILE), MAX_FILE_BYTES)?) {
            // The old process still has the contents, so an upgrade fails and sets nothing aside.
            Err(ReadError::Damaged(cause)) if self.is_inherited => {
                Err(io::Error::other(format!("it is damaged ({cause})")).into())
            }
            decoded => decoded,
        };
        Ok(self.read_with(T::FILE, T::CONTENTS, decode)?.unwrap_or_default())
    }

    /// Reads a file of secrets that it is worse to replace than to be down without. Damage is an
    /// error. A caller that needs the secrets must also look at [`Self::read_error`].
    pub fn read_irreplaceable<T: Stored>(&self) -> Result<T> {
        let path = self.path.join(T::FILE);
        let bytes = read_bytes(&path, MAX_FILE_BYTES).map_err(ReadError::Io);
        match bytes.and_then(|bytes| T::decode(&bytes)) {
            Ok(content) => {
                files::make_private(&path);
                Ok(content)
            }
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
    /// going without its `contents`, so a damaged file is set aside, and one that cannot be read is
    /// left alone.
    pub fn read_with<T>(
        &self,
        name: &str,
        contents: &str,
        read: impl FnOnce(File) -> Result<T, ReadError>,
    ) -> Result<Option<T>> {
        let path = self.path.join(name);
        self.faults.lock().unreadable.remove(name);

        let cause = match files::open_regular(&path).map_err(ReadError::Io).and_then(read) {
            Ok(content) => return Ok(Some(content)),
            Err(ReadError::Io(error))
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                return Ok(None);
            }
            Err(ReadError::Io(error)) => describe(&error),
            Err(ReadError::Newer(version)) => format!(
                "it has format {version}, from a newer release; run that release, or move the file \
                 away"
            ),
            Err(ReadError::Damaged(cause)) => match self.set_aside(name, contents, &cause) {
                Ok(()) => return Ok(None),
                Err(error) => format!("it is damaged ({cause}); {error:#}"),
            },
        };
        self.do_without(name, contents, &cause).map(|()| None)
    }

    /// Renames a damaged file. That is among the faults until the operator deletes it.
    pub fn set_aside(&self, name: &str, contents: &str, cause: &str) -> Result<()> {
        let path = self.path.join(name);
        let new_path = files::set_aside(&path, cause, contents)?;
        let line = format!(
            "{} was damaged, so its {contents} are lost; delete {} once you have dealt with that",
            path.display(),
            new_path.display()
        );
        self.faults.lock().set_aside.insert(new_path, line);
        Ok(())
    }

    /// Says why the server goes without a file that may exist, if it does.
    pub fn read_error(&self, name: &str) -> Option<String> {
        self.faults.lock().unreadable.get(name).cloned()
    }

    /// Records that the server goes on without a file that it cannot use. That is an error in an
    /// upgrade.
    pub fn do_without(&self, name: &str, contents: &str, cause: &str) -> Result<()> {
        let path = self.path.join(name);
        let line = format!("cannot use the {contents} in {}: {cause}", path.display());
        self.faults.lock().unreadable.insert(name.into(), line.clone());
        ensure!(!self.is_inherited, line);

        tracing::warn!("{line}");
        Ok(())
    }

    /// Replaces a file. It is on disk when this returns, and as it was after an error.
    pub fn write<T: Stored>(&self, content: &T) -> Result<()> {
        let mut transaction = Transaction::default();
        self.stage(&mut transaction, content)?;
        self.commit(transaction)
    }

    /// Replaces a file with what `fill` writes. It is for files whose writers try again: a failure
    /// is among the faults until a write succeeds.
    pub fn write_with(
        &self,
        name: &str,
        fill: impl FnOnce(&mut File) -> io::Result<()>,
    ) -> Result<()> {
        self.require_replaceable(name)?;
        let path = self.path.join(name);
        let write = || Ok(files::rename_into_place(files::write_temporary(&path, fill)?, &path)?);
        let result =
            self.if_writable(write).with_context(|| format!("cannot write {}", path.display()));

        let unsaved = &mut self.faults.lock().unsaved;
        match &result {
            Ok(()) => unsaved.remove(name),
            Err(error) => unsaved.insert(name.into(), format!("{error:#}")),
        };
        result
    }

    /// Adds the next content of a file to a transaction.
    pub fn stage<T: Stored>(&self, transaction: &mut Transaction, content: &T) -> Result<()> {
        self.require_replaceable(T::FILE)?;
        transaction.stage(self.path.join(T::FILE), &content.encode()?).map(drop)
    }

    /// Puts all of a transaction's files in place, or none.
    pub fn commit(&self, transaction: Transaction) -> Result<()> {
        if transaction.is_empty() {
            return Ok(());
        }
        self.if_writable(|| transaction.commit())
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

    pub(crate) fn subdirectories(&self) -> [PathBuf; 2] {
        [MODULES_DIR, ZONES_DIR].map(|name| self.path.join(name))
    }

    /// Runs `write` if this process holds the lock, and no other is taking over.
    pub(crate) fn if_writable(&self, write: impl FnOnce() -> Result<()>) -> Result<()> {
        let is_frozen = self.is_frozen.read();
        ensure!(!*is_frozen, "the server is being upgraded");
        if let DirectoryLock::Unavailable(cause) = &*self.lock.read() {
            bail!("cannot lock {}: {cause}", self.path.display());
        }
        write()
    }

    /// Refuses to replace a file that could not be read, unless the operator has moved it away.
    fn require_replaceable(&self, name: &str) -> Result<()> {
        let Some(error) = self.read_error(name) else { return Ok(()) };
        let found = fs::symlink_metadata(self.path.join(name));
        ensure!(
            found.is_err_and(|error| error.kind() == ErrorKind::NotFound),
            "{error}; restart the server once the file can be read"
        );
        self.faults.lock().unreadable.remove(name);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{DrainTarget, Drains, TOKEN_FILE};

    const NEWER_FORMAT: &[u8] = b"\x81\xa7version\x63";

    #[test]
    fn a_second_server_cannot_open_the_directory() {
        let directory = tempfile::tempdir().unwrap();
        let first = StateDir::open(directory.path(), None).unwrap();

        let error = StateDir::open(directory.path(), None).err().unwrap();
        assert!(error.to_string().starts_with("another server is using"), "{error}");
        assert!(StateDir::open(directory.path(), first.share_lock().unwrap()).is_ok());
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

        assert!(state_dir.faults()[0].contains("its drains are lost"));
        let (set_aside, _) = state_dir.faults.lock().set_aside.clone().pop_first().unwrap();
        fs::remove_file(set_aside).unwrap();
        state_dir.inspect();
        assert!(state_dir.faults().is_empty());
    }

    #[test]
    fn a_file_that_cannot_be_read_is_done_without_and_never_replaced() {
        let obstacles: [fn(&Path); 3] = [
            |path| fs::write(path, NEWER_FORMAT).unwrap(),
            |path| fs::create_dir(path).unwrap(),
            |path| std::os::unix::fs::symlink(path, path).unwrap(),
        ];
        for make_obstacle in obstacles {
            let directory = tempfile::tempdir().unwrap();
            let path = directory.path().join(Drains::FILE);
            make_obstacle(&path);

            let state_dir = StateDir::open(directory.path(), None).unwrap();
            assert_eq!(state_dir.read::<Drains>().unwrap(), Drains::default());
            assert!(state_dir.faults()[0].starts_with("cannot use the drains in"));
            assert!(state_dir.write(&Drains::default()).is_err());

            fs::rename(&path, directory.path().join("elsewhere")).unwrap();
            state_dir.write(&Drains::default()).unwrap();
            assert!(state_dir.faults().is_empty());
        }
    }

    #[test]
    fn an_upgrade_fails_rather_than_go_without_a_file() {
        let directory = tempfile::tempdir().unwrap();
        let old = StateDir::open(directory.path(), None).unwrap();
        let path = directory.path().join(Drains::FILE);

        for (content, cause) in [(NEWER_FORMAT, "from a newer release"), (b"junk", "it is damaged")]
        {
            fs::write(&path, content).unwrap();
            let new = StateDir::open(directory.path(), old.share_lock().unwrap()).unwrap();
            let error = new.read::<Drains>().unwrap_err().to_string();
            assert!(error.contains(cause) && path.exists(), "{error}");
        }
    }

    #[test]
    fn a_directory_that_cannot_be_made_is_made_and_filled_later() {
        let parent = tempfile::tempdir().unwrap();
        let path = parent.path().join("obstacle/state");
        std::os::unix::fs::symlink("nowhere", path.parent().unwrap()).unwrap();

        let state_dir = StateDir::open(&path, None).unwrap();
        let token = state_dir.token().unwrap();
        assert!(state_dir.write(&Drains::default()).is_err());
        assert!(state_dir.faults()[0].contains("cannot be written"));

        fs::create_dir(parent.path().join("nowhere")).unwrap();
        state_dir.inspect();
        assert!(state_dir.faults().is_empty());
        assert_eq!(fs::read_to_string(path.join(TOKEN_FILE)).unwrap().trim(), token);
    }

    #[test]
    fn state_that_appears_after_the_start_is_not_replaced() {
        let parent = tempfile::tempdir().unwrap();
        let [path, volume] = ["state", "volume"].map(|name| parent.path().join(name));
        std::os::unix::fs::symlink(&volume, &path).unwrap();
        let state_dir = StateDir::open(&path, None).unwrap();
        state_dir.token().unwrap();

        let stored_token = StateDir::open(&volume, None).unwrap().token().unwrap();
        state_dir.inspect();
        assert!(state_dir.write(&Drains::default()).is_err());
        assert!(state_dir.faults()[0].ends_with("restart the server"));
        assert_eq!(fs::read_to_string(path.join(TOKEN_FILE)).unwrap().trim(), stored_token);
    }
}
