//! `windrose import`

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use serde_json::json;
use windrose_config::resolve_path;
use windrose_import::{Conversion, from_gdnsd};

use crate::check;
use crate::output::{Output, complain};

#[derive(Subcommand)]
pub enum ImportCommand {
    /// Convert a gdnsd configuration and its zones, and list what is not carried over
    Gdnsd {
        /// Where its `config` and `zones` are, such as /etc/gdnsd
        folder: PathBuf,
    },
}

/// Overwrites nothing. Files that need mending are written too, and reported as `check` would.
pub fn run(
    ImportCommand::Gdnsd { folder }: ImportCommand,
    config: &Path,
    output: Output,
) -> Result<()> {
    let Conversion { config: text, zones, notes } = from_gdnsd(&folder)?;
    let beside = config.with_file_name(".").canonicalize().ok();
    // gdnsd would take the new files for zones.
    ensure!(
        beside != folder.canonicalize().ok(),
        "that would write into gdnsd's own folder; pass another --config"
    );
    let mut files =
        Vec::from_iter(zones.into_iter().map(|(path, text)| (resolve_path(config, &path), text)));
    files.push((config.into(), text.into()));
    for (path, _) in &files {
        ensure!(
            !path.exists(),
            "{} exists already; move it away, or pass another --config",
            path.display()
        );
    }
    for (path, text) in &files {
        let written = path
            .parent()
            .map_or(Ok(()), fs::create_dir_all)
            .and_then(|()| File::create_new(path)?.write_all(text));
        written.with_context(|| format!("cannot write {}", path.display()))?;
    }

    let mut lines = vec![format!("wrote {} and its zone files", config.display())];
    lines.push(
        if notes.is_empty() { "everything is carried over" } else { "not carried over:" }.into(),
    );
    lines.extend(notes.iter().map(|it| format!("  {it}")));
    let (summary, problems) = windrose_control::check(config)?;
    let Some(summary) = summary else {
        lines.iter().for_each(complain);
        return Err(check::failed(problems));
    };
    if problems.warnings > 0 && !output.json {
        complain(&problems);
    }
    let report =
        json!({ "summary": summary, "not_carried_over": notes, "problems": problems.problems });
    output.report(&report, || format!("{}\nok: {summary}", lines.join("\n")))
}
