//! `[site.NAME]`

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use windrose_model::{Agent, Observers, Site};

use crate::key;
use crate::service::read_address;
use crate::table::Table;
use crate::value::Value;

#[derive(Default)]
pub struct Sites {
    by_name: BTreeMap<String, Arc<Site>>,
    /// A file with no `[site.*]` section may use sites as bare labels.
    declared: bool,
    pub(crate) are_in_fleet: bool,
}

impl Sites {
    pub(crate) fn find(&mut self, value: Value) -> Option<Arc<Site>> {
        self.find_named(value, value.text()?)
    }

    /// For a name that is the key of `value`.
    pub(crate) fn find_named(&mut self, value: Value, name: &str) -> Option<Arc<Site>> {
        let name = name.to_lowercase();
        if !self.declared && !self.by_name.contains_key(&name) {
            self.add(Site { name: name.clone(), ..Site::default() });
        }
        let site = self.by_name.get(&name).cloned();
        if site.is_none() {
            value.undefined("site", &name, self.by_name.keys().map(String::as_str));
        }
        site
    }

    /// A site that has someone to probe from it.
    pub(crate) fn find_observer(
        &mut self,
        value: Value,
        home: Option<&str>,
    ) -> Option<(Arc<Site>, Observers)> {
        let site = self.find(value)?;
        let observers = Observers::of_site(&site, home);
        if observers.is_empty() {
            let fix = "give it `agents`, or make it the `site` of [server]";
            value.error(format!("site {} has nobody to probe from it", site.name), fix);
        }
        Some((site, observers))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Arc<Site>> {
        self.by_name.values()
    }

    pub(crate) fn into_list(self) -> Vec<Arc<Site>> {
        self.by_name.into_values().collect()
    }

    /// Returns whether the name is new.
    fn add(&mut self, site: Site) -> bool {
        let site = Site { id: self.by_name.len() as u32, is_in_fleet: self.are_in_fleet, ..site };
        self.by_name.insert(site.name.clone(), Arc::new(site)).is_none()
    }
}

pub fn read_all(root: &mut Table, are_in_fleet: bool) -> Sites {
    let (mut sites, mut keys) = (Sites { are_in_fleet, ..Sites::default() }, HashSet::new());
    let sections = root.get("site").and_then(|it| it.table("each site as a [site.NAME] section"));
    for section in sections.into_iter().flat_map(Table::rest) {
        let Some(mut table) = section.table("each site as a [site.NAME] section") else { continue };
        let agent = |item: Value| {
            let agent = read_agent(item)?;
            if !keys.insert(agent.key) {
                item.error("this key is listed twice", "give each agent a state folder of its own");
            }
            Some(agent)
        };
        let site = Site {
            id: 0,
            is_in_fleet: are_in_fleet,
            name: section.key.to_lowercase(),
            location: table.get("location").and_then(read_location),
            agents: table
                .get("agents")
                .into_iter()
                .flat_map(Value::items)
                .filter_map(agent)
                .collect(),
            address: table.get("address").and_then(Value::ip),
            reflector: table.get("reflector").and_then(Value::ip),
            collector: table.get("collector").and_then(Value::ip),
            max_bandwidth: table
                .get("max_bandwidth")
                .and_then(|it| it.number(1e-9..=1e18, "a number above 0")),
        };
        if site.collector.is_some() && (site.agents.is_empty() || site.collector == site.reflector)
        {
            table.error(
                "a `collector` is a second address of an agent",
                "give the site `agents` and another `reflector`, or remove it",
            );
        }
        if site.collector.zip(site.reflector).is_some_and(|(a, b)| a.is_ipv4() != b.is_ipv4()) {
            table.error(
                "`collector` and `reflector` are of two families",
                "make both IPv4, or both IPv6",
            );
        }
        sites.declared = true;
        if !sites.add(site) {
            table.error(format!("site \"{}\" is given twice", section.key), "remove one of them");
        }
    }
    sites
}

fn read_agent(item: Value) -> Option<Agent> {
    if item.toml.is_str() {
        return Some(Agent { key: key::read(item)?, machine: Vec::new(), probes: true });
    }
    let mut table =
        item.table("each agent as \"KEY\", or { key = \"KEY\", machine = \"192.0.2.1\" }")?;
    let key = table.require("key", "\"KEY\"").and_then(key::read);
    let machine =
        table.get("machine").into_iter().flat_map(Value::items).filter_map(read_address).collect();
    let probes = table.get("probes").and_then(Value::flag).unwrap_or(true);
    Some(Agent { key: key?, machine, probes })
}

pub(crate) fn read_location(value: Value) -> Option<[f64; 2]> {
    let [latitude, longitude] = value.items().collect::<Vec<_>>()[..] else {
        return value.expected("[latitude, longitude], such as [50.11, 8.68]");
    };
    Some([
        latitude.number(-90.0..=90.0, "a latitude from -90 to 90")?,
        longitude.number(-180.0..=180.0, "a longitude from -180 to 180")?,
    ])
}
