//! Converts a gdnsd configuration and its zones. Whatever would behave differently is noted.

#![forbid(unsafe_code)]

mod checks;
mod maps;
mod options;
mod pool;
mod resources;
mod services;
mod syntax;
mod zones;

use std::path::Path;

use anyhow::{Context, Result, ensure};

use self::maps::Maps;
use self::resources::Resources;
use self::syntax::Value;

pub struct Conversion {
    /// The text of `windrose.toml`.
    pub config: String,
    /// Each zone file's path from there, and its text.
    pub zones: Vec<(String, Vec<u8>)>,
    /// What is not carried over.
    pub notes: Vec<String>,
}

/// Each is kept once, in the order that they come.
#[derive(Default)]
struct Notes(Vec<String>, std::collections::HashSet<String>);

impl Notes {
    fn add(&mut self, subject: impl std::fmt::Display, note: impl std::fmt::Display) {
        let note = format!("{subject}: {note}").replace(char::is_control, " ");
        self.0.extend(self.1.insert(note.clone()).then_some(note));
    }
}

/// `folder` holds `config` and `zones`.
pub fn from_gdnsd(folder: &Path) -> Result<Conversion> {
    let folder =
        &folder.canonicalize().with_context(|| format!("cannot read {}", folder.display()))?;
    ensure!(
        folder.join("zones").is_dir(),
        "{} has no folder `zones`; name gdnsd's own, such as /etc/gdnsd",
        folder.display()
    );
    let path = folder.join("config");
    let root = if path.exists() { syntax::read(&path)? } else { Value::default() };
    let mut notes = Notes::default();
    for (key, _) in root.entries_besides(&["options", "service_types", "plugins"]) {
        notes.add(key, "gdnsd has no such section");
    }
    let (options, plugins) = (root.part("options"), root.part("plugins"));
    let server = options::convert(options, &mut notes);
    let checks = checks::convert(root.part("service_types"), &mut notes);
    let maps = Maps::read(plugins.part("geoip").part("maps"), &folder.join("geoip"), &mut notes)?;
    let zones = zones::convert_all(&folder.join("zones"), options, &mut notes)?;

    let mut sections = vec![server];
    sections.extend(zones.iter().map(|it| {
        format!("[[zone]]\nname = {}\nfile = {}\n", quote(it.name.to_string()), quote(&it.path))
    }));
    sections.extend(checks.values().map(|it| it.section.clone()));
    sections.extend(maps.sections(&mut notes));
    let mut resources = Resources::new(plugins, &maps, &checks, &mut notes);
    sections.extend(
        zones
            .iter()
            .flat_map(|it| &it.dynamic)
            .filter_map(|it| services::convert(it, &mut resources)),
    );

    let head = notes.0.iter().map(|it| format!("# - {it}\n"));
    let heading = if notes.0.is_empty() { "" } else { " Not carried over:" };
    sections.insert(0, format!("# Converted from gdnsd.{heading}\n{}", String::from_iter(head)));
    let zones = zones.into_iter().map(|it| (it.path, it.text)).collect();
    Ok(Conversion { config: sections.join("\n"), zones, notes: notes.0 })
}

/// As a TOML string.
fn quote(text: impl AsRef<str>) -> String {
    toml::Value::from(text.as_ref().replace(char::is_control, " ")).to_string()
}

/// As a TOML list of strings.
fn list(texts: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    format!("[{}]", Vec::from_iter(texts.into_iter().map(quote)).join(", "))
}
