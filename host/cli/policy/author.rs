//! `windrose policy new` and `windrose policy build`

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use windrose_control::api::Done;
use windrose_policy::{Runtime, to_component};

use super::read_module;

pub fn new(folder: &Path, for_ttl: bool) -> Result<Done> {
    windrose_toolchain::scaffold(folder, for_ttl)?;
    let folder = folder.display();
    Ok(Done::new(format!(
        "made {folder}, with a working policy in {folder}/src/lib.rs\n\
         build it:  windrose policy build {folder}\n\
         test it:   windrose policy test {folder}, or cargo test in its folder"
    )))
}

/// Also returns where the component is.
pub fn build(folder: &Path, out: Option<PathBuf>) -> Result<(PathBuf, Done)> {
    let built = windrose_toolchain::build(folder)?;
    let module = read_module(&built.module)?;
    let unfit = |cause| anyhow!("the build is no policy: {cause}");
    let component = to_component(&module).map_err(unfit)?;
    Runtime::new(1)?.compile(&component).map_err(unfit)?;
    let out = out.unwrap_or_else(|| folder.join(format!("{}.wasm", built.name)));
    std::fs::write(&out, &component).with_context(|| format!("cannot write {}", out.display()))?;
    let message = format!("built {} ({} KiB)", out.display(), component.len().div_ceil(1024));
    Ok((out, Done::new(message)))
}
