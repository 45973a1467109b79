//! Writes a new policy's project. The project has its own copy of the SDK, so it builds anywhere.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};

macro_rules! files {
    ($directory:literal: $($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../../../../policies/", $directory, "/", $name)))),*]
    };
}

/// The relative path and the contents of each file.
type Files = &'static [(&'static str, &'static str)];

const SELECT: Files =
    files!("templates/select": "scenarios/basic.toml", "src/lib.rs", "src/tests.rs");
const TTL: Files = files!("templates/ttl": "scenarios/basic.toml", "src/lib.rs", "src/tests.rs");
const SDK: Files = files!("sdk":
    "Cargo.toml",
    "src/bindings.rs",
    "src/client.rs",
    "src/demand.rs",
    "src/exports.rs",
    "src/globe.rs",
    "src/hashing.rs",
    "src/lib.rs",
    "src/log.rs",
    "src/parameters.rs",
    "src/query.rs",
    "src/random.rs",
    "src/sites.rs",
    "src/slot.rs",
    "src/state.rs",
    "src/testing/host.rs",
    "src/testing/mod.rs",
    "src/weighted.rs",
    "wit/policy.wit",
);
const MANIFEST: &str = include_str!("../../../../policies/templates/manifest.toml");
/// The lock file of the bundled policies. Cargo removes the entries that it does not need.
const LOCK_FILE: &str = include_str!("../../../../policies/Cargo.lock");

/// Package names that Cargo or the compiler would reject later, with a less clear message.
const RESERVED_NAMES: [&str; 10] =
    ["alloc", "build", "core", "crate", "deps", "self", "std", "super", "test", "windrose-sdk"];

/// Creates a project for a selection policy, or with `for_ttl` for a TTL policy. `directory` must
/// be empty or missing, and its name becomes the package's name.
pub fn scaffold(directory: &Path, for_ttl: bool) -> Result<()> {
    let name = directory.file_name().unwrap_or_default().to_string_lossy();
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
    ensure!(
        name.starts_with(|c: char| c.is_ascii_alphabetic()) && name.chars().all(is_allowed),
        "{name:?} cannot name a policy; begin with a letter, and use letters, digits, - and _"
    );
    ensure!(
        !RESERVED_NAMES.contains(&&*name.replace('_', "-")) && !name.starts_with("serde"),
        "{name} is taken by Rust or by a library; choose another name"
    );
    ensure!(
        !directory.exists()
            || fs::read_dir(directory).is_ok_and(|mut entries| entries.next().is_none()),
        "{} exists already; choose another name",
        directory.display()
    );

    let manifest = MANIFEST.replace("NAME", &name);
    let project = [
        ("Cargo.toml", &*manifest),
        ("Cargo.lock", LOCK_FILE),
        (".gitignore", "/target/\n/*.wasm\n"),
    ];
    write_files(directory, &project)?;
    write_files(directory, if for_ttl { TTL } else { SELECT })?;
    write_files(&directory.join("windrose-sdk"), SDK)
}

fn write_files(directory: &Path, files: &[(&str, &str)]) -> Result<()> {
    for (name, text) in files {
        let path = directory.join(name);
        fs::create_dir_all(path.parent().unwrap_or(directory))
            .and_then(|()| fs::write(&path, text))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}
