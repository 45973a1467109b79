//! A scenario for `windrose policy test`: one service, and what happens to it step by step.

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

/// In a scenario's rules, the name of the policy that is being tested.
pub const TESTED_POLICY: &str = "(tested)";

const QUERIES: RangeInclusive<u32> = 1..=10_000_000;
const LASTS: RangeInclusive<Duration> = Duration::ZERO..=Duration::from_secs(365 * 86_400);

#[derive(Debug)]
pub struct Scenario {
    pub service: Service,
    /// The lines of `select` and `ttl`.
    pub rule_lines: [u32; 2],
    pub clients: Vec<ClientRule>,
    pub seed: u32,
    pub steps: Vec<Step>,
}

/// Endpoints are indices into the service.
#[derive(Debug)]
pub struct Step {
    pub name: String,
    pub line: u32,
    pub changes: Vec<(usize, EndpointChange)>,
    pub queries: u32,
    /// The queries are spread evenly over this time.
    pub lasts: Duration,
    /// Each query takes one of them in turn, and an address in it at random.
    pub clients: Vec<Network>,
    /// None for the service's own family, or IPv4 if it has both.
    pub is_ipv4: Option<bool>,
    pub expect: Expect,
}

#[derive(Clone, Debug)]
pub enum EndpointChange {
    Up(bool),
    Drained(bool),
    Load(f64),
    Loss(f64),
    Utilisation(f64),
    Metric(String, f64),
}

#[derive(Debug, Default)]
pub struct Expect {
    /// For every endpoint; one that the file leaves out has 0.
    pub shares: Option<Vec<f64>>,
    pub tolerance: f64,
    /// For the replies that an endpoint leads, or with none for all.
    pub ttls: Vec<(Option<usize>, RangeInclusive<u32>)>,
    pub scope: Option<u8>,
}

impl Scenario {
    /// `roles` are those that the tested policy has. It takes each that the file gives to no other.
    pub fn load(path: &Path, roles: [bool; 2], problems: &mut Problems) -> Option<Self> {
        read_file(path, "the scenario", "name a scenario file", problems, |root| read(root, roles))
    }
}

fn read(mut root: Table, roles: [bool; 2]) -> Option<Scenario> {
    let mut sites = read_sites(&mut root, false);
    let name = root.get("name").map_or(parse_name("www.example.com").ok(), Value::name);
    let seed = root.get("seed").and_then(|it| it.whole(0..=u32::MAX)).unwrap_or(0);
    let steps = root.get("step").into_iter().flat_map(Value::items).collect::<Vec<_>>();
    let mut rules = Steering::default_rules();
    for (rule, _) in rules.iter_mut().zip(roles).filter(|(_, is_tested)| *is_tested) {
        *rule = SteeringRule::Policy(PolicyRef::named(TESTED_POLICY));
    }
    let service = read_service_keys(&mut root, name, rules, Some(TESTED_POLICY), &mut sites);
    let clients = read_clients(&mut root, &mut sites, false);
    let (service, rule_lines) = service?;
    if !service
        .steering
        .rules
        .iter()
        .any(|rule| matches!(rule, SteeringRule::Policy(it) if it.name == TESTED_POLICY))
    {
        let fix = "leave `policy` out of its `select` or `ttl`, and give only parameters";
        root.error("the policy that is being tested has no role here", fix);
    }
    if steps.is_empty() {
        root.error("there are no steps", "add a [[step]] section");
    }
    let read = |(index, value): (usize, &Value)| {
        Some(read_step(
            value.table("each step as a [[step]] section")?,
            index,
            &service.pool.endpoints,
        ))
    };
    let steps = steps.iter().enumerate().filter_map(read).collect();
    Some(Scenario { service, rule_lines, clients, seed, steps })
}

