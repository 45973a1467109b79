//! `[[client]]`

use std::collections::HashMap;
use std::time::Duration;

use windrose_model::{ClientRule, ProbeMode, parse_geo_code};

use crate::site::{Sites, read_location};
use crate::table::Table;
use crate::value::Value;

const CONTINENTS: [&str; 7] = ["AF", "AN", "AS", "EU", "NA", "OC", "SA"];

pub fn read_all(root: &mut Table, sites: &mut Sites, is_active: bool) -> Vec<ClientRule> {
    let mut lines = HashMap::new();
    let read = |entry: Value| {
        let rule = read(entry.table("it as a [[client]] section")?, sites, is_active);
        for &network in &rule.networks {
            if let Some(first) = lines.insert(network, entry.line()) {
                entry.error(format!("{network} is also in the rule on line {first}"), "join them");
            }
        }
        Some(rule)
    };
    root.get("client").into_iter().flat_map(Value::items).filter_map(read).collect()
}

fn read(mut table: Table, sites: &mut Sites, is_active: bool) -> ClientRule {
    let networks =
        table.require("network", "\"10.1.0.0/16\"").into_iter().flat_map(Value::non_empty_items);
    let networks = networks.filter_map(Value::network).collect();
    let figures = table.get("latency").and_then(|it| it.table("{ SITE = \"12ms\" }"));
    let figure = |it: Value| {
        // A bare number is seconds everywhere else, and would be meant as milliseconds here.
        let has_unit = it.toml.as_str().is_some_and(|text| text.contains(char::is_alphabetic));
        let time = if has_unit {
            it.duration(Duration::ZERO..=Duration::from_secs(60))
        } else {
            it.expected("it with its unit, such as \"12ms\"")
        };
        Some((sites.find_named(it, it.key)?.id, time?))
    };
    let latency = figures.into_iter().flat_map(Table::rest).filter_map(figure).collect();
    let probe = table.get("probe").and_then(|value| {
        use ProbeMode::*;
        let probe = value.choice(&[
            ("always", Always),
            ("never", Never),
            ("on-failure", OnFailure),
            ("proved", Proved),
        ])?;
        if probe != Never && !is_active {
            value.warn("nothing is probed while probing is off", "set active = true in [latency]");
        }
        Some(probe)
    });
    let continents = CONTINENTS.map(|code| (code, code));
    ClientRule {
        networks,
        latency,
        site: table.get("site").and_then(|it| Some(sites.find(it)?.id)),
        probe,
        location: table.get("location").and_then(read_location),
        country: table.get("country").and_then(|it| {
            parse_geo_code(it.text()?).or_else(|| it.expected("two letters, such as \"DE\""))
        }),
        continent: table.get("continent").and_then(|it| parse_geo_code(it.choice(&continents)?)),
        asn: table.get("asn").and_then(|it| it.whole(1..=u32::MAX)),
    }
}
