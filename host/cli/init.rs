//! `windrose init`

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use windrose_control::api::Done;

const CONFIG: &str = include_str!("templates/windrose.toml");
const ZONE: &str = include_str!("templates/example.com.zone");

/// Overwrites nothing. A zone file that is already there is the user's own, and is used.
pub fn run(config: &Path, zone: &str) -> Result<Done> {
    let name = windrose_model::parse_name(zone)
        .map_err(|cause| anyhow!("{zone:?} is not a domain name: {cause}"))?;
    let name = name.to_string();
    ensure!(
        name != "." && !name.contains(['/', '\\', '*']),
        "{name} cannot name a file; run `windrose init`, and edit the zone's name"
    );
    ensure!(
        !config.exists(),
        "{} exists already; edit it, or pass another --config",
        config.display()
    );
    let zone_file = windrose_config::resolve_path(config, &format!("{name}.zone"));
    let write = |path: &Path, template: &str| {
        let written = path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| {
            File::create_new(path)?.write_all(template.replace("example.com", &name).as_bytes())
        });
        written.with_context(|| format!("cannot write {}", path.display()))
    };
    let kept = zone_file.exists();
    if !kept {
        write(&zone_file, ZONE)?;
    }
    write(config, CONFIG)?;
    let (config, zone_file) = (config.display(), zone_file.display());
    let message = format!(
        "wrote {config}{} {zone_file}\nstart it:  windrose serve --config {config}\nthen ask:  dig @127.0.0.1 -p 5300 www.{name}",
        if kept { " for your" } else { " and" }
    );
    Ok(Done::new(message))
}
