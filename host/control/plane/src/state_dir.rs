//! The folder that the server writes to. Every file in it is replaced whole or not at all.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::net::SocketAddr;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use anyhow::{Context, Result, bail};
use data_encoding::HEXLOWER;
use tempfile::NamedTempFile;
use windrose_policy::{Digest, Module, limits::MODULE_BYTES};
use windrose_source::{read_bytes, read_text};

use crate::stored::{Stored, Unreadable};

pub const TOKEN_FILE: &str = "admin.token";
/// Two lines: where the running server's admin API is, and the path of its configuration.
pub const ADMIN_ADDRESS_FILE: &str = "admin.address";
const SAVED_BYTES: usize = 1 << 30;
const MODULES: &str = "policies";
pub(crate) const ZONES: &str = "zones";
const DRAFT: &str = ".draft-";
const SHORTEST_TOKEN: usize = 16;

pub(crate) struct StateDir {
    path: PathBuf,
    /// Locked for as long as the process lives.
    pub(crate) lock: File,
}

impl StateDir {
    /// `inherited` is the lock of a process that this one takes over from.
    pub(crate) fn open(path: &Path, inherited: Option<File>) -> Result<Self> {
        let (folders, shown) =
            ([path.into(), path.join(MODULES), path.join(ZONES)], path.display());
        let lock = folders
            .iter()
            .try_for_each(fs::create_dir_all)
            .and_then(|()| File::create(path.join("lock")));
        let lock = lock.map_err(|error| unusable(path, error))?;
        if let Some(inherited) = inherited {
            let identity = |file: &File| file.metadata().map(|it| (it.dev(), it.ino()));
            if identity(&inherited)? != identity(&lock)? {
                bail!(
                    "the running server has another state folder than {shown}; put `state_dir` back, or restart it"
                );
            }
            return Ok(Self { path: path.into(), lock: inherited });
        }
        match lock.try_lock() {
            Ok(()) => {
                folders.iter().for_each(|it| remove_drafts(it));
                Ok(Self { path: path.into(), lock })
            }
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "another server is using the state folder {shown}; give each its own `state_dir`"
                )
            }
            Err(TryLockError::Error(error)) => Err(error).context(format!("cannot lock {shown}")),
        }
    }

    /// Makes the token on the first start.
    pub(crate) fn token(&self) -> Result<String> {
        let path = self.path.join(TOKEN_FILE);
        let text = match read_text(&path, 1 << 20) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let token = new_secret()?;
                write(&path, format!("{token}\n").as_bytes())?;
                return Ok(token);
            }
            text => text.map_err(|error| unusable(&path, error))?,
        };
        let token = String::from_utf8_lossy(&text).trim().to_owned();
        if token.len() < SHORTEST_TOKEN || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            bail!(
                "the token in {} is not {SHORTEST_TOKEN} or more visible ASCII characters; delete it to get a new one",
                path.display()
            );
        }
        keep_private(&path).map(|()| token)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// For what is worse to replace than to be down without.
    pub(crate) fn read_vital<T: Stored>(&self) -> Result<T> {
        let path = self.path.join(T::FILE);
        let read =
            read_bytes(&path, SAVED_BYTES).map_err(Unreadable::Io).and_then(|it| T::decode(&it));
        match read {
            Ok(content) => keep_private(&path).map(|()| content),
            Err(Unreadable::Damaged(cause)) => bail!(
                "{} is damaged ({cause}); restore it from a backup, or move it away to do without its {}",
                path.display(),
                T::HOLDS
            ),
            Err(_) => self.read(),
        }
    }

    pub(crate) fn read<T: Stored>(&self) -> Result<T> {
        let read = |_| T::decode(&read_bytes(&self.path.join(T::FILE), SAVED_BYTES)?);
        Ok(self.read_with(T::FILE, T::HOLDS, read)?.unwrap_or_default())
    }

    /// None if there is no such file. Being down is worse than forgetting what it `holds`, so a
    /// damaged one is set aside.
    pub(crate) fn read_with<T>(
        &self,
        name: &str,
        holds: &str,
        read: impl FnOnce(File) -> Result<T, Unreadable>,
    ) -> Result<Option<T>> {
        let path = self.path.join(name);
        match File::open(&path).map_err(Unreadable::Io).and_then(read) {
            Ok(content) => Ok(Some(content)),
            Err(Unreadable::Io(error)) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(Unreadable::Io(error)) => Err(unusable(&path, error)),
            Err(Unreadable::Newer(version)) => bail!(
                "{} has format {version}, from a newer release; run that release, or move the \
                 file away to forget its {}",
                path.display(),
                holds
            ),
            Err(Unreadable::Damaged(cause)) => set_aside(&path, &cause, holds).map(|()| None),
        }
    }

    pub(crate) fn write<T: Stored>(&self, content: &T) -> Result<()> {
        write(&self.path.join(T::FILE), &content.encode()?)
    }

    pub(crate) fn write_with(
        &self,
        name: &str,
        fill: impl FnOnce(&mut File) -> io::Result<()>,
    ) -> Result<()> {
        write_with(&self.path.join(name), fill)
    }

    pub(crate) fn has_module(&self, digest: Digest) -> bool {
        self.module_path(digest).exists()
    }

    /// Does nothing if a sound copy is there.
    pub(crate) fn write_module(&self, module: &Module) -> Result<()> {
        self.read_module(module.digest())
            .map(drop)
            .or_else(|_| self.write_wasm(module.digest(), module.wasm()))
    }

    pub(crate) fn write_wasm(&self, digest: Digest, wasm: &[u8]) -> Result<()> {
        write(&self.module_path(digest), wasm)
    }

    /// One that stays behind costs only its space.
    pub(crate) fn remove_module(&self, digest: Digest) {
        drop(fs::remove_file(self.module_path(digest)));
    }

    pub(crate) fn read_module(&self, digest: Digest) -> Result<Vec<u8>, String> {
        let path = self.module_path(digest);
        match read_bytes(&path, MODULE_BYTES) {
            Ok(wasm) if Digest::of(&wasm) == digest => Ok(wasm),
            Ok(_) => Err(format!("{} is damaged", path.display())),
            Err(error) => Err(format!("cannot read {}: {error}", path.display())),
        }
    }

    pub(crate) fn write_admin_address(&self, address: SocketAddr, config: &Path) -> Result<()> {
        let config = config.canonicalize().unwrap_or_default();
        let path = self.path.join(ADMIN_ADDRESS_FILE);
        write(&path, format!("{address}\n{}\n", config.display()).as_bytes())?;
        Ok(fs::set_permissions(path, Permissions::from_mode(0o644))?)
    }

    pub(crate) fn remove_admin_address(&self) {
        drop(fs::remove_file(self.path.join(ADMIN_ADDRESS_FILE)));
    }

    fn module_path(&self, digest: Digest) -> PathBuf {
        self.path.join(MODULES).join(format!("{digest}.wasm"))
    }
}

