//! Converts the maps of the geoip plugin to sites, client rules and policy parameters.
//!
//! A client rule can pin a network to only one site, and it applies to all services. The networks
//! in `nets` therefore get private AS numbers instead, for which each service's `geo-map` policy
//! has its own complete list of sites.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::Path;

use anyhow::Result;
use windrose_model::Network;

use crate::syntax::{self, Value};
use crate::{Notes, toml_array, toml_string};

/// The start of the 32-bit range for private use (RFC 6996).
const FIRST_PRIVATE_ASN: u32 = 4_200_000_000;
const CONVERTED_KEYS: &[&str] = &["geoip2_db", "datacenters", "nets", "map", "auto_dc_coords"];

/// Site names in order of preference.
type Sites = Vec<String>;

#[derive(Default)]
pub(crate) struct Map {
    pub(crate) datacenters: Sites,
    /// The sites for each `geo-map` parameter, such as `country.DE`. It is empty if the map chooses
    /// by distance.
    pub(crate) preferences: BTreeMap<String, Sites>,
    nets: HashMap<Network, Sites>,
}

impl Map {
    /// Returns the sites of the most specific entry in `nets` that contains `network`.
    fn longest_match(&self, network: Network) -> Option<Sites> {
        let mut prefixes = (0..=network.prefix_len()).rev();
        prefixes.find_map(|prefix| self.nets.get(&network.truncate(prefix))).cloned()
    }

    /// Adds the preferences for one country or continent. `kind` is the `geo-map` parameter.
    fn add_region(
        &mut self,
        kind: &str,
        code: &str,
        region: &Value,
        note: &mut impl FnMut(String),
    ) {
        let sites = site_names(region.get("default").unwrap_or(region));
        if sites == ["auto"] {
            note(format!("`auto` for {code} is left out"));
        } else if !sites.is_empty() {
            self.preferences.insert(format!("{kind}.{}", toml_string(code)), sites);
        }
    }
}

#[derive(Default)]
pub(crate) struct Maps {
    pub(crate) by_name: BTreeMap<String, Map>,
    databases: Vec<String>,
    /// The coordinates of each site.
    locations: BTreeMap<String, Vec<f64>>,
    /// The networks of each `[[client]]` section, keyed by its other line.
    client_rules: BTreeMap<String, Vec<String>>,
}

impl Maps {
    /// Reads the plugin's `maps`. File names in them are relative to `directory`.
    pub(crate) fn read(config: &Value, directory: &Path, notes: &mut Notes) -> Result<Self> {
        let mut maps = Self::default();
        for (name, settings) in config.entries() {
            let mut note = |note| notes.add(format!("map {name}"), note);
            let map = maps.read_map(settings, directory, &mut note)?;
            maps.by_name.insert(name.into(), map);
        }

        maps.assign_asns();
        Ok(maps)
    }

    fn read_map(
        &mut self,
        settings: &Value,
        directory: &Path,
        note: &mut impl FnMut(String),
    ) -> Result<Map> {
        for (key, _) in settings.entries_except(CONVERTED_KEYS) {
            note(format!("{key} is left out"));
        }

        if let Some(file) = settings.get_or_empty("geoip2_db").as_str() {
            let database = directory.join(file).display().to_string();
            if !self.databases.contains(&database) {
                self.databases.push(database);
            }
        }

        for (site, coordinates) in settings.get_or_empty("auto_dc_coords").entries() {
            let location: Vec<f64> =
                coordinates.strings().into_iter().flat_map(str::parse).collect();
            if *self.locations.entry(site.to_lowercase()).or_insert(location.clone()) != location {
                note(format!("{site} keeps the location that an earlier map gives it"));
            }
        }

        let mut map =
            Map { datacenters: site_names(settings.get_or_empty("datacenters")), ..Map::default() };
        let nets = match settings.get_or_empty("nets") {
            Value::String(file) => &syntax::read(&directory.join(file))?,
            nets => nets,
        };
        for (network, sites) in nets.entries() {
            match network.parse() {
                Ok(network) => drop(map.nets.insert(network, site_names(sites))),
                Err(cause) => note(format!("{network} {cause}")),
            }
        }

        let regions = settings.get_or_empty("map");
        let default = regions.get("default").map(site_names).filter(|sites| sites != &["auto"]);
        if settings.get("auto_dc_coords").is_some() && default.is_none() {
            if has_subregions(regions) {
                note("distance decides for all clients, so the lists in `map` are left out".into());
            }
            note("a client without a location gets any site, not the first".into());
            self.pin_networks(std::mem::take(&mut map.nets), note);
            return Ok(map);
        }

        map.preferences.insert("default".into(), default.unwrap_or(map.datacenters.clone()));
        for (continent_code, continent) in regions.entries_except(&["default"]) {
            for (code, country) in continent.entries_except(&["default"]) {
                if has_subregions(country) {
                    note(format!("regions and cities of {code} are not distinguished"));
                }
                map.add_region("country", code, country, note);
            }
            map.add_region("continent", continent_code, continent, note);
        }
        Ok(map)
    }

