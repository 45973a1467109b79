//! Makes a policy's Cargo project, and builds it into a WebAssembly module.

#![forbid(unsafe_code)]

mod route;
mod scaffold;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use route::Route;
pub use scaffold::scaffold;

const TARGET: &str = "wasm32-unknown-unknown";

/// A finished build.
pub struct Built {
    /// The package's name.
    pub name: String,
    /// A core module, with the type information that makes a component of it.
    pub module: PathBuf,
}

/// Builds the package in `folder`. The compiler's messages go to standard error.
pub fn build(folder: &Path) -> Result<Built> {
    let manifest = folder.join("Cargo.toml").canonicalize();
    let manifest = manifest.ok().with_context(|| {
        format!("{} holds no Cargo.toml; name a policy's folder", folder.display())
    })?;
    let route = Route::find(folder)?;

    let mut metadata = route.cargo(folder);
    metadata.args(["metadata", "--format-version=1", "--filter-platform", TARGET]);
    let metadata: Value = serde_json::from_str(&run(metadata)?)?;
    let packages = metadata["packages"].as_array().map_or(&[][..], Vec::as_slice);
    let is_ours = |item: &&Value| item["manifest_path"].as_str().map(Path::new) == Some(&manifest);
    let Some(name) = packages.iter().find(is_ours).and_then(|it| it["name"].as_str()) else {
        bail!("{} is a workspace; name the folder of one policy in it", folder.display());
    };

    let mut cargo = route.cargo(folder);
    cargo.args([
        "build",
        "--release",
        "--lib",
        "--target",
        TARGET,
        "--message-format=json-render-diagnostics",
    ]);
    cargo
        .arg("--config")
        .arg(format!("target.{TARGET}.rustflags={}", json!(path_remaps(packages))));
    cargo.args(route.build_arguments());
    let messages: Vec<Value> =
        run(cargo)?.lines().filter_map(|line| serde_json::from_str(line).ok()).collect();
    let files =
        messages.iter().filter(is_ours).filter_map(|it| it["filenames"].as_array()).flatten();
    let module = files.filter_map(Value::as_str).find(|file| file.ends_with(".wasm"));
    let module =
        module.context("the build made no .wasm; set crate-type = [\"cdylib\"] under [lib]")?;
    Ok(Built { name: name.into(), module: module.into() })
}

/// Panic messages hold source paths. Without the folders that differ between machines, the
/// same source and compiler give the same bytes anywhere.
fn path_remaps(packages: &[Value]) -> BTreeSet<String> {
    let fetched = packages.iter().filter(|package| !package["source"].is_null());
    let folders =
        fetched.filter_map(|it| Path::new(it["manifest_path"].as_str()?).ancestors().nth(2));
    folders.map(|folder| format!("--remap-path-prefix={}=crates", folder.display())).collect()
}

fn run(mut cargo: Command) -> Result<String> {
    let output = cargo.stderr(Stdio::inherit()).output().context("cannot run cargo")?;
    ensure!(output.status.success(), "cargo failed; see its messages above");
    Ok(String::from_utf8_lossy(&output.stdout).into())
}
