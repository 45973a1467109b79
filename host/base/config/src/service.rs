//! Reads the `[[service]]` sections.

use std::collections::HashSet;
use std::sync::Arc;

use windrose_dns::Name;
use windrose_model::{
    AllDown, Endpoint, Findings, Persist, Pool, PoolId, Service, Steering, SteeringId,
    SteeringRule, Subzone, Violation, Zone, constraints, limits,
};

use crate::check::{self, Checks};
use crate::locator::Locator;
use crate::site::Sites;
use crate::source_map::ServiceLines;
use crate::table::Table;
use crate::value::Value;
use crate::{policy, subzone};

/// The other sections that a service refers to.
struct Context<'a> {
    apexes: HashSet<&'a Name>,
    subzones: &'a [Subzone],
    checks: &'a Checks,
    sites: &'a mut Sites,
}

/// Returns the services that could be read without an error.
pub(crate) fn read_all(
    root: &mut Table,
    zones: &[Zone],
    subzones: &[Subzone],
    checks: &Checks,
    sites: &mut Sites,
) -> Vec<Arc<Service>> {
    let Some(list) = root.get("service") else { return Vec::new() };
    if let Some(surplus) = list.items().nth(limits::SERVICES) {
        let violation = Violation::too_many_services();
        surplus.error(violation.message, violation.fix);
        return Vec::new();
    }

    let apexes = zones.iter().map(|zone| &zone.name).collect();
    let mut context = Context { apexes, subzones, checks, sites };
    list.read_items(|item| {
        read(item.table("it as a [[service]] section")?, &mut context).map(Arc::new)
    })
}

fn read(mut table: Table, context: &mut Context) -> Option<Service> {
    let errors_before = table.document.error_count();
    let name = table.require("name", "\"www.example.com\"").and_then(Value::name);
    let checks = table.list("check", |item| check::find(item, context.checks));
    let alias =
        table.get("via").and_then(|via| subzone::read_via(via, name.as_ref()?, context.subzones));
    let keys = read_keys(&mut table, name, Steering::default_rules(), None, context.sites);
    let flatten = table.boolean("flatten");

    let (mut service, rule_lines) = keys?;
    Arc::make_mut(&mut service.pool).checks = checks;
    service.alias = alias;

    // A CNAME cannot be at a zone's apex, so host names there are flattened by default.
    service.is_flattened = service.pool.endpoints.iter().any(Endpoint::is_host)
        && flatten.unwrap_or_else(|| context.apexes.contains(&service.name));

    // The model will not see this service, so its other faults are looked for here.
    if table.document.error_count() > errors_before {
        Locator::for_service(&table).report(&Findings::of_service(&service));
        return None;
    }

    let lines = ServiceLines { service: table.line, rules: rule_lines };
    table.document.lines.borrow_mut().insert_service(&service.name, lines);
    Some(service)
}

/// Reads the keys that refer to no check, zone or subzone, and does not validate the result.
/// [`crate::reader::read_service_keys`] describes the arguments.
pub(crate) fn read_keys(
    table: &mut Table,
    name: Option<Name>,
    default_rules: [SteeringRule; 2],
    implied_policy: Option<&str>,
    sites: &mut Sites,
) -> Option<(Service, [u32; 2])> {
    let select = table.get("select");
    let ttl = table.get("ttl");
    let rule_lines = [select, ttl].map(|value| value.map_or(table.line, Value::line));
    let [default_select, default_ttl] = default_rules;
    let rules = [
        select
            .and_then(|value| policy::read_select(value, implied_policy))
            .unwrap_or(default_select),
        ttl.and_then(|value| policy::read_ttl(value, implied_policy)).unwrap_or(default_ttl),
    ];
    let answers = table.integer("answers", constraints::ANSWERS).unwrap_or(1);

    let example = "[{ address = \"192.0.2.1\" }]";
    let mut endpoints = table.require_list("endpoints", example, |item| read_endpoint(item, sites));
    let all_down =
        table.get("all_down").and_then(|value| read_all_down(value, &mut endpoints, sites));
    endpoints.shrink_to_fit();
    let persist = table.get("persist").and_then(read_persist);

    let name = name?;
    let all_down = all_down.unwrap_or(AllDown::All);
    let pool =
        Arc::new(Pool { id: PoolId::of_service(&name), endpoints, checks: Vec::new(), all_down });
    let steering =
        Arc::new(Steering { id: SteeringId::of_service(&name), rules, answers, persist });
    Some((Service { name, pool, steering, alias: None, is_flattened: false }, rule_lines))
}

fn read_persist(value: Value) -> Option<Persist> {
    let mut table = value.table("{ idle = \"10m\", max = \"12h\" }")?;
    let idle = table
        .require("idle", "\"10m\"")
        .and_then(|value| value.duration(constraints::PERSIST_IDLE));

    let range = constraints::persist_max(idle.unwrap_or(*constraints::PERSIST_IDLE.start()));
    let longest = *range.end();
    let max = table.duration("max", range).unwrap_or(longest);
    Some(Persist { idle: idle?.as_secs() as u32, max: max.as_secs() as u32 })
}

fn read_endpoint(item: Value, sites: &mut Sites) -> Option<Endpoint> {
    if item.toml.is_str() {
        return item.address().map(Endpoint::new);
    }

    let mut table = item.table("each endpoint as { address = \"192.0.2.1\" }")?;
    let address = table.require("address", "\"192.0.2.1\"").and_then(Value::address);
    let site = table.get("site").and_then(|value| sites.find(value));
    let weight = table.integer("weight", constraints::WEIGHT);
    let tier = table.integer("tier", constraints::TIER);
    let capacity = table.number("capacity", constraints::CAPACITY);
    let cost = table.number("cost", constraints::COST);
    let spares = table.list("spare", Value::ip).into();

    let default = Endpoint::new(address?);
    Some(Endpoint {
        site,
        weight: weight.unwrap_or(default.weight),
        tier: tier.unwrap_or(default.tier),
        capacity,
        cost: cost.unwrap_or(default.cost),
        spares,
        ..default
    })
}

/// Reads `all_down`, and appends its fallback endpoints to `endpoints`.
fn read_all_down(
    value: Value,
    endpoints: &mut Vec<Endpoint>,
    sites: &mut Sites,
) -> Option<AllDown> {
    match value.toml.as_str().map(|text| text.trim().to_ascii_lowercase()).as_deref() {
        Some("all") => return Some(AllDown::All),
        Some("servfail") => return Some(AllDown::Servfail),
        _ => {}
    }

    let mut table = value.table("\"all\", \"servfail\" or { fallback = [\"192.0.2.9\"] }")?;
    let list = table.require("fallback", "[\"192.0.2.9\"]")?;
    let fallback = list.read_items(|item| read_endpoint(item, sites));
    endpoints.extend(fallback.into_iter().map(|endpoint| Endpoint { fallback: true, ..endpoint }));
    Some(AllDown::Fallback)
}