    /// Pins each network to its first site, for a map that otherwise chooses by distance.
    fn pin_networks(&mut self, nets: HashMap<Network, Sites>, note: &mut impl FnMut(String)) {
        for (network, sites) in nets {
            note("`nets` pins clients to their first site, for every service that has it".into());
            if let Some(site) = sites.first() {
                self.add_client_rule(format!("site = {}", toml_string(site)), network);
            }
        }
    }

    /// Gives each network in `nets` a private AS number. Networks share one if every map gives them
    /// the same sites.
    fn assign_asns(&mut self) {
        let mut networks: Vec<Network> =
            self.by_name.values().flat_map(|map| map.nets.keys().copied()).collect();
        networks.sort_by_key(|network| (network.address(), network.prefix_len()));
        networks.dedup();

        let mut asns = HashMap::new();
        for network in networks {
            let sites_by_map: Vec<_> =
                self.by_name.values().map(|map| map.longest_match(network)).collect();
            let next_asn = FIRST_PRIVATE_ASN + asns.len() as u32;
            let asn = *asns.entry(sites_by_map.clone()).or_insert(next_asn);

            for (map, sites) in self.by_name.values_mut().zip(sites_by_map) {
                if let Some(sites) = sites {
                    map.preferences.insert(format!("asn.{asn}"), sites);
                }
            }
            self.add_client_rule(format!("asn = {asn}"), network);
        }
    }

    fn add_client_rule(&mut self, rule: String, network: Network) {
        self.client_rules.entry(rule).or_default().push(network.to_string());
    }

    /// Returns the `[geo]`, `[site.NAME]` and `[[client]]` sections.
    pub(crate) fn sections(&self, notes: &mut Notes) -> Vec<String> {
        let mut sections = Vec::new();
        if let [first, _, ..] = &self.databases[..] {
            notes.add(
                "geoip",
                format!("all maps share their databases, and {first} takes precedence"),
            );
        }
        if !self.databases.is_empty() {
            sections.push(format!("[geo]\ndatabase = {}\n", toml_array(&self.databases)));
        }

        // If one site has a section, every site needs one.
        if !self.locations.is_empty() {
            let sites: BTreeSet<_> =
                self.by_name.values().flat_map(|map| &map.datacenters).collect();
            for site in sites {
                let location =
                    self.locations.get(site).map(|location| format!("location = {location:?}\n"));
                sections.push(format!(
                    "[site.{}]\n{}",
                    toml_string(site),
                    location.unwrap_or_default()
                ));
            }
        }

        for (rule, networks) in &self.client_rules {
            sections.push(format!("[[client]]\nnetwork = {}\n{rule}\n", toml_array(networks)));
        }
        sections
    }
}

fn has_subregions(region: &Value) -> bool {
    region.entries_except(&["default"]).next().is_some()
}

fn site_names(value: &Value) -> Sites {
    value.strings().into_iter().map(str::to_lowercase).collect()
}
