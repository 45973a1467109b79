//! `windrose policy new` and `windrose policy build`

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use windrose_api::Done;
use windrose_policy::{Runtime, to_component};

use super::read_module;

/// Creates a Cargo project for a policy.
pub fn create(directory: &Path, is_ttl: bool) -> Result<Done> {
    windrose_toolchain::scaffold(directory, is_ttl)?;
    let directory = directory.display();
    Ok(Done::new(format!(
        "created {directory}, with a working policy in {directory}/src/lib.rs\n\
         build it:  windrose policy build {directory}\n\
         test it:   windrose policy test {directory}, or cargo test in its directory"
    )))
}

/// Builds a project into a component, checks that it is a policy, and returns its path.
pub fn build(directory: &Path, out: Option<PathBuf>) -> Result<(PathBuf, Done)> {
    let built = windrose_toolchain::build(directory)?;
    let module = read_module(&built.module)?;
    let invalid = |error| anyhow!("the built module is not a valid policy: {error}");
    let component = to_component(&module).map_err(invalid)?;
    Runtime::new(1)?.compile(&component).map_err(invalid)?;

    let out = out.unwrap_or_else(|| directory.join(format!("{}.wasm", built.name)));
    std::fs::write(&out, &component).with_context(|| format!("cannot write {}", out.display()))?;
    let message = format!("built {} ({} KiB)", out.display(), component.len().div_ceil(1024));
    Ok((out, Done::new(message)))
}
