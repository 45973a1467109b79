//! Keeps compiled policies on disk, so that a restart or a rollback needs no compiler.
//!
//! A file is the machine code, the footprint, and a SHA-256 hash of those together with the module's
//! digest and the runtime's fingerprint. A file that is damaged, or was made for another module,
//! release or processor, thus fails the same check. Nothing depends on the cache: a file that
//! cannot be read or written only costs a compilation.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::PathBuf;
use std::time::SystemTime;

use nix::libc;
use nix::sys::statvfs::statvfs;
use nix::unistd::geteuid;
use parking_lot::Mutex;
use sha2::{Digest as _, Sha256};
use tempfile::NamedTempFile;
use windrose_policy::{Digest, Footprint, Runtime};

use crate::Compiled;
use crate::compiled::MAX_CODE_BYTES;

/// Raise this when the layout changes, or the way in which a module is wrapped or measured.
const FORMAT_VERSION: u32 = 1;
const FOOTPRINT_BYTES: usize = 16;
const HASH_BYTES: usize = 32;

/// The size of all files together.
const MAX_BYTES: u64 = 256 << 20;
/// The cache leaves this much of the disk to the files that the server cannot do without.
const MIN_FREE_BYTES: u64 = 32 << 20;

/// A directory of machine code, by the digest of its module.
pub struct CodeCache {
    directory: PathBuf,
    fingerprint: Digest,
    max_bytes: u64,
    /// Held while a file is added, so that two writers do not both count on the same room.
    writing: Mutex<()>,
}

impl CodeCache {
    /// The directory is created when the first file is written.
    pub fn new(directory: PathBuf, runtime: &Runtime) -> Self {
        let fingerprint = runtime.fingerprint();
        Self { directory, fingerprint, max_bytes: MAX_BYTES, writing: Mutex::default() }
    }

    /// Returns a module's code, if the cache has it intact.
    pub fn read(&self, module: Digest) -> Option<Compiled> {
        let result = self.try_read(module);
        if let Some(error) = result.as_ref().err().filter(|e| e.kind() != ErrorKind::NotFound) {
            let file = self.path(module);
            tracing::info!(file = %file.display(), %error, "cached code is not used");
        }
        result.ok()
    }

    /// Stores a module's code if it can, in place of the files that were used longest ago.
    pub fn write(&self, module: Digest, compiled: &Compiled) {
        if let Err(error) = self.try_write(module, compiled) {
            tracing::warn!(
                directory = %self.directory.display(),
                %error,
                "cannot cache a compiled policy, so the next start will compile it again"
            );
        }
    }

    /// Removes the code of a module that has turned out to be unusable.
    pub fn remove(&self, module: Digest) {
        let _ = fs::remove_file(self.path(module));
    }

    fn try_read(&self, module: Digest) -> io::Result<Compiled> {
        // Opening a FIFO would otherwise block.
        let file =
            File::options().read(true).custom_flags(libc::O_NONBLOCK).open(self.path(module))?;
        let metadata = file.metadata()?;
        // The content is executed, so it must be from this user.
        if !metadata.is_file()
            || metadata.uid() != geteuid().as_raw()
            || metadata.mode() & 0o022 != 0
        {
            return Err(io::Error::other("another user could have written it"));
        }

        let length = metadata.len().min((MAX_CODE_BYTES + FOOTPRINT_BYTES + HASH_BYTES) as u64);
        let mut code = vec![0; (length as usize).saturating_sub(FOOTPRINT_BYTES + HASH_BYTES)];
        let mut footprint = [0; FOOTPRINT_BYTES];
        let mut hash = [0; HASH_BYTES];
        for part in [&mut code[..], &mut footprint, &mut hash] {
            (&file).read_exact(part)?;
        }
        if hash != self.hash(module, &code, &footprint) {
            return Err(io::Error::other("it is damaged, or from another release or processor"));
        }

        let _ = file.set_modified(SystemTime::now());
        Ok(Compiled { code, footprint: decode_footprint(footprint) })
    }

    fn try_write(&self, module: Digest, Compiled { code, footprint }: &Compiled) -> io::Result<()> {
        let _writing = self.writing.lock();
        let length = (code.len() + FOOTPRINT_BYTES + HASH_BYTES) as u64;
        fs::create_dir_all(&self.directory)?;
        self.remove(module);
        self.shrink_to(self.max_bytes.saturating_sub(length))?;

        let disk = statvfs(&self.directory)?;
        if disk.blocks_available().saturating_mul(disk.fragment_size()) < length + MIN_FREE_BYTES {
            return Err(io::Error::other("the disk is nearly full"));
        }

        // The file is not synced, because one that a crash has cut short fails its check.
        let footprint = encode_footprint(*footprint);
        let mut file = NamedTempFile::new_in(&self.directory)?;
        for part in [&code[..], &footprint, &self.hash(module, code, &footprint)] {
            file.write_all(part)?;
        }
        file.persist(self.path(module))?;
        Ok(())
    }

