//! Reads the `[site.NAME]` sections, and resolves references to sites.

use std::collections::BTreeMap;
use std::sync::Arc;

use windrose_model::{Agent, FieldPath, Observers, Site, constraints};

use crate::table::Table;
use crate::value::Value;

const SECTION_FORM: &str = "each site as a [site.NAME] section";

/// The sites of a file, by name.
#[derive(Default)]
pub struct Sites {
    by_name: BTreeMap<String, Arc<Site>>,
    /// Whether the file has a `[site.NAME]` section. If not, naming a site creates it.
    are_declared: bool,
    is_in_fleet: bool,
}

impl Sites {
    /// Returns the site that the value names.
    pub(crate) fn find(&mut self, value: Value) -> Option<Arc<Site>> {
        self.find_named(value, value.text()?)
    }

    /// Returns the site with this name. An unknown name is reported at `value`.
    pub(crate) fn find_named(&mut self, value: Value, name: &str) -> Option<Arc<Site>> {
        let name = name.to_lowercase();
        if !self.are_declared && !self.by_name.contains_key(&name) {
            self.add(Site { name: name.clone(), ..Site::default() });
        }

        let site = self.by_name.get(&name).cloned();
        if site.is_none() {
            value.undefined("site", &name, self.by_name.keys().map(String::as_str));
        }
        site
    }

    /// Returns the site that the value names, with the observers that probe from it, of which there
    /// must be one. `home` is the name server's own site.
    pub(crate) fn find_observer(
        &mut self,
        value: Value,
        home: Option<&str>,
    ) -> Option<(Arc<Site>, Observers)> {
        let site = self.find(value)?;
        let observers = Observers::of_site(&site, home);
        if observers.is_empty() {
            let message = format!("site {} has no agent or name server to probe from", site.name);
            value.error(message, "give it `agents`, or make it the `site` of [server]");
            return None;
        }
        Some((site, observers))
    }

    /// Iterates over the sites in the order of their names.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Arc<Site>> {
        self.by_name.values()
    }

    /// Adds a site whose name is new, and gives it the next id.
    fn add(&mut self, site: Site) {
        let site = Site { id: self.by_name.len() as u32, is_in_fleet: self.is_in_fleet, ..site };
        self.by_name.insert(site.name.clone(), Arc::new(site));
    }
}

pub(crate) fn read_all(root: &mut Table, is_in_fleet: bool) -> Sites {
    let mut sites = Sites { is_in_fleet, ..Sites::default() };
    let sections = root.get("site").and_then(|value| value.table(SECTION_FORM));
    for section in sections.into_iter().flat_map(Table::into_remaining) {
        let Some(mut table) = section.table(SECTION_FORM) else { continue };
        let site = read(section.key, &mut table);
        sites.are_declared = true;

        // TOML takes keys that differ in letter case to be different.
        if sites.by_name.contains_key(&site.name) {
            table.error(format!("site \"{}\" is given twice", section.key), "remove one of them");
        } else {
            table.document.record_line(&FieldPath::site(&site.name), table.line);
            sites.add(site);
        }
    }
    sites
}

fn read(name: &str, table: &mut Table) -> Site {
    Site {
        name: name.to_lowercase(),
        location: table.get("location").and_then(read_location),
        agents: table.list("agents", read_agent),
        address: table.get("address").and_then(Value::ip),
        reflector: table.get("reflector").and_then(Value::ip),
        collector: table.get("collector").and_then(Value::ip),
        max_bandwidth: table.number("max_bandwidth", constraints::MAX_BANDWIDTH),
        ..Site::default()
    }
}

fn read_agent(item: Value) -> Option<Agent> {
    if item.toml.is_str() {
        return Some(Agent { key: item.public_key()?, machine: Vec::new(), probes: true });
    }

    let mut table =
        item.table("each agent as \"KEY\", or { key = \"KEY\", machine = \"192.0.2.1\" }")?;
    let key = table.require("key", "\"KEY\"").and_then(Value::public_key);
    let machine = table.list("machine", Value::address);
    let probes = table.boolean("probes").unwrap_or(true);
    Some(Agent { key: key?, machine, probes })
}

/// Reads a latitude and a longitude.
pub(crate) fn read_location(value: Value) -> Option<[f64; 2]> {
    let [latitude, longitude] = value.items().collect::<Vec<_>>()[..] else {
        return value.expected("[latitude, longitude], such as [50.11, 8.68]");
    };
    Some([
        latitude.checked_number(constraints::LATITUDE)?,
        longitude.checked_number(constraints::LONGITUDE)?,
    ])
}
