//! `[forward]`

use std::net::SocketAddr;
use std::time::Duration;

use windrose_dns::{Name, name};
use windrose_model::{CacheSettings, Forward, Server};

use crate::server::socket_address;
use crate::table::Table;
use crate::value::Value;

const UPSTREAMS: usize = 16;
const DAY: u32 = 86_400;

pub(crate) fn read(section: Value, server: &Server) -> Option<Forward> {
    let mut table = section.table("it as a [forward] section")?;
    let domains =
        table.get("domains").and_then(|it| it.table("{ \"corp.example\" = [\"10.0.0.53\"] }"));
    let mut routes = Vec::<(Name, _)>::new();
    for value in domains.into_iter().flat_map(Table::rest) {
        match windrose_model::parse_name(value.key) {
            _ if value.toml.is_table() => {
                value.error("a domain's name is taken apart at its dots", "put it in quotes")
            }
            Err(cause) => value
                .error(format!("\"{}\" is not a domain name: {cause}", value.key), "correct it"),
            Ok(name) if *name == *name::ROOT || name::is_wildcard(&name) => value.error(
                format!("{name} names no domain"),
                "a domain takes in all under it, and `upstreams` the rest",
            ),
            Ok(name) if routes.iter().any(|it| it.0 == name) => {
                value.error(format!("{name} is given twice"), "join them")
            }
            Ok(name) => routes.push((name, read_upstreams(value, server))),
        }
    }
    let mut ports = |key| {
        let port = |it: Value| {
            socket_address(it, 0).and_then(|address| {
                Some(address)
                    .filter(|it| it.port() > 0)
                    .or_else(|| it.expected("an address with a port"))
            })
        };
        Vec::from_iter(table.get(key).into_iter().flat_map(Value::items).filter_map(port))
    };
    let (hints, intercept) = (ports("hints"), ports("intercept"));
    if intercept.iter().any(|it| !it.ip().is_unspecified()) {
        table.error(
            "intercepted queries come to any address",
            "write `intercept` as \"0.0.0.0:PORT\" or \"[::]:PORT\"",
        );
    }
    let upstreams = match routes.is_empty() && intercept.is_empty() {
        true => table.require("upstreams", "[\"192.0.2.53\"]"),
        false => table.get("upstreams"),
    };
    routes.extend(upstreams.map(|it| (Name::from_wire(name::ROOT), read_upstreams(it, server))));
    let allow = table
        .require("allow", "[\"127.0.0.0/8\"], with the networks of your own clients")
        .into_iter()
        .flat_map(Value::items);
    let allow = allow.filter_map(|value| {
        let network = value.network()?;
        if network.prefix_len() == 0 {
            value.error(
                format!("{network} would make this an open resolver"),
                "list your own networks",
            );
        }
        Some(network)
    });
    Some(Forward {
        allow: allow.collect(),
        routes,
        hints,
        intercept,
        caching: read_caching(&mut table),
    })
}

fn read_caching(table: &mut Table) -> CacheSettings {
    let usual = CacheSettings::default();
    let mut bytes = |key, usual| {
        table
            .get(key)
            .and_then(|it| it.size(100_000..=64_000_000_000))
            .map_or(usual, |it| it as usize)
    };
    let (bytes, predict_bytes) =
        (bytes("cache", usual.bytes), bytes("predict_memory", usual.predict_bytes));
    let mut seconds = |key, usual| {
        let given = table
            .get(key)
            .and_then(|it| it.duration(Duration::ZERO..=Duration::from_secs((7 * DAY).into())));
        given.map_or(usual, |it| it.as_secs() as u32)
    };
    CacheSettings {
        bytes,
        predict_bytes,
        max_ttl: seconds("max_ttl", usual.max_ttl),
        max_negative_ttl: seconds("max_negative_ttl", usual.max_negative_ttl),
        stale: seconds("stale", usual.stale),
        predict: table.get("predict").and_then(Value::flag).unwrap_or(false),
        budget: table.get("budget").and_then(|it| it.whole(1..=100_000)).unwrap_or(usual.budget),
    }
}

fn read_upstreams(list: Value, server: &Server) -> Vec<SocketAddr> {
    let mut upstreams = Vec::new();
    for item in list.non_empty_items() {
        let Some(address) = socket_address(item, 53) else { continue };
        let is_ours = |it: &SocketAddr| {
            let is_any = it.ip().is_unspecified()
                && it.is_ipv4() == address.is_ipv4()
                && address.ip().is_loopback();
            *it == address || is_any && it.port() == address.port()
        };
        if address.port() == 0 || address.ip().is_unspecified() {
            item.error(format!("{address} cannot be asked"), "name a resolver's address and port");
        } else if server.listen.iter().chain(&server.public).any(is_ours) {
            item.error(format!("{address} is this server itself"), "name a resolver");
        } else if upstreams.len() == UPSTREAMS {
            item.error(format!("there are more than {UPSTREAMS} upstreams"), "remove some");
        } else if !upstreams.contains(&address) {
            upstreams.push(address);
        }
    }
    upstreams
}
