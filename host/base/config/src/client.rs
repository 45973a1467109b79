//! Reads the `[[client]]` sections.

use std::time::Duration;

use windrose_model::{ClientRule, constraints, parse_geo_code};

use crate::site::{Sites, read_location};
use crate::table::Table;
use crate::value::Value;

pub(crate) fn read_all(root: &mut Table, sites: &mut Sites) -> Vec<ClientRule> {
    root.sections("client", |table| Some(read(table, sites)))
}

fn read(mut table: Table, sites: &mut Sites) -> ClientRule {
    let networks = table.require_list("network", "\"10.1.0.0/16\"", Value::network);
    let rtts = table.get("latency").and_then(|value| value.table("{ SITE = \"12ms\" }"));
    let rtts =
        rtts.into_iter().flat_map(Table::into_remaining).filter_map(|value| read_rtt(value, sites));

    ClientRule {
        networks,
        latency: rtts.collect(),
        probe: table.get("probe").and_then(Value::variant),
        site: table.get("site").and_then(|value| Some(sites.find(value)?.id)),
        location: table.get("location").and_then(read_location),
        country: table.get("country").and_then(read_country),
        continent: table.get("continent").and_then(read_continent),
        asn: table.integer("asn", constraints::ASN),
    }
}

/// Reads one entry of `latency`, and returns the site's id with the RTT.
fn read_rtt(value: Value, sites: &mut Sites) -> Option<(u32, Duration)> {
    // A bare number means seconds everywhere else, but would be meant as milliseconds here.
    let has_unit = value.toml.as_str().is_some_and(|text| text.contains(char::is_alphabetic));
    let rtt = if has_unit {
        value.duration(constraints::CLIENT_RTT)
    } else {
        value.expected("it with its unit, such as \"12ms\"")
    };
    Some((sites.find_named(value, value.key)?.id, rtt?))
}

fn read_country(value: Value) -> Option<[u8; 2]> {
    value.check(parse_geo_code(value.text()?), constraints::COUNTRY)
}

fn read_continent(value: Value) -> Option<[u8; 2]> {
    parse_geo_code(value.choice(&constraints::CONTINENTS.map(|code| (code, code)))?)
}
