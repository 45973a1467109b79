//! `windrose man` and `windrose completions`

use std::path::Path;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;
use windrose_control::api::Done;

use crate::arguments::Arguments;
use crate::output::say;

pub fn write_pages(folder: &Path) -> Result<Done> {
    std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(Arguments::command(), folder))
        .with_context(|| format!("cannot write to {}", folder.display()))?;
    Ok(Done::new(format!(
        "wrote the pages; read them with `man {}`",
        folder.join("windrose.1").display()
    )))
}

pub fn print_completions(shell: Shell) {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "windrose", &mut script);
    say(String::from_utf8_lossy(&script).trim_end());
}