    /// Removes the oldest files until the rest fit in `bytes`.
    fn shrink_to(&self, bytes: u64) -> io::Result<()> {
        let mut files = Vec::new();
        for entry in fs::read_dir(&self.directory)?.flatten() {
            if let Some(metadata) = entry.metadata().ok().filter(fs::Metadata::is_file) {
                files.push((metadata.modified()?, metadata.len(), entry.path()));
            }
        }
        files.sort();

        let mut total: u64 = files.iter().map(|(_, length, _)| length).sum();
        for (_, length, path) in files {
            if total <= bytes {
                break;
            }
            fs::remove_file(path)?;
            total -= length;
        }
        Ok(())
    }

    fn hash(&self, module: Digest, code: &[u8], footprint: &[u8]) -> [u8; HASH_BYTES] {
        let context = format!("{FORMAT_VERSION} {} {module}", self.fingerprint);
        Sha256::new_with_prefix(context)
            .chain_update(code)
            .chain_update(footprint)
            .finalize()
            .into()
    }

    fn path(&self, module: Digest) -> PathBuf {
        self.directory.join(format!("{module}.code"))
    }
}

fn encode_footprint(Footprint { shared, instance }: Footprint) -> [u8; FOOTPRINT_BYTES] {
    (u128::from(shared) << 64 | u128::from(instance)).to_be_bytes()
}

fn decode_footprint(bytes: [u8; FOOTPRINT_BYTES]) -> Footprint {
    let bits = u128::from_be_bytes(bytes);
    Footprint { shared: (bits >> 64) as u64, instance: bits as u64 }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;
    use std::time::Duration;

    use tempfile::TempDir;

    use super::*;

    const FOOTPRINT: Footprint = Footprint { shared: 7, instance: 9 };

    fn new_cache() -> (TempDir, CodeCache) {
        let directory = tempfile::tempdir().unwrap();
        let cache = CodeCache::new(directory.path().join("compiled"), &Runtime::new(1).unwrap());
        (directory, cache)
    }

    fn store(cache: &CodeCache, number: u8) -> Digest {
        let module = Digest::of(&[number]);
        cache.write(module, &Compiled { code: vec![number; 1000], footprint: FOOTPRINT });
        module
    }

    #[test]
    fn only_an_intact_file_is_read() {
        let (_directory, cache) = new_cache();
        let module = store(&cache, 1);
        let read = cache.read(module).unwrap();
        assert_eq!((read.code, read.footprint), (vec![1; 1000], FOOTPRINT));

        let intact = fs::read(cache.path(module)).unwrap();
        for position in [0, 999, 1000, 1015, 1016, 1047] {
            let mut flipped = intact.clone();
            flipped[position] ^= 1;
            for damaged in [&flipped, &intact[..position]] {
                fs::write(cache.path(module), damaged).unwrap();
                assert!(cache.read(module).is_none(), "{position}");
            }
        }
    }

    #[test]
    fn a_file_of_another_module_runtime_or_user_is_not_read() {
        let (_directory, cache) = new_cache();
        let [first, second] = [1, 2].map(|number| store(&cache, number));

        fs::copy(cache.path(first), cache.path(second)).unwrap();
        assert!(cache.read(second).is_none());

        let mut other = CodeCache::new(cache.directory.clone(), &Runtime::new(2).unwrap());
        assert!(other.read(first).is_some());
        other.fingerprint = Digest::of(b"another processor");
        assert!(other.read(first).is_none());

        fs::set_permissions(cache.path(first), fs::Permissions::from_mode(0o666)).unwrap();
        assert!(cache.read(first).is_none());
    }

    #[test]
    fn the_file_that_was_used_longest_ago_makes_room() {
        let (_directory, mut cache) = new_cache();
        cache.max_bytes = 2500;
        let [first, second] = [1, 2].map(|number| store(&cache, number));
        for (module, seconds) in [(first, 1), (second, 2)] {
            let time = SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
            File::open(cache.path(module)).unwrap().set_modified(time).unwrap();
        }

        cache.read(first).unwrap();
        let third = store(&cache, 3);
        let is_cached = |module| cache.read(module).is_some();
        assert_eq!([first, second, third].map(is_cached), [true, false, true]);
    }

    #[test]
    fn a_directory_that_cannot_be_written_is_an_empty_cache() {
        let (_directory, cache) = new_cache();
        fs::write(&cache.directory, "a file is in the way").unwrap();
        assert!(cache.read(store(&cache, 1)).is_none());
    }
}
