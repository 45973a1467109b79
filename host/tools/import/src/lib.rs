//! Converts a gdnsd configuration and its zones, and reports whatever would behave differently.

#![forbid(unsafe_code)]

mod checks;
mod maps;
mod options;
mod pool;
mod resources;
mod services;
mod syntax;
mod zones;

use std::collections::HashSet;
use std::fmt::Display;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use self::maps::Maps;
use self::resources::Resolver;
use self::syntax::Value;

/// The result of converting a gdnsd configuration.
pub struct Conversion {
    /// The text of `windrose.toml`.
    pub config: String,
    /// The path of each zone file, relative to `windrose.toml`, and its text.
    pub zones: Vec<(String, Vec<u8>)>,
    /// A description of each thing that is not carried over.
    pub notes: Vec<String>,
}

/// Notes on what is not carried over, in order and without duplicates.
#[derive(Default)]
struct Notes {
    lines: Vec<String>,
    seen: HashSet<String>,
}

impl Notes {
    fn add(&mut self, subject: impl Display, note: impl Display) {
        let line = format!("{subject}: {note}").replace(char::is_control, " ");
        if self.seen.insert(line.clone()) {
            self.lines.push(line);
        }
    }

    /// Returns the comment at the top of the generated configuration.
    fn to_comment(&self) -> String {
        let heading = if self.lines.is_empty() { "" } else { " Not carried over:" };
        let list: String = self.lines.iter().map(|line| format!("# - {line}\n")).collect();
        format!("# Converted from gdnsd.{heading}\n{list}")
    }
}

/// Converts gdnsd's configuration directory, which contains `config` and `zones`.
pub fn from_gdnsd(directory: &Path) -> Result<Conversion> {
    let directory = &directory
        .canonicalize()
        .with_context(|| format!("cannot read {}", directory.display()))?;
    ensure!(
        directory.join("zones").is_dir(),
        "{} has no `zones` directory; give gdnsd's configuration directory, such as /etc/gdnsd",
        directory.display()
    );

    let path = directory.join("config");
    let root = if path.exists() { syntax::read(&path)? } else { Value::default() };
    let mut notes = Notes::default();
    for (key, _) in root.entries_except(&["options", "service_types", "plugins"]) {
        notes.add(key, "gdnsd has no such section");
    }

    let options = root.get_or_empty("options");
    let plugins = root.get_or_empty("plugins");
    let geoip_maps = plugins.get_or_empty("geoip").get_or_empty("maps");
    let server = options::convert(options, &mut notes);
    let checks = checks::convert(root.get_or_empty("service_types"), &mut notes);
    let maps = Maps::read(geoip_maps, &directory.join("geoip"), &mut notes)?;
    let zones = zones::convert_all(&directory.join("zones"), options, &mut notes)?;

    let mut sections = vec![server];
    for zone in &zones {
        let name = toml_string(zone.name.to_string());
        sections.push(format!("[[zone]]\nname = {name}\nfile = {}\n", toml_string(&zone.path)));
    }
    sections.extend(checks.values().map(|check| check.section.clone()));
    sections.extend(maps.sections(&mut notes));

    let mut resolver = Resolver::new(plugins, &maps, &checks, &mut notes);
    for record in zones.iter().flat_map(|zone| &zone.dynamic_records) {
        sections.extend(services::convert(record, &mut resolver));
    }
    sections.insert(0, notes.to_comment());

    Ok(Conversion {
        config: sections.join("\n"),
        zones: zones.into_iter().map(|zone| (zone.path, zone.text)).collect(),
        notes: notes.lines,
    })
}

/// Formats `text` as a TOML string.
fn toml_string(text: impl AsRef<str>) -> String {
    toml::Value::from(text.as_ref().replace(char::is_control, " ")).to_string()
}

/// Formats `items` as a TOML array of strings.
fn toml_array(items: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let items: Vec<_> = items.into_iter().map(toml_string).collect();
    format!("[{}]", items.join(", "))
}
