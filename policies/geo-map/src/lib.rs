//! Picks the first site that is not full, from the operator's list for the client's ASN, country or
//! continent. If a list has no such site, the next wider list that matches the client is tried.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;
use windrose_sdk::{Pool, Query, Select, Settings, Sites, log, not_negative, policy};

const CONTINENTS: [&str; 7] = ["AF", "AN", "AS", "EU", "NA", "OC", "SA"];

#[derive(Deserialize)]
#[serde(untagged, expecting = "write a site's name, or a list of them")]
enum Names {
    One(String),
    Many(Vec<String>),
}

type Table = BTreeMap<String, Names>;

#[derive(Default, Deserialize)]
#[serde(default)]
struct GeoMap {
    asn: Table,
    country: Table,
    continent: Table,
    default: Option<Names>,
    max_load: Option<f64>,
    /// The distinct lists. Many keys have the same one.
    #[serde(skip)]
    lists: Vec<Vec<String>>,
    /// For `asn`, `country`, `continent` and `default` in that order, a map from key to list index.
    #[serde(skip)]
    maps: [BTreeMap<u32, usize>; 4],
    /// For each list, the index of its first available place.
    #[serde(skip)]
    first_places: Vec<Option<usize>>,
    #[serde(skip)]
    sites: Sites,
    #[serde(skip)]
    has_checked_names: bool,
}

fn code(letters: [u8; 2]) -> u32 {
    u16::from_be_bytes(letters).into()
}

/// Parses a key of the table `parameter`. `text` is in upper case. The error says what to write.
fn parse_key(parameter: &str, text: &str) -> Result<u32, &'static str> {
    let letters = <[u8; 2]>::try_from(text.as_bytes())
        .ok()
        .filter(|letters| letters.iter().all(u8::is_ascii_uppercase));
    match parameter {
        "asn" => text.trim_start_matches("AS").parse().map_err(|_| "a number, such as 3320"),
        "country" if text == "UK" => Err("GB"),
        "country" => letters.map(code).ok_or("two letters, such as DE"),
        "continent" => letters
            .filter(|_| CONTINENTS.contains(&text))
            .map(code)
            .ok_or("AF, AN, AS, EU, NA, OC or SA"),
        _ => Ok(0),
    }
}

impl Select for GeoMap {
    fn configure(&mut self, _: &Settings) -> Result<(), String> {
        let default =
            &mut self.default.take().map(|names| (String::new(), names)).into_iter().collect();
        let tables = [
            ("asn", &mut self.asn),
            ("country", &mut self.country),
            ("continent", &mut self.continent),
            ("default", default),
        ];
        let mut known = BTreeMap::new();
        for ((parameter, table), map) in tables.into_iter().zip(&mut self.maps) {
            for (text, names) in std::mem::take(table) {
                let key = parse_key(parameter, &text.trim().to_ascii_uppercase());
                let key =
                    key.map_err(|fix| format!("`{parameter}` cannot have {text:?}; write {fix}"))?;
                let names = match names {
                    Names::One(name) => vec![name],
                    Names::Many(names) => names,
                };
                let names: Vec<_> = names.iter().map(|name| name.trim().to_lowercase()).collect();
                let list = known.entry(names).or_insert_with_key(|names| {
                    self.lists.push(names.clone());
                    self.lists.len() - 1
                });
                if map.insert(key, *list).is_some() {
                    return Err(format!("`{parameter}` has {text:?} twice"));
                }
            }
        }
        if self.lists.is_empty() {
            return Err("it needs `asn`, `country`, `continent` or `default`, such as country.DE = [\"fra\"]".into());
        }
        not_negative(&[("max_load", self.max_load.unwrap_or(0.0))])
    }

    fn update(&mut self, pool: &Pool) {
        self.sites = Sites::new(pool, self.max_load);
        let places = self.sites.places().iter().enumerate();
        let by_name: BTreeMap<_, _> =
            places.filter_map(|(at, place)| Some((&place.site.as_ref()?.name, at))).collect();
        let first = |list: &Vec<String>| list.iter().find_map(|name| by_name.get(name).copied());
        self.first_places = self.lists.iter().map(first).collect();

        if !self.has_checked_names {
            self.has_checked_names = true;
            let sites: BTreeSet<_> = pool
                .metrics
                .iter()
                .filter_map(|metric| metric.name.strip_prefix("site."))
                .collect();
            let mut unknown =
                self.lists.iter().flatten().filter(|name| !sites.contains(name.as_str()));
            if let Some(name) = unknown.next() {
                let others: BTreeSet<_> = unknown.filter(|&other| other != name).collect();
                let more = match others.len() {
                    0 => String::new(),
                    count => format!(" and {count} more"),
                };
                log::warn(&format!(
                    "the map names {name:?}{more}, where the service has no endpoint"
                ));
            }
        }
    }

    fn select(&mut self, query: &mut Query) -> usize {
        let client = query.client();
        let [asn, country, continent, default] = &self.maps;
        // A fact is read only if it is needed, which keeps the ECS scope wide.
        let look_up = |map: &BTreeMap<u32, usize>, fact: &dyn Fn() -> Option<u32>| {
            if map.is_empty() {
                return None;
            }
            self.first_places[*map.get(&fact()?)?]
        };
        self.sites.pick(query, |_, _| {
            look_up(asn, &|| client.asn())
                .or_else(|| look_up(country, &|| client.country().map(code)))
                .or_else(|| look_up(continent, &|| client.continent().map(code)))
                .or_else(|| look_up(default, &|| Some(0)))
        })
    }
}

policy!(select = GeoMap);
