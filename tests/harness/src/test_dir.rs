//! A temporary directory for a test's input files.

use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

/// A minimal zone file: a default TTL, an SOA record, an NS record and the name server's address.
pub const ZONE_HEAD: &str =
    "$TTL 3600\n@ SOA ns1 hostmaster 1 7200 900 1209600 300\n@ NS ns1\nns1 A 198.51.100.53\n";

/// A temporary directory, which is deleted when it is dropped.
pub struct TestDir(TempDir);

impl Default for TestDir {
    fn default() -> Self {
        Self(tempfile::Builder::new().prefix("windrose-").tempdir().unwrap())
    }
}

impl TestDir {
    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// Writes a file, creating its parent directories, and returns its path.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        path
    }

    /// Reads a file as text, replacing any bytes that are not UTF-8.
    pub fn read(&self, name: &str) -> String {
        let bytes = fs::read(self.path().join(name)).unwrap();
        String::from_utf8_lossy(&bytes).into()
    }

    /// Replaces every occurrence of `from` in a file, and panics if there is none.
    #[track_caller]
    pub fn edit(&self, name: &str, from: &str, to: &str) {
        let text = self.read(name);
        assert!(text.contains(from), "{name} does not contain {from:?}");
        self.write(name, text.replace(from, to));
    }

    /// Copies the directory `source`, with everything under it, to the subdirectory `name`.
    pub fn copy_dir(&self, name: &str, source: impl AsRef<Path>) {
        for entry in fs::read_dir(source).unwrap() {
            let entry = entry.unwrap();
            let path = entry.path();
            let destination = format!("{name}/{}", entry.file_name().display());

            if path.is_dir() {
                self.copy_dir(&destination, path);
            } else {
                self.write(&destination, fs::read(path).unwrap());
            }
        }
    }
}
