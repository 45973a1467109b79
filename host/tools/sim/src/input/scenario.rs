//! The input of `windrose policy test`: one service, and what happens to it step by step.

use std::ops::RangeInclusive;
use std::path::Path;
use std::time::Duration;

use windrose_config::reader::{
    Table, Value, read_clients, read_file, read_service_keys, read_sites,
};
use windrose_model::{
    Address, ClientRule, Endpoint, Network, PolicyRef, Service, Steering, SteeringRule, parse_name,
};
use windrose_source::Problems;

/// The name by which a scenario's steering rules refer to the policy under test.
pub const TESTED_POLICY: &str = "(tested)";

const QUERIES_RANGE: RangeInclusive<u32> = 1..=10_000_000;
const DURATION_RANGE: RangeInclusive<Duration> = Duration::ZERO..=Duration::from_secs(365 * 86_400);
const DEFAULT_QUERIES: u32 = 10_000;
const DEFAULT_DURATION: Duration = Duration::from_secs(10);
const DEFAULT_CLIENTS: &str = "10.0.0.0/8";
const DEFAULT_TOLERANCE: f64 = 0.02;

/// The content of a scenario file.
#[derive(Debug)]
pub struct Scenario {
    pub service: Service,
    /// The line numbers of `select` and `ttl`.
    pub rule_lines: [u32; 2],
    pub clients: Vec<ClientRule>,
    pub seed: u32,
    pub steps: Vec<Step>,
}

/// Some changes to endpoints, the queries that follow, and the expected replies.
#[derive(Debug)]
pub struct Step {
    pub name: String,
    pub line: u32,
    /// The changes, each with the index of its endpoint.
    pub changes: Vec<(usize, EndpointChange)>,
    pub queries: u32,
    /// The queries are spread evenly over this time.
    pub duration: Duration,
    /// Each query comes from a random address in the next of these networks.
    pub clients: Vec<Network>,
    /// The query's family. `None` means the service's own, or IPv4 if it has both.
    pub is_ipv4: Option<bool>,
    pub expect: Expect,
}

/// A change to an endpoint's state.
#[derive(Clone, Debug)]
pub enum EndpointChange {
    Up(bool),
    Drained(bool),
    Load(f64),
    Loss(f64),
    Utilisation(f64),
    Metric(String, f64),
}

/// What a step's replies must look like.
#[derive(Debug, Default)]
pub struct Expect {
    /// Each endpoint's share of the replies. An endpoint that the file leaves out has 0.
    pub shares: Option<Vec<f64>>,
    /// How far a share may be from its expected value.
    pub tolerance: f64,
    /// The TTLs of the replies in which an endpoint is first, or with `None`, of all replies.
    pub ttls: Vec<(Option<usize>, RangeInclusive<u32>)>,
    /// The ECS scope of every reply.
    pub scope: Option<u8>,
}

impl Scenario {
    /// Reads a scenario file. Returns `None` if it added an error to `problems`.
    ///
    /// `roles` says which roles the policy under test has. It takes each one that the file does not
    /// give to another policy.
    pub fn load(path: &Path, roles: [bool; 2], problems: &mut Problems) -> Option<Self> {
        read_file(path, "the scenario", "name a scenario file", problems, |root| read(root, roles))
    }
}

fn read(mut root: Table, roles: [bool; 2]) -> Option<Scenario> {
    let mut sites = read_sites(&mut root, false);
    let name = root.get("name").map_or(parse_name("www.example.com").ok(), Value::name);
    let seed = root.get("seed").and_then(|value| value.integer(0..=u32::MAX)).unwrap_or(0);
    let step_values: Vec<_> = root.get("step").into_iter().flat_map(Value::items).collect();

    let mut rules = Steering::default_rules();
    for (rule, has_role) in rules.iter_mut().zip(roles) {
        if has_role {
            *rule = SteeringRule::Policy(PolicyRef::named(TESTED_POLICY));
        }
    }
    let service = read_service_keys(&mut root, name, rules, Some(TESTED_POLICY), &mut sites);
    let clients = read_clients(&mut root, &mut sites, false);
    let (service, rule_lines) = service?;

    if !service.steering.rules.iter().any(is_tested_policy) {
        let fix = "leave `policy` out of its `select` or `ttl`, and give only parameters";
        root.error("the policy that is being tested has no role here", fix);
    }
    if step_values.is_empty() {
        root.error("there are no steps", "add a [[step]] section");
    }

    let mut steps = Vec::new();
    for (index, value) in step_values.into_iter().enumerate() {
        if let Some(table) = value.table("each step as a [[step]] section") {
            steps.push(read_step(table, index, &service.pool.endpoints));
        }
    }
    Some(Scenario { service, rule_lines, clients, seed, steps })
}

fn is_tested_policy(rule: &SteeringRule) -> bool {
    matches!(rule, SteeringRule::Policy(policy) if policy.name == TESTED_POLICY)
}