fn read_step(mut table: Table, index: usize, endpoints: &[Endpoint]) -> Step {
    let name = table.get("name").and_then(Value::text);
    let mut changes = Vec::new();
    let lists = [
        ("down", EndpointChange::Up(false)),
        ("up", EndpointChange::Up(true)),
        ("drain", EndpointChange::Drained(true)),
        ("undrain", EndpointChange::Drained(false)),
    ];
    for (key, change) in lists {
        let listed = table.get(key).into_iter().flat_map(Value::items);
        changes.extend(
            listed.filter_map(|it| Some((find(it, it.text()?, endpoints)?, change.clone()))),
        );
    }
    let figures = [
        ("load", EndpointChange::Load as fn(f64) -> EndpointChange, 1e15),
        ("loss", EndpointChange::Loss, 1.0),
        ("utilisation", EndpointChange::Utilisation, 1e3),
    ];
    for (key, change, most) in figures {
        let read =
            |it: Value| it.number(0.0..=most, &format!("a number from 0 to {most}")).map(change);
        changes.extend(table.get(key).into_iter().flat_map(|it| by_endpoint(it, endpoints, read)));
    }
    let metrics =
        table.get("metrics").and_then(|it| it.table("metrics.NAME = { \"192.0.2.1\" = VALUE }"));
    for metric in metrics.into_iter().flat_map(Table::rest) {
        let read = |it: Value| {
            Some(EndpointChange::Metric(metric.key.into(), it.number(-1e18..=1e18, "a number")?))
        };
        changes.extend(by_endpoint(metric, endpoints, read));
    }

    let clients = table.get("clients").into_iter().flat_map(Value::items);
    let mut clients: Vec<_> = clients.filter_map(Value::network).collect();
    if clients.is_empty() {
        clients.extend("10.0.0.0/8".parse::<Network>());
    }
    let expect = table.get("expect").and_then(|it| it.table("expect.shares, .ttl or .scope"));
    Step {
        name: name.map_or(format!("step {}", index + 1), Into::into),
        line: table.line,
        changes,
        queries: table.get("queries").and_then(|it| it.whole(QUERIES)).unwrap_or(10_000),
        lasts: table
            .get("lasts")
            .and_then(|it| it.duration(LASTS))
            .unwrap_or(Duration::from_secs(10)),
        clients,
        is_ipv4: table.get("type").and_then(|it| it.choice(&[("A", true), ("AAAA", false)])),
        expect: expect.map(|table| read_expect(table, endpoints)).unwrap_or_default(),
    }
}

fn read_expect(mut table: Table, endpoints: &[Endpoint]) -> Expect {
    let share = |it: Value| it.number(0.0..=1.0, "a share from 0 to 1");
    let shares = table.get("shares").map(|value| {
        let mut shares = vec![0.0; endpoints.len()];
        by_endpoint(value, endpoints, share).into_iter().for_each(|(at, share)| shares[at] = share);
        shares
    });
    let ttls = match table.get("ttl") {
        Some(value) if value.is_table() => {
            let ttls = by_endpoint(value, endpoints, read_ttls);
            ttls.into_iter().map(|(at, ttls)| (Some(at), ttls)).collect()
        }
        value => value.and_then(read_ttls).map(|ttls| (None, ttls)).into_iter().collect(),
    };
    let scope = table.get("scope").and_then(|it| it.whole(0..=128)).map(|bits| bits as u8);
    Expect {
        shares,
        tolerance: table.get("tolerance").and_then(share).unwrap_or(0.02),
        ttls,
        scope,
    }
}

fn read_ttls(value: Value) -> Option<RangeInclusive<u32>> {
    match value.items().map(Value::ttl).collect::<Option<Vec<_>>>()?[..] {
        [ttl] => Some(ttl..=ttl),
        [min, max] if min <= max => Some(min..=max),
        _ => value.expected("one TTL, or [lowest, highest]"),
    }
}

/// Reads a table whose keys are endpoints.
fn by_endpoint<T>(
    value: Value,
    endpoints: &[Endpoint],
    read: impl Fn(Value) -> Option<T>,
) -> Vec<(usize, T)> {
    let entries = value.table("{ \"192.0.2.1\" = VALUE }").into_iter().flat_map(Table::rest);
    entries.filter_map(|it| Some((find(it, it.key, endpoints)?, read(it)?))).collect()
}

fn find(value: Value, text: &str, endpoints: &[Endpoint]) -> Option<usize> {
    let address = text.parse::<Address>().ok();
    let index = endpoints.iter().position(|it| Some(&it.address) == address.as_ref());
    if index.is_none() {
        let message = format!("\"{text}\" is not among the endpoints");
        value.error(message, "write one of their addresses, in quotes");
    }
    index
}
