//! A temporary folder of input files.

use std::path::{Path, PathBuf};

use tempfile::TempDir;

/// The least that a zone file must hold.
pub const ZONE_HEAD: &str =
    "$TTL 3600\n@ SOA ns1 hostmaster 1 7200 900 1209600 300\n@ NS ns1\nns1 A 198.51.100.53\n";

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

    /// Returns the file's path.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, content).unwrap();
        path
    }

    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&std::fs::read(self.path().join(name)).unwrap()).into()
    }

    /// Replaces text that must be there.
    #[track_caller]
    pub fn edit(&self, name: &str, from: &str, to: &str) {
        let text = self.read(name);
        assert!(text.contains(from), "{name} lacks {from:?}");
        self.write(name, text.replace(from, to));
    }
}
