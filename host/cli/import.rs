//! `windrose import`

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::Subcommand;
use serde_json::json;
use windrose_config::resolve_path;
use windrose_import::{Conversion, from_gdnsd};

use crate::check;
use crate::new_file::write_new_file;
use crate::output::{Output, print_stderr};

#[derive(Subcommand)]
pub enum ImportCommand {
    /// Convert a gdnsd configuration and its zones, and list what is not carried over
    Gdnsd {
        /// The directory that contains its `config` and `zones`, such as /etc/gdnsd
        directory: PathBuf,
    },
}

/// Writes the converted files, and then validates them as `check` does. Files with errors are
/// written too, but nothing is overwritten.
pub fn run(command: ImportCommand, config: &Path, output: Output) -> Result<()> {
    let ImportCommand::Gdnsd { directory } = command;
    let Conversion { config: config_text, zones, notes } = from_gdnsd(&directory)?;

    // gdnsd would mistake the new files for its own zones.
    let destination = config.with_file_name(".").canonicalize().ok();
    ensure!(
        destination != directory.canonicalize().ok(),
        "that would write into gdnsd's own directory; pass another --config"
    );

    let mut files: Vec<_> =
        zones.into_iter().map(|(path, text)| (resolve_path(config, &path), text)).collect();
    files.push((config.into(), config_text.into()));
    for (path, _) in &files {
        ensure!(
            !path.exists(),
            "{} exists already; move it away, or pass another --config",
            path.display()
        );
    }
    for (path, contents) in &files {
        write_new_file(path, contents)?;
    }

    let heading = if notes.is_empty() { "everything is carried over" } else { "not carried over:" };
    let mut lines = vec![format!("wrote {} and its zone files", config.display()), heading.into()];
    lines.extend(notes.iter().map(|note| format!("  {note}")));
    let text = lines.join("\n");

    let (summary, problems) = windrose_changes::check(config)?;
    let Some(summary) = summary else {
        print_stderr(text);
        return Err(check::problems_error(problems));
    };
    if problems.warnings > 0 && !output.json {
        print_stderr(&problems);
    }

    let report =
        json!({ "summary": summary, "not_carried_over": notes, "problems": problems.problems });
    output.print(&report, || format!("{text}\nok: {summary}"))
}
