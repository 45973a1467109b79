//! Reads the `[forward]` section.

use std::collections::HashSet;
use std::net::SocketAddr;

use windrose_dns::{Name, name};
use windrose_model::{CacheSettings, Forward, constraints, parse_name};

use crate::table::Table;
use crate::value::Value;

/// A domain with its upstream resolvers.
type Route = (Name, Vec<SocketAddr>);

pub(crate) fn read(root: &mut Table) -> Option<Forward> {
    let mut table = root.section("forward")?;
    let mut routes = table.get("domains").and_then(read_domains).unwrap_or_default();
    let hints = table.list("hints", read_listen_address);
    let intercept = table.list("intercept", read_listen_address);
    if let Some(list) = table.get("upstreams") {
        routes.push((Name::from_wire(name::ROOT), read_upstreams(list)));
    }

    let example = "[\"127.0.0.0/8\"], with the networks of your own clients";
    let allow = table.require_list("allow", example, Value::network);
    Some(Forward { routes, allow, cache: read_cache(&mut table), hints, intercept })
}

fn read_domains(value: Value) -> Option<Vec<Route>> {
    let table = value.table("{ \"corp.example\" = [\"10.0.0.53\"] }")?;
    Some(value.read_each(table.into_remaining(), read_domain))
}

fn read_domain(value: Value) -> Option<Route> {
    match parse_name(value.key) {
        _ if value.is_table() => {
            value.error("TOML splits this domain at its dots", "put it in quotes")
        }
        Err(cause) => {
            value.error(format!("\"{}\" is not a domain name: {cause}", value.key), "correct it")
        }
        Ok(domain) if *domain == *name::ROOT => {
            value.error("the root cannot be in `domains`", "list its resolvers in `upstreams`");
        }
        Ok(domain) => return Some((domain, read_upstreams(value))),
    }
    None
}

/// Reads a list of resolvers, and drops the repeats.
fn read_upstreams(list: Value) -> Vec<SocketAddr> {
    let mut seen = HashSet::new();
    list.read_items(|item| item.socket_address(53).filter(|&address| seen.insert(address)))
}

fn read_listen_address(value: Value) -> Option<SocketAddr> {
    value.check(Some(value.socket_address(0)?), constraints::WITH_PORT)
}

fn read_cache(table: &mut Table) -> CacheSettings {
    let default = CacheSettings::default();
    CacheSettings {
        bytes: read_bytes(table, "cache").unwrap_or(default.bytes),
        predict_bytes: read_bytes(table, "predict_memory").unwrap_or(default.predict_bytes),
        max_ttl: read_seconds(table, "max_ttl").unwrap_or(default.max_ttl),
        max_negative_ttl: read_seconds(table, "max_negative_ttl")
            .unwrap_or(default.max_negative_ttl),
        stale: read_seconds(table, "stale").unwrap_or(default.stale),
        predict: table.boolean("predict").unwrap_or(default.predict),
        budget: table.integer("budget", constraints::PREFETCH_BUDGET).unwrap_or(default.budget),
    }
}

fn read_bytes(table: &mut Table, key: &'static str) -> Option<usize> {
    Some(table.get(key)?.size(constraints::CACHE_BYTES)? as usize)
}

fn read_seconds(table: &mut Table, key: &'static str) -> Option<u32> {
    Some(table.duration(key, constraints::CACHE_TIME)?.as_secs() as u32)
}
