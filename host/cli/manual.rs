//! `windrose man` and `windrose completions`

use std::path::Path;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;
use windrose_api::Done;

use crate::arguments::Arguments;
use crate::output::print_stdout;

/// Writes a man page for each command.
pub fn write_pages(directory: &Path) -> Result<Done> {
    std::fs::create_dir_all(directory)
        .and_then(|()| clap_mangen::generate_to(Arguments::command(), directory))
        .with_context(|| format!("cannot write to {}", directory.display()))?;

    let main_page = directory.join("windrose.1");
    Ok(Done::new(format!("wrote the man pages; read them with `man {}`", main_page.display())))
}

/// Prints the completion script for a shell.
pub fn print_completions(shell: Shell) {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "windrose", &mut script);
    print_stdout(String::from_utf8_lossy(&script).trim_end());
}
