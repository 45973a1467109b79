//! `windrose init`

use std::path::Path;

use anyhow::{Result, anyhow, ensure};
use windrose_api::Done;

use crate::new_file::write_new_file;

const CONFIG_TEMPLATE: &str = include_str!("templates/windrose.toml");
const ZONE_TEMPLATE: &str = include_str!("templates/example.com.zone");

/// Writes a starter configuration and zone file. Nothing is overwritten: an existing zone file is
/// used as it is.
pub fn run(config: &Path, zone: &str) -> Result<Done> {
    let name = windrose_model::parse_name(zone)
        .map_err(|error| anyhow!("{zone:?} is not a domain name: {error}"))?;
    let name = name.to_string();
    ensure!(
        name != "." && !name.contains(['/', '\\', '*']),
        "{name} cannot be used as a file name; run `windrose init`, and edit the zone's name"
    );
    ensure!(
        !config.exists(),
        "{} exists already; edit it, or pass another --config",
        config.display()
    );

    let write_template = |path: &Path, template: &str| {
        write_new_file(path, template.replace("example.com", &name).as_bytes())
    };
    let zone_file = windrose_config::resolve_path(config, &format!("{name}.zone"));
    let has_zone_file = zone_file.exists();
    if !has_zone_file {
        write_template(&zone_file, ZONE_TEMPLATE)?;
    }
    write_template(config, CONFIG_TEMPLATE)?;

    let config = config.display();
    let zone_file = zone_file.display();
    let conjunction = if has_zone_file { "for your" } else { "and" };
    Ok(Done::new(format!(
        "wrote {config} {conjunction} {zone_file}\n\
         start it:  windrose serve --config {config}\n\
         query it:  dig @127.0.0.1 -p 5300 www.{name}"
    )))
}
