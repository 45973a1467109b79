//! `[[service]]`

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use windrose_dns::Name;
use windrose_model::{
    Address, AllDown, Endpoint, Persist, Pool, PoolId, Protocol, Service, Steering, SteeringId,
    SteeringRule, Subzone, limits,
};

use crate::check::{self, Checks};
use crate::site::Sites;
use crate::source_map::ServiceLines;
use crate::table::Table;
use crate::value::Value;
use crate::zone::Zones;
use crate::{policy, subzone};

/// The bundled policies whose pick depends on their own earlier ones.
const COUNTING: [&str; 4] = ["round-robin", "dal", "mrl", "balanced"];

pub(crate) fn read_all(
    root: &mut Table,
    zones: &Zones,
    subzones: &[Subzone],
    checks: &Checks,
    sites: &mut Sites,
) -> Vec<Arc<Service>> {
    let entries: Vec<_> = root.get("service").into_iter().flat_map(Value::items).collect();
    if let Some(surplus) = entries.get(limits::SERVICES) {
        let message = format!("there are more than {} services", limits::SERVICES);
        surplus.error(message, "use wildcard services, or split them among servers");
        return Vec::new();
    }
    let mut lines = HashMap::new();
    let mut services = Vec::new();
    for entry in entries {
        let table = entry.table("it as a [[service]] section");
        let Some((service, service_lines)) =
            table.and_then(|table| read(table, (zones, subzones), checks, sites))
        else {
            continue;
        };
        let name = &service.name;
        root.document.lines.borrow_mut().insert_service(name, service_lines);
        if let Some(first) = lines.insert(name.clone(), service_lines.service) {
            entry.error(format!("service {name} is also on line {first}"), "join their endpoints");
        } else if !zones.cover(name) {
            let fix = "write its full name, or add a [[zone]] that holds it";
            entry.error(format!("service {name} is in none of the zones"), fix);
        } else {
            services.push(Arc::new(service));
        }
    }
    services
}

fn read(
    mut table: Table,
    (zones, subzones): (&Zones, &[Subzone]),
    checks: &Checks,
    sites: &mut Sites,
) -> Option<(Service, ServiceLines)> {
    let errors_before = table.document.errors();
    let name = table.require("name", "\"www.example.com\"").and_then(Value::name);
    let named_checks = table.get("check").into_iter().flat_map(Value::items);
    let checks: Vec<_> = named_checks.filter_map(|value| check::find(value, checks)).collect();
    let alias = table.get("via").and_then(|via| subzone::read_via(via, name.as_ref()?, subzones));
    let (mut service, rule_lines) =
        read_service_keys(&mut table, name, Steering::default_rules(), None, sites)?;
    let is_flat =
        table.get("flatten").and_then(Value::flag).unwrap_or(zones.has_apex(&service.name));
    let is_flat = is_flat && service.pool.endpoints.iter().any(Endpoint::is_host);
    let select = service.steering.rules[0].name();
    if sites.are_in_fleet && service.steering.persist.is_some() && COUNTING.contains(&select) {
        let message = format!(
            "{select} goes by what each node has answered, so two that see a client group at the same moment may differ at first"
        );
        table.document.warn(
            rule_lines[0],
            message,
            "use weighted or hash with `persist` in a fleet",
        );
    }
    for check in checks.iter().filter(|it| it.method.protocol == Protocol::Agent) {
        let has_none = |it: &&Endpoint| {
            !it.fallback && check.observers(&it.address, it.site.as_deref()).is_empty()
        };
        for Endpoint { address, .. } in service.pool.endpoints.iter().filter(has_none) {
            let fix = format!(
                "add {{ key = \"KEY\", machine = \"{address}\" }} to the `agents` of its site"
            );
            table.error(format!("check {} needs an agent on {address}", check.name), fix);
        }
    }
    Arc::make_mut(&mut service.pool).checks = checks;
    let lines = ServiceLines { service: table.line, rules: rule_lines };
    (table.document.errors() == errors_before)
        .then_some((Service { alias, is_flattened: is_flat, ..service }, lines))
}

/// Reads the keys of a service that refer to no check, zone or subzone, and returns the service
/// with the lines of its rules. A rule that is left out is taken from `default_rules`. `implied`
/// is the policy of a rule that gives only parameters, where that is allowed.
pub fn read_service_keys(
    table: &mut Table,
    name: Option<Name>,
    default_rules: [SteeringRule; 2],
    implied: Option<&str>,
    sites: &mut Sites,
) -> Option<(Service, [u32; 2])> {
    let (select, ttl) = (table.get("select"), table.get("ttl"));
    let rule_lines = [select, ttl].map(|value| value.map_or(table.line, Value::line));
    let [default_select, default_ttl] = default_rules;
    let rules = [
        select.and_then(|value| policy::read_select(value, implied)).unwrap_or(default_select),
        ttl.and_then(|value| policy::read_ttl(value, implied)).unwrap_or(default_ttl),
    ];
    let answers = table.get("answers").and_then(|it| it.whole(1..=limits::ANSWERS)).unwrap_or(1);
    let list = table.require("endpoints", "[{ address = \"192.0.2.1\" }]");
    let mut endpoints = list.map(|list| read_endpoints(list, sites)).unwrap_or_default();
    let all_down = table.get("all_down").and_then(|it| read_all_down(it, &mut endpoints, sites));
    let persist = table.get("persist").and_then(read_persist);
    if persist.is_some() && answers > 1 {
        table.error(
            "a client cannot be kept on one endpoint while it is given several",
            "remove `answers` or `persist`",
        );
    }
    if endpoints.len() > limits::ENDPOINTS {
        let message = format!("the service has more than {} endpoints", limits::ENDPOINTS);
        table.error(message, "split it into several services");
    }
    endpoints.shrink_to_fit();
    let name = name?;
    let all_down = all_down.unwrap_or(AllDown::All);
    let pool =
        Arc::new(Pool { id: PoolId::of_service(&name), endpoints, checks: Vec::new(), all_down });
    let steering =
        Arc::new(Steering { id: SteeringId::of_service(&name), rules, answers, persist });
    Some((Service { name, pool, steering, alias: None, is_flattened: false }, rule_lines))
}