/// 256 random bits, in hexadecimal.
pub(crate) fn new_secret() -> Result<String> {
    let mut secret = [0; 32];
    getrandom::fill(&mut secret).map_err(|error| anyhow::anyhow!("no randomness: {error}"))?;
    Ok(HEXLOWER.encode(&secret))
}

pub(crate) fn set_aside(path: &Path, cause: &str, holds: &str) -> Result<()> {
    let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_millis();
    let aside = path.with_extension(format!("damaged-{now}"));
    fs::rename(path, &aside).with_context(|| format!("cannot move {}", path.display()))?;
    let (path, aside) = (path.display(), aside.display());
    tracing::warn!("{path} is damaged ({cause}) and is now {aside}; its {holds} are not in force");
    Ok(())
}

fn unusable(path: &Path, error: io::Error) -> anyhow::Error {
    let fix = match error.kind() {
        ErrorKind::PermissionDenied => {
            "make the server's user the owner of the state folder and all in it"
        }
        _ => "repair the state folder, or change `state_dir`",
    };
    anyhow::anyhow!("cannot use {}: {error}; {fix}", path.display())
}

/// Removes what a crash has left half written.
pub(crate) fn remove_drafts(folder: &Path) {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    for draft in entries.filter(|it| it.file_name().to_string_lossy().starts_with(DRAFT)) {
        drop(fs::remove_file(draft.path()));
    }
}

pub(crate) fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    write_with(path, |file| file.write_all(bytes))
}

/// The file is readable by its owner alone, and on disk when this returns.
fn write_with(path: &Path, fill: impl FnOnce(&mut File) -> io::Result<()>) -> Result<()> {
    draft(path.parent().unwrap_or(path), fill)
        .and_then(|it| put_in_place(it, path))
        .with_context(|| format!("cannot write {}", path.display()))
}

pub(crate) fn draft(
    folder: &Path,
    fill: impl FnOnce(&mut File) -> io::Result<()>,
) -> io::Result<NamedTempFile> {
    let mut file = NamedTempFile::with_prefix_in(DRAFT, folder)?;
    fill(file.as_file_mut()).map(|()| file)
}

pub(crate) fn put_in_place(draft: NamedTempFile, path: &Path) -> io::Result<()> {
    draft.as_file().sync_all()?;
    draft.persist(path)?;
    File::open(path.parent().unwrap_or(path))?.sync_all()
}

fn keep_private(path: &Path) -> Result<()> {
    if fs::metadata(path)?.permissions().mode() & 0o077 != 0 {
        fs::set_permissions(path, Permissions::from_mode(0o600))
            .map_err(|error| unusable(path, error))?;
        tracing::warn!("others could read {}, which is now for its owner alone", path.display());
    }
    Ok(())
}
