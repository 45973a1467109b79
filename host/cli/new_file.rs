//! Writes files without overwriting any.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};

/// Creates a file and its parent directories. It fails if the file exists.
pub fn write_new_file(path: &Path, contents: &[u8]) -> Result<()> {
    let write = || {
        if let Some(directory) = path.parent() {
            fs::create_dir_all(directory)?;
        }
        File::create_new(path)?.write_all(contents)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
