//! `windrose status`

use anyhow::Result;
use windrose_control::api::{
    EndpointStatus, RuleStatus, ServiceStatus, SiteStatus, Status, ZoneStatus,
};

use crate::client::Client;
use crate::output::{Output, heading, percent, table};
use crate::{fleet, trial};

/// `status --json` has them all.
const ZONES_SHOWN: usize = 20;

pub async fn run(client: &Client, only: Option<&str>, output: Output) -> Result<()> {
    let query = serde_urlencoded::to_string([("service", only)])?;
    let status: Status = client.get(&format!("status?{query}")).await?;
    output.report(&status, || describe(&status))
}

/// A name as the server writes it; empty if it is none.
pub fn service_name(text: &str) -> String {
    windrose_model::parse_name(text).map(|name| name.to_string()).unwrap_or_default()
}

fn describe(status: &Status) -> String {
    let Status { version, threads, io, queries, .. } = status;
    let uptime = humantime::format_duration(std::time::Duration::from_secs(status.uptime_seconds));
    let listen = status.listen.join(", ");
    let mut lines = vec![format!(
        "windrose {version} on {listen}: up {uptime}, threads {threads} ({io}), queries {queries}"
    )];
    if let Some(error) = &status.reload_error {
        lines.push(format!(
            "the last reload was refused, so the files are not what is served:\n{error}"
        ));
    }
    lines.extend(status.troubles.iter().cloned());
    lines.extend(status.zones.iter().take(ZONES_SHOWN).map(describe_zone));
    if status.zones.len() > ZONES_SHOWN {
        lines.push(format!("and {} more zones", status.zones.len() - ZONES_SHOWN));
    }
    lines.extend(status.sites.iter().map(|it| describe_site(it, status.fleet.is_some())));
    lines.extend(status.drained_sites.iter().map(|site| format!("site {site} is drained")));
    lines.extend(status.fleet.iter().map(fleet::describe));
    lines.extend(status.services.iter().map(describe_service));
    lines.join("\n")
}

fn describe_zone(zone: &ZoneStatus) -> String {
    let ZoneStatus { name, records, .. } = zone;
    let Some(serial) = zone.serial else { return format!("zone {name}: NO VALID COPY") };
    let copy = zone.transfer.as_ref().map(|it| match it.age_seconds {
        Some(age) => format!(", found current {age} s ago"),
        None => ", from its file until it is transferred".into(),
    });
    let signed = if zone.signed { ", signed" } else { "" };
    format!("zone {name}: serial {serial}, records {records}{signed}{}", copy.unwrap_or_default())
}

fn describe_site(site: &SiteStatus, is_in_fleet: bool) -> String {
    let agents = site.agents.iter().map(|agent| match agent.linked_from {
        Some(address) => format!("agent {:.8} linked from {address}", agent.key),
        None if agent.linked => format!("agent {:.8} linked through NATS", agent.key),
        None if is_in_fleet => format!("agent {:.8} not linked to this node", agent.key),
        None => format!("agent {:.8} NOT LINKED", agent.key),
    });
    let reflecting =
        site.reflecting.map(|it| if it { "reflecting" } else { "NOT REFLECTING" }.into());
    let loss = site.loss.map(|it| format!("loss {}", percent(Some(it))));
    let limit = site.max_bandwidth.map(|it| format!(" of {it:.0}")).unwrap_or_default();
    let bandwidth = site.bandwidth.map(|it| format!("bandwidth {it:.0}{limit}"));
    let parts: Vec<_> = agents.chain(reflecting).chain(loss).chain(bandwidth).collect();
    format!(
        "site {}: {}",
        site.name,
        if parts.is_empty() { "no figures".into() } else { parts.join(", ") }
    )
}

fn describe_service(service: &ServiceStatus) -> String {
    let mut rows =
        vec![heading(&["ENDPOINT", "SITE", "TIER", "WEIGHT", "STATE", "LOAD", "AGE", "ANSWERS"])];
    rows.extend(service.endpoints.iter().map(row));
    let rules = [("select", &service.policies.select), ("ttl", &service.policies.ttl)];
    let mut lines = vec![format!("\n{}", service.policies.name)];
    for (role, rule) in rules {
        lines.push(format!("  {role:8}{}", describe_rule(rule)));
        lines.extend(
            rule.live.last_fault.iter().map(|it| format!("          its last fault: {it}")),
        );
        lines.extend(rule.rolled_back.iter().map(|it| {
            let cause = it.note.as_deref().unwrap_or_default();
            format!("          the candidate {} was rolled back at {}: {cause}", it.policy, it.time)
        }));
    }
    lines.push(table("  ", &rows));
    let trials =
        rules.iter().filter_map(|(role, rule)| Some((role, &rule.live, rule.trial.as_ref()?)));
    lines.extend(trials.map(|(role, live, it)| trial::describe(role, live, it)));
    lines.join("\n")
}

pub fn describe_rule(RuleStatus { live, file, trial, .. }: &RuleStatus) -> String {
    let notes = [
        file.as_ref().map(|file| format!("loaded; differs from the file, which has {file}")),
        (live.faults > 0).then(|| format!("faults: {}", live.faults)),
        live.resting.then(|| "the host is deciding in its place".into()),
        trial.as_ref().map(|it| format!("{}: {}", trial::mode(it), it.candidate.running)),
    ];
    notes.into_iter().flatten().fold(live.running.clone(), |text, note| format!("{text} ({note})"))
}

fn row(endpoint: &EndpointStatus) -> Vec<String> {
    let health = match (endpoint.up, endpoint.changing) {
        (true, false) => "up",
        (true, true) => "up, failing",
        (false, false) => "down",
        (false, true) => "down, recovering",
    };
    let standing = match (endpoint.drained, endpoint.up, endpoint.eligible) {
        (true, ..) => ", drained",
        (_, true, false) => ", standby",
        (_, false, true) => ", answered anyway",
        _ => "",
    };
    let oldest = endpoint.checks.iter().map(|it| it.age_seconds).reduce(f64::max);
    let metrics = endpoint
        .metrics
        .iter()
        .filter(|it| it.0 != "utilisation")
        .map(|(name, value)| format!("{name}={value:.2}"));
    let figures = [
        endpoint.alarm.then(|| "ALARM".into()),
        endpoint.utilisation.map(|it| format!("utilisation={}", percent(Some(it)))),
        endpoint.assigned_demand.map(|it| format!("assigned={it:.1}/s")),
    ];
    vec![
        endpoint.address.clone(),
        endpoint.site.clone().unwrap_or("-".into()),
        if endpoint.fallback { "fallback".into() } else { endpoint.tier.to_string() },
        endpoint.weight.to_string(),
        format!("{health}{standing}"),
        if endpoint.up { format!("{:.1}", endpoint.load) } else { "-".into() },
        oldest.map_or("-".into(), |age| format!("{age:.0}s")),
        endpoint.answers.to_string(),
        figures
            .into_iter()
            .flatten()
            .chain(metrics)
            .chain(endpoint.error.clone())
            .collect::<Vec<_>>()
            .join(" "),
    ]
}
