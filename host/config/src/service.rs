//! `[[service]]`

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use windrose_dns::Name;

use crate::check::{self, Checks};
use crate::scenario::SUBJECT;
use crate::site::Sites;
use crate::table::Table;
use crate::value::Value;
use crate::zone::Zones;
use crate::{
    Address, Check, DEFAULT_TTL, PolicyChoice, Protocol, Rule, Site, Subzone, limits, policy,
    subzone,
};

/// The bundled policies whose pick depends on their own earlier ones.
const COUNTING: [&str; 4] = ["round-robin", "dal", "mrl", "balanced"];

#[derive(Debug)]
pub struct Service {
    pub name: Name,
    pub line: u32,
    /// `select` and `ttl`.
    pub rules: [Rule; 2],
    /// Their lines, or else the service's.
    pub rule_lines: [u32; 2],
    pub checks: Vec<Arc<Check>>,
    pub answers: u32,
    pub all_down: AllDown,
    pub persist: Option<Persist>,
    /// The name in a subzone that its own is an alias of, and that is steered in its place.
    pub alias: Option<Name>,
    /// Whether a host name is answered as its addresses, and not as a CNAME.
    pub is_flat: bool,
    /// The endpoints in the order of the file, followed by those of the fallback.
    pub endpoints: Vec<Endpoint>,
}

impl Service {
    pub fn has_spares(&self) -> bool {
        self.endpoints.iter().any(|it| !it.spares.is_empty())
    }

    /// Whether each index means the same endpoint in both.
    pub fn has_endpoints_of(&self, other: &Self) -> bool {
        self.endpoints.len() == other.endpoints.len()
            && self.endpoints.iter().zip(&other.endpoints).all(|(a, b)| a.is(b))
    }
}

/// How long a client group keeps its endpoint, in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Persist {
    /// After its last query.
    pub idle: u32,
    /// After its first.
    pub max: u32,
}

/// What to answer when no endpoint is up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AllDown {
    All,
    Servfail,
    Fallback,
}

#[derive(Clone, Debug)]
pub struct Endpoint {
    pub address: Address,
    pub site: Option<Arc<Site>>,
    pub weight: u32,
    pub tier: u32,
    pub capacity: Option<f64>,
    pub cost: f64,
    /// Further addresses of the same server, for colouring.
    pub spares: Box<[IpAddr]>,
    /// From `all_down`: never checked, and answered only when nothing else is up.
    pub fallback: bool,
}

impl Endpoint {
    pub fn new(address: Address) -> Self {
        Self {
            address,
            site: None,
            weight: 1,
            tier: 0,
            capacity: None,
            cost: 0.0,
            spares: Box::default(),
            fallback: false,
        }
    }

    /// Whether both are the same endpoint, whatever their settings.
    pub fn is(&self, other: &Self) -> bool {
        (&self.address, self.fallback) == (&other.address, other.fallback)
    }

    #[inline]
    pub fn is_host(&self) -> bool {
        matches!(self.address, Address::Host(_))
    }

    /// Whether it is an IPv4 address, or with `is_v4` false an IPv6 one.
    pub fn is_ip(&self, is_v4: bool) -> bool {
        matches!(self.address, Address::Ip(ip) if ip.is_ipv4() == is_v4)
    }
}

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
        let Some(service) = table.and_then(|table| read(table, (zones, subzones), checks, sites))
        else {
            continue;
        };
        let name = &service.name;
        if let Some(first) = lines.insert(name.clone(), service.line) {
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
) -> Option<Service> {
    let errors_before = table.document.errors();
    let name = table.require("name", "\"www.example.com\"").and_then(Value::name);
    let named_checks = table.get("check").into_iter().flat_map(Value::items);
    let checks: Vec<_> = named_checks.filter_map(|value| check::find(value, checks)).collect();
    let alias = table.get("via").and_then(|via| subzone::read_via(via, name.as_ref()?, subzones));
    let service = read_steering(&mut table, name, None, sites)?;
    let is_flat =
        table.get("flatten").and_then(Value::flag).unwrap_or(zones.has_apex(&service.name));
    let is_flat = is_flat && service.endpoints.iter().any(Endpoint::is_host);
    let select = service.rules[0].name();
    if sites.are_in_fleet && service.persist.is_some() && COUNTING.contains(&select) {
        let message = format!(
            "{select} goes by what each node has answered, so two that see a client group at the same moment may differ at first"
        );
        table.document.warn(
            service.rule_lines[0],
            message,
            "use weighted or hash with `persist` in a fleet",
        );
    }
    for check in checks.iter().filter(|it| it.method.protocol == Protocol::Agent) {
        let has_none = |it: &&Endpoint| {
            !it.fallback && check.observers(&it.address, it.site.as_deref()).is_empty()
        };
        for Endpoint { address, .. } in service.endpoints.iter().filter(has_none) {
            let fix = format!(
                "add {{ key = \"KEY\", machine = \"{address}\" }} to the `agents` of its site"
            );
            table.error(format!("check {} needs an agent on {address}", check.name), fix);
        }
    }
    (table.document.errors() == errors_before).then_some(Service {
        checks,
        alias,
        is_flat,
        ..service
    })
}

/// The keys that a scenario shares with a service. There, `tested` gives the roles that the policy
/// under test has.
pub(crate) fn read_steering(
    table: &mut Table,
    name: Option<Name>,
    tested: Option<[bool; 2]>,
    sites: &mut Sites,
) -> Option<Service> {
    let (select, ttl) = (table.get("select"), table.get("ttl"));
    let rule_lines = [select, ttl].map(|value| value.map_or(table.line, Value::line));
    let named = |name| Rule::Policy(PolicyChoice::named(name));
    let (implied, [tests_select, tests_ttl]) =
        (tested.map(|_| SUBJECT), tested.unwrap_or_default());
    let rules = [
        (select.and_then(|it| policy::read_select(it, implied)))
            .unwrap_or_else(|| named(if tests_select { SUBJECT } else { "weighted" })),
        (ttl.and_then(|it| policy::read_ttl(it, implied))).unwrap_or_else(|| {
            if tests_ttl { named(SUBJECT) } else { Rule::Constant(DEFAULT_TTL) }
        }),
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
    Some(Service {
        name: name?,
        line: table.line,
        rules,
        rule_lines,
        checks: Vec::new(),
        answers,
        all_down: all_down.unwrap_or(AllDown::All),
        persist,
        alias: None,
        is_flat: false,
        endpoints,
    })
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