fn read_step(mut table: Table, index: usize, endpoints: &[Endpoint]) -> Step {
    let name = table.get("name").and_then(Value::text);
    let changes = read_changes(&mut table, endpoints);

    let clients = table.get("clients").into_iter().flat_map(Value::items);
    let mut clients: Vec<_> = clients.filter_map(Value::network).collect();
    if clients.is_empty() {
        clients.extend(DEFAULT_CLIENTS.parse::<Network>());
    }

    let expect = table.get("expect").and_then(|value| value.table("expect.shares, .ttl or .scope"));
    let queries = table.get("queries").and_then(|value| value.integer(QUERIES_RANGE));
    let duration = table.get("lasts").and_then(|value| value.duration(DURATION_RANGE));

    Step {
        name: name.map_or(format!("step {}", index + 1), Into::into),
        line: table.line,
        changes,
        queries: queries.unwrap_or(DEFAULT_QUERIES),
        duration: duration.unwrap_or(DEFAULT_DURATION),
        clients,
        is_ipv4: table.get("type").and_then(|value| value.choice(&[("A", true), ("AAAA", false)])),
        expect: expect.map(|table| read_expect(table, endpoints)).unwrap_or_default(),
    }
}

fn read_changes(table: &mut Table, endpoints: &[Endpoint]) -> Vec<(usize, EndpointChange)> {
    let mut changes = Vec::new();

    let list_keys = [
        ("down", EndpointChange::Up(false)),
        ("up", EndpointChange::Up(true)),
        ("drain", EndpointChange::Drained(true)),
        ("undrain", EndpointChange::Drained(false)),
    ];
    for (key, change) in list_keys {
        for item in table.get(key).into_iter().flat_map(Value::items) {
            let index = item.text().and_then(|address| find_endpoint(item, address, endpoints));
            changes.extend(index.map(|index| (index, change.clone())));
        }
    }

    let number_keys = [
        ("load", EndpointChange::Load as fn(f64) -> EndpointChange, 1e15),
        ("loss", EndpointChange::Loss, 1.0),
        ("utilisation", EndpointChange::Utilisation, 1e3),
    ];
    for (key, to_change, max) in number_keys {
        let Some(value) = table.get(key) else { continue };
        changes.extend(read_by_endpoint(value, endpoints, |number| {
            number.number(0.0..=max, &format!("a number from 0 to {max}")).map(to_change)
        }));
    }

    let metrics = table.get("metrics");
    let metrics = metrics.and_then(|value| value.table("metrics.NAME = { \"192.0.2.1\" = VALUE }"));
    for metric in metrics.into_iter().flat_map(Table::into_remaining) {
        changes.extend(read_by_endpoint(metric, endpoints, |value| {
            let number = value.number(-1e18..=1e18, "a number")?;
            Some(EndpointChange::Metric(metric.key.into(), number))
        }));
    }

    changes
}

fn read_expect(mut table: Table, endpoints: &[Endpoint]) -> Expect {
    let shares = table.get("shares").map(|value| {
        let mut shares = vec![0.0; endpoints.len()];
        for (index, share) in read_by_endpoint(value, endpoints, read_share) {
            shares[index] = share;
        }
        shares
    });

    let ttls = match table.get("ttl") {
        Some(value) if value.is_table() => read_by_endpoint(value, endpoints, read_ttl_range)
            .into_iter()
            .map(|(index, range)| (Some(index), range))
            .collect(),
        value => value.and_then(read_ttl_range).map(|range| (None, range)).into_iter().collect(),
    };

    let scope = table.get("scope").and_then(|value| value.integer(0..=128)).map(|bits| bits as u8);
    let tolerance = table.get("tolerance").and_then(read_share).unwrap_or(DEFAULT_TOLERANCE);
    Expect { shares, tolerance, ttls, scope }
}

fn read_share(value: Value) -> Option<f64> {
    value.number(0.0..=1.0, "a share from 0 to 1")
}

fn read_ttl_range(value: Value) -> Option<RangeInclusive<u32>> {
    let ttls: Vec<_> = value.items().map(Value::ttl).collect::<Option<_>>()?;

    match ttls[..] {
        [ttl] => Some(ttl..=ttl),
        [min, max] if min <= max => Some(min..=max),
        _ => value.expected("one TTL, or [lowest, highest]"),
    }
}

/// Reads a table keyed by endpoint address, and returns each value with its endpoint's index.
fn read_by_endpoint<T>(
    value: Value,
    endpoints: &[Endpoint],
    read: impl Fn(Value) -> Option<T>,
) -> Vec<(usize, T)> {
    let entries =
        value.table("{ \"192.0.2.1\" = VALUE }").into_iter().flat_map(Table::into_remaining);

    entries
        .filter_map(|entry| Some((find_endpoint(entry, entry.key, endpoints)?, read(entry)?)))
        .collect()
}

/// Returns the index of the endpoint with this address, or reports an error at `value`.
fn find_endpoint(value: Value, text: &str, endpoints: &[Endpoint]) -> Option<usize> {
    let address = text.parse::<Address>().ok();
    let index = endpoints.iter().position(|endpoint| Some(&endpoint.address) == address.as_ref());

    if index.is_none() {
        let message = format!("\"{text}\" is not among the endpoints");
        value.error(message, "write one of their addresses, in quotes");
    }
    index
}
