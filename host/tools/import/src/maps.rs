//! The maps of the geoip plugin become sites, client rules and a policy's parameters.
//!
//! A rule can pin a network to one site only, and for all services. So the networks of `nets` get private AS
//! numbers instead, for which each service's `geo-map` has its own whole list.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use anyhow::Result;
use windrose_model::Network;

use crate::syntax::{self, Value};
use crate::{Notes, list, quote};

/// RFC 6996.
const FIRST_PRIVATE_ASN: u32 = 4_200_000_000;
const KNOWN: &[&str] = &["geoip2_db", "datacenters", "nets", "map", "auto_dc_coords"];

type Sites = Vec<String>;

#[derive(Default)]
pub(crate) struct Map {
    pub(crate) datacenters: Sites,
    /// By the parameter of `geo-map`, such as `country.DE`. Empty where distance decides.
    pub(crate) lists: BTreeMap<String, Sites>,
    nets: HashMap<Network, Sites>,
}

#[derive(Default)]
pub(crate) struct Maps {
    pub(crate) by_name: BTreeMap<String, Map>,
    databases: Vec<String>,
    locations: BTreeMap<String, Vec<f64>>,
    /// The networks that have each key of `[[client]]`.
    rules: BTreeMap<String, Vec<String>>,
}

impl Maps {
    pub(crate) fn read(maps: &Value, folder: &Path, notes: &mut Notes) -> Result<Self> {
        let mut all = Self::default();
        for (name, settings) in maps.entries_besides(&[]) {
            let map =
                all.read_one(settings, folder, &mut |note| notes.add(format!("map {name}"), note))?;
            all.by_name.insert(name.into(), map);
        }
        all.number_networks();
        Ok(all)
    }

    fn read_one(
        &mut self,
        settings: &Value,
        folder: &Path,
        note: &mut impl FnMut(String),
    ) -> Result<Map> {
        settings.entries_besides(KNOWN).for_each(|it| note(format!("{} is left out", it.0)));
        let database =
            settings.part("geoip2_db").text().map(|it| folder.join(it).display().to_string());
        self.databases.extend(database.filter(|it| !self.databases.contains(it)));
        for (site, place) in settings.part("auto_dc_coords").entries_besides(&[]) {
            let place = Vec::from_iter(place.texts().into_iter().flat_map(str::parse));
            if *self.locations.entry(site.to_lowercase()).or_insert(place.clone()) != place {
                note(format!("{site} keeps the place that an earlier map gives it"));
            }
        }
        let mut map = Map { datacenters: sites(settings.part("datacenters")), ..Map::default() };
        let nets = match settings.part("nets") {
            Value::Text(file) => &syntax::read(&folder.join(file))?,
            nets => nets,
        };
        for (network, order) in nets.entries_besides(&[]) {
            match network.parse() {
                Ok(network) => drop(map.nets.insert(network, sites(order))),
                Err(cause) => note(format!("{network} {cause}")),
            }
        }

        let (places, is_automatic) =
            (settings.part("map"), settings.get("auto_dc_coords").is_some());
        let default = places.get("default").map(sites).filter(|it| it != &["auto"]);
        if is_automatic && default.is_none() {
            if places.entries_besides(&["default"]).next().is_some() {
                note("distance decides for all clients, so the lists in `map` are left out".into());
            }
            note("a client without a location gets any site, not the first".into());
            for (network, order) in std::mem::take(&mut map.nets) {
                note(
                    "`nets` pins clients to their first site, for every service that has it".into(),
                );
                let rule = order.first().map(|it| format!("site = {}", quote(it)));
                rule.into_iter()
                    .for_each(|it| self.rules.entry(it).or_default().push(network.to_string()));
            }
            return Ok(map);
        }
        map.lists.insert("default".into(), default.unwrap_or(map.datacenters.clone()));
        for (continent, inside) in places.entries_besides(&["default"]) {
            let countries =
                inside.entries_besides(&["default"]).map(|(code, it)| ("country", code, it));
            for (kind, code, place) in countries.chain([("continent", continent, inside)]) {
                if kind == "country" && place.entries_besides(&["default"]).next().is_some() {
                    note(format!("regions and cities of {code} are not told apart"));
                }
                match sites(place.get("default").unwrap_or(place)) {
                    order if order == ["auto"] => note(format!("`auto` for {code} is left out")),
                    order if order.is_empty() => {}
                    order => drop(map.lists.insert(format!("{kind}.{}", quote(code)), order)),
                }
            }
        }
        Ok(map)
    }

    /// Networks for which every map has the same list share a number.
    fn number_networks(&mut self) {
        let networks = self.by_name.values().flat_map(|it| it.nets.keys());
        let networks =
            BTreeMap::from_iter(networks.map(|&it| ((it.address(), it.prefix_len()), it)));
        let mut numbers = HashMap::new();
        for network in networks.into_values() {
            let closest = |map: &Map| {
                (0..=network.prefix_len())
                    .rev()
                    .find_map(|it| map.nets.get(&network.truncate(it)))
                    .cloned()
            };
            let (lists, next) =
                (Vec::from_iter(self.by_name.values().map(closest)), numbers.len() as u32);
            let number = *numbers.entry(lists.clone()).or_insert(FIRST_PRIVATE_ASN + next);
            for (map, order) in self.by_name.values_mut().zip(lists) {
                map.lists.extend(order.map(|it| (format!("asn.{number}"), it)));
            }
            self.rules.entry(format!("asn = {number}")).or_default().push(network.to_string());
        }
    }

    pub(crate) fn sections(&self, notes: &mut Notes) -> Vec<String> {
        if let [first, _, ..] = &self.databases[..] {
            notes.add(
                "geoip",
                format!("all maps share their databases, of which {first} counts first"),
            );
        }
        let geo = (!self.databases.is_empty())
            .then(|| format!("[geo]\ndatabase = {}\n", list(&self.databases)));
        // Once one site has a section, all need one.
        let names = self
            .by_name
            .values()
            .flat_map(|it| &it.datacenters)
            .filter(|_| !self.locations.is_empty());
        let sites = std::collections::BTreeSet::from_iter(names).into_iter().map(|name| {
            let location = self.locations.get(name).map(|it| format!("location = {it:?}\n"));
            format!("[site.{}]\n{}", quote(name), location.unwrap_or_default())
        });
        let rules = self
            .rules
            .iter()
            .map(|(rule, networks)| format!("[[client]]\nnetwork = {}\n{rule}\n", list(networks)));
        geo.into_iter().chain(sites).chain(rules).collect()
    }
}

fn sites(value: &Value) -> Sites {
    value.texts().into_iter().map(str::to_lowercase).collect()
}