fn read_persist(value: Value) -> Option<Persist> {
    let (shortest, longest) = (Duration::from_secs(1), Duration::from_secs(365 * 86_400));
    let mut table = value.table("{ idle = \"10m\", max = \"12h\" }")?;
    let idle = table.require("idle", "\"10m\"").and_then(|it| it.duration(shortest..=longest));
    let max = table.get("max").and_then(|it| it.duration(idle.unwrap_or(shortest)..=longest));
    Some(Persist { idle: idle?.as_secs() as u32, max: max.unwrap_or(longest).as_secs() as u32 })
}

fn read_endpoints(list: Value, sites: &mut Sites) -> Vec<Endpoint> {
    if list.items().next().is_none() {
        list.error(format!("`{}` is empty", list.key), "add an address");
    }
    let mut seen = HashSet::new();
    let read_new = |item: Value| {
        let endpoint = read_endpoint(item, sites)?;
        if !seen.insert(endpoint.address.clone()) {
            let message = format!("{} is listed twice", endpoint.address);
            item.error(message, "list it once, with a higher weight if it should get more");
        }
        Some(endpoint)
    };
    list.items().filter_map(read_new).collect()
}

fn read_endpoint(item: Value, sites: &mut Sites) -> Option<Endpoint> {
    if item.toml.is_str() {
        return read_address(item).map(Endpoint::new);
    }
    let mut table = item.table("each endpoint as { address = \"192.0.2.1\" }")?;
    let address = table.require("address", "\"192.0.2.1\"").and_then(read_address);
    let site = table.get("site").and_then(|it| sites.find(it));
    let weight = table.get("weight").and_then(|it| it.whole(0..=limits::WEIGHT)).unwrap_or(1);
    let tier = table.get("tier").and_then(|it| it.whole(0..=1000)).unwrap_or(0);
    let capacity = table.get("capacity").and_then(|it| it.number(1e-9..=1e15, "a number above 0"));
    let cost = table.get("cost").and_then(|it| it.number(0.0..=1e15, "a number, 0 or more"));
    let cost = cost.unwrap_or(0.0);
    let list = table.get("spare");
    let spares = list.into_iter().flat_map(Value::items).filter_map(Value::ip).collect();
    let endpoint =
        Endpoint { site, weight, tier, capacity, cost, spares, ..Endpoint::new(address?) };
    let Some(list) = list else { return Some(endpoint) };
    if endpoint.spares.len() > limits::SPARES
        || !endpoint.spares.iter().all(|it| endpoint.is_ip(it.is_ipv4()))
    {
        list.expected(format!("up to {} addresses of the endpoint's own family", limits::SPARES))
    } else {
        if endpoint.site.as_ref().is_none_or(|it| it.agents.is_empty()) {
            list.warn(
                "spare addresses teach nothing without access logs",
                "put the endpoint at a site that has `agents`",
            );
        }
        Some(endpoint)
    }
}

pub(crate) fn read_address(value: Value) -> Option<Address> {
    let text = value.text()?;
    let report = |cause| {
        let fix = "write an address such as \"192.0.2.1\", or a host name";
        value.error(format!("\"{text}\" cannot be an endpoint: {cause}"), fix);
    };
    text.parse().map_err(report).ok()
}

fn read_all_down(
    value: Value,
    endpoints: &mut Vec<Endpoint>,
    sites: &mut Sites,
) -> Option<AllDown> {
    const FORMS: &str = "\"all\", \"servfail\" or { fallback = [\"192.0.2.9\"] }";
    match value.toml.as_str().map(|text| text.trim().to_ascii_lowercase()).as_deref() {
        Some("all") => return Some(AllDown::All),
        Some("servfail") => return Some(AllDown::Servfail),
        _ => {}
    }
    let list = value.table(FORMS)?.require("fallback", "[\"192.0.2.9\"]")?;
    let fallback = read_endpoints(list, sites);
    let has_host = |list: &[Endpoint]| list.iter().any(Endpoint::is_host);
    for (family, is_v4) in [("IPv4", true), ("IPv6", false)] {
        let has_family = |list: &[Endpoint]| list.iter().any(|it| it.is_ip(is_v4));
        if has_family(endpoints) && !has_family(&fallback) && !has_host(&fallback) {
            let message =
                format!("the fallback has no {family} address, so {family} acts as \"all\"");
            list.warn(message, format!("add an {family} address to it"));
        } else if has_family(&fallback) && !has_family(endpoints) && !has_host(endpoints) {
            let message = format!("the service has no {family} endpoint to fall back from");
            list.warn(message, format!("remove the fallback's {family} addresses"));
        }
    }
    endpoints.extend(fallback.into_iter().map(|it| Endpoint { fallback: true, ..it }));
    Some(AllDown::Fallback)
}
