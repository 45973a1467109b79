//! Creates a policy's Cargo project, and builds it into a WebAssembly module.

#![forbid(unsafe_code)]

mod compiler;
mod scaffold;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use compiler::Compiler;
pub use scaffold::scaffold;

const TARGET: &str = "wasm32-unknown-unknown";

/// The result of a successful build.
pub struct BuildOutput {
    /// The package's name.
    pub name: String,
    /// The path of the core module, which has the type information to become a component.
    pub module: PathBuf,
}

/// Builds the package in `directory`. The compiler's messages go to standard error.
pub fn build(directory: &Path) -> Result<BuildOutput> {
    let Ok(manifest) = directory.join("Cargo.toml").canonicalize() else {
        bail!("{} has no Cargo.toml; give a policy's directory", directory.display());
    };
    let compiler = Compiler::find(directory)?;
    let is_this_package =
        |item: &&Value| item["manifest_path"].as_str().map(Path::new) == Some(&manifest);

    let mut cargo = compiler.cargo(directory);
    cargo.args(["metadata", "--format-version=1", "--filter-platform", TARGET]);
    let metadata: Value = serde_json::from_str(&run(cargo)?)?;
    let packages = metadata["packages"].as_array().map_or(&[][..], Vec::as_slice);
    let Some(name) =
        packages.iter().find(is_this_package).and_then(|package| package["name"].as_str())
    else {
        bail!("{} is a workspace; give the directory of one policy in it", directory.display());
    };

    let mut cargo = compiler.cargo(directory);
    cargo
        .args(["build", "--release", "--lib", "--target", TARGET])
        .arg("--message-format=json-render-diagnostics")
        .arg("--config")
        .arg(format!("target.{TARGET}.rustflags={}", json!(path_remap_flags(packages))))
        .args(compiler.build_arguments());
    let messages: Vec<Value> =
        run(cargo)?.lines().filter_map(|line| serde_json::from_str(line).ok()).collect();

    let module = messages
        .iter()
        .filter(is_this_package)
        .filter_map(|message| message["filenames"].as_array())
        .flatten()
        .filter_map(Value::as_str)
        .find(|file| file.ends_with(".wasm"))
        .context("the build produced no .wasm; set crate-type = [\"cdylib\"] under [lib]")?;
    Ok(BuildOutput { name: name.into(), module: module.into() })
}

/// Returns the flags that make a build reproducible. Panic messages contain source paths, and the
/// directories of downloaded crates differ between machines.
fn path_remap_flags(packages: &[Value]) -> BTreeSet<String> {
    packages
        .iter()
        .filter(|package| !package["source"].is_null())
        .filter_map(|package| Path::new(package["manifest_path"].as_str()?).ancestors().nth(2))
        .map(|directory| format!("--remap-path-prefix={}=crates", directory.display()))
        .collect()
}

/// Runs Cargo, and returns its standard output.
fn run(mut cargo: Command) -> Result<String> {
    let output = cargo.stderr(Stdio::inherit()).output().context("cannot run cargo")?;
    ensure!(output.status.success(), "cargo failed; see its messages above");
    Ok(String::from_utf8_lossy(&output.stdout).into())
}
