//! Writes a new policy's project. It carries a copy of the SDK, so it builds anywhere.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};

macro_rules! files {
    ($folder:literal: $($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../../../../policies/", $folder, "/", $name)))),*]
    };
}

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
/// The versions that the bundled policies are built with. Cargo drops the entries it does not need.
const LOCK: &str = include_str!("../../../../policies/Cargo.lock");

/// Names that Cargo or the compiler would refuse only later, and less clearly.
const RESERVED: [&str; 10] =
    ["alloc", "build", "core", "crate", "deps", "self", "std", "super", "test", "windrose-sdk"];

/// The folder's name becomes the package's. It must not exist, or else be empty.
pub fn scaffold(folder: &Path, for_ttl: bool) -> Result<()> {
    let name = folder.file_name().unwrap_or_default().to_string_lossy();
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
    ensure!(
        name.starts_with(|c: char| c.is_ascii_alphabetic()) && name.chars().all(is_plain),
        "{name:?} cannot name a policy; begin with a letter, and use letters, digits, - and _"
    );
    ensure!(
        !RESERVED.contains(&&*name.replace('_', "-")) && !name.starts_with("serde"),
        "{name} is taken by Rust or by a library; choose another name"
    );
    ensure!(
        !folder.exists() || fs::read_dir(folder).is_ok_and(|mut it| it.next().is_none()),
        "{} exists already; choose another name",
        folder.display()
    );
    let manifest = MANIFEST.replace("NAME", &name);
    let own =
        [("Cargo.toml", &*manifest), ("Cargo.lock", LOCK), (".gitignore", "/target/\n/*.wasm\n")];
    write(folder, &own)?;
    write(folder, if for_ttl { TTL } else { SELECT })?;
    write(&folder.join("windrose-sdk"), SDK)
}

fn write(folder: &Path, files: &[(&str, &str)]) -> Result<()> {
    files.iter().try_for_each(|(name, text)| {
        let path = folder.join(name);
        let written = fs::create_dir_all(path.parent().unwrap_or(folder));
        written
            .and_then(|()| fs::write(&path, text))
            .with_context(|| format!("cannot write {}", path.display()))
    })
}
