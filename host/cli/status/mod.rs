//! `windrose status`

mod fleet;
mod trial;

use std::time::Duration;

use anyhow::Result;
use windrose_api::{EndpointStatus, RuleStatus, ServiceStatus, SiteStatus, Status, ZoneStatus};

use crate::client::Client;
use crate::output::{Output, header_row, or_dash, percent, table};

/// The text lists at most this many zones. `--json` lists them all.
const MAX_ZONES_SHOWN: usize = 20;

/// Prints the server's status, for all services or for one.
pub async fn run(client: &Client, service: Option<&str>, output: Output) -> Result<()> {
    let query = serde_urlencoded::to_string([("service", service)])?;
    let status: Status = client.get(&format!("status?{query}")).await?;
    output.print(&status, || format_status(&status))
}

fn format_status(status: &Status) -> String {
    let Status { version, threads, io, queries, .. } = status;
    let uptime = humantime::format_duration(Duration::from_secs(status.uptime_seconds));
    let listen = status.listen.join(", ");
    let mut lines = vec![format!(
        "windrose {version} on {listen}: up {uptime}, threads {threads} ({io}), queries {queries}"
    )];

    if let Some(error) = &status.reload_error {
        lines.push(format!(
            "the last reload was refused, so the previous configuration is still served:\n{error}"
        ));
    }
    lines.extend(status.troubles.iter().cloned());

    lines.extend(status.zones.iter().take(MAX_ZONES_SHOWN).map(format_zone));
    if status.zones.len() > MAX_ZONES_SHOWN {
        lines.push(format!("and {} more zones", status.zones.len() - MAX_ZONES_SHOWN));
    }

    lines.extend(status.sites.iter().map(|site| format_site(site, status.fleet.is_some())));
    lines.extend(status.drained_sites.iter().map(|site| format!("site {site} is drained")));
    lines.extend(status.fleet.as_ref().map(fleet::format_fleet));
    lines.extend(status.services.iter().map(format_service));
    lines.join("\n")
}

fn format_zone(zone: &ZoneStatus) -> String {
    let ZoneStatus { name, records, .. } = zone;
    let Some(serial) = zone.serial else { return format!("zone {name}: NO VALID COPY") };

    let signed = if zone.signed { ", signed" } else { "" };
    let freshness = match zone.transfer.as_ref().map(|transfer| transfer.age_seconds) {
        Some(Some(age)) => format!(", refreshed {age} s ago"),
        Some(None) => ", from its file until it is transferred".into(),
        None => String::new(),
    };
    format!("zone {name}: serial {serial}, records {records}{signed}{freshness}")
}

fn format_site(site: &SiteStatus, is_in_fleet: bool) -> String {
    let mut details = Vec::new();
    for agent in &site.agents {
        let link = match agent.linked_from {
            Some(address) => format!("linked from {address}"),
            None if agent.linked => "linked through NATS".into(),
            None if is_in_fleet => "not linked to this node".into(),
            None => "NOT LINKED".into(),
        };
        details.push(format!("agent {:.8} {link}", agent.key));
    }

    if let Some(is_reflecting) = site.reflecting {
        details.push(if is_reflecting { "reflecting" } else { "NOT REFLECTING" }.into());
    }
    if site.loss.is_some() {
        details.push(format!("loss {}", percent(site.loss)));
    }
    if let Some(bandwidth) = site.bandwidth {
        let limit = site.max_bandwidth.map(|max| format!(" of {max:.0}")).unwrap_or_default();
        details.push(format!("bandwidth {bandwidth:.0}{limit}"));
    }

    let details = if details.is_empty() { "no measurements".into() } else { details.join(", ") };
    format!("site {}: {details}", site.name)
}

fn format_service(service: &ServiceStatus) -> String {
    let mut lines = vec![format!("\n{}", service.policies.name)];

    let rules = [("select", &service.policies.select), ("ttl", &service.policies.ttl)];
    for (role, rule) in rules {
        lines.push(format!("  {role:8}{}", format_rule(rule)));
        if let Some(fault) = &rule.live.last_fault {
            lines.push(format!("          its last fault: {fault}"));
        }
        if let Some(rollback) = &rule.rolled_back {
            let reason = rollback.note.as_deref().unwrap_or_default();
            lines.push(format!(
                "          the candidate {} was rolled back at {}: {reason}",
                rollback.policy, rollback.time
            ));
        }
    }

    let mut rows = vec![header_row(&[
        "ENDPOINT", "SITE", "TIER", "WEIGHT", "STATE", "LOAD", "AGE", "ANSWERS",
    ])];
    rows.extend(service.endpoints.iter().map(endpoint_row));
    lines.push(table("  ", &rows));

    for (role, rule) in rules {
        if let Some(trial) = &rule.trial {
            lines.push(trial::format_trial(role, &rule.live, trial));
        }
    }
    lines.join("\n")
}

/// Formats the name of a running policy, followed by notes on anything unusual about it.
pub fn format_rule(rule: &RuleStatus) -> String {
    let RuleStatus { live, file, trial, .. } = rule;
    let mut text = live.running.clone();

    if let Some(file) = file {
        text += &format!(" (loaded; differs from the file, which has {file})");
    }
    if live.faults > 0 {
        text += &format!(" (faults: {})", live.faults);
    }
    if live.resting {
        text += " (in backoff; the fallback is deciding)";
    }
    if let Some(trial) = trial {
        text += &format!(" ({}: {})", trial::format_mode(trial), trial.candidate.running);
    }
    text
}

fn endpoint_row(endpoint: &EndpointStatus) -> Vec<String> {
    // A stale result has no vote, so its age matters only where there is no other.
    let has_fresh = endpoint.checks.iter().any(|check| !check.stale);
    let counted = endpoint.checks.iter().filter(|check| !check.stale || !has_fresh);
    let oldest_result = counted.map(|check| check.age_seconds).reduce(f64::max);
    vec![
        endpoint.address.clone(),
        or_dash(endpoint.site.as_ref()),
        if endpoint.fallback { "fallback".into() } else { endpoint.tier.to_string() },
        endpoint.weight.to_string(),
        format_endpoint_state(endpoint),
        or_dash(endpoint.up.then(|| format!("{:.1}", endpoint.load))),
        or_dash(oldest_result.map(|age| format!("{age:.0}s"))),
        endpoint.answers.to_string(),
        format_endpoint_notes(endpoint),
    ]
}

fn format_endpoint_state(endpoint: &EndpointStatus) -> String {
    let health = match (endpoint.up, endpoint.changing) {
        _ if endpoint.unmeasured => "not checked",
        (true, false) => "up",
        (true, true) => "up, failing",
        (false, false) => "down",
        (false, true) => "down, recovering",
    };
    let eligibility = match (endpoint.drained, endpoint.up, endpoint.eligible) {
        (true, ..) => ", drained",
        (_, true, false) => ", standby",
        (_, false, true) => ", answered anyway",
        _ => "",
    };
    format!("{health}{eligibility}")
}

fn format_endpoint_notes(endpoint: &EndpointStatus) -> String {
    let mut notes = Vec::new();
    if endpoint.alarm {
        notes.push("ALARM".into());
    }
    if endpoint.utilisation.is_some() {
        notes.push(format!("utilisation={}", percent(endpoint.utilisation)));
    }
    if let Some(demand) = endpoint.assigned_demand {
        notes.push(format!("assigned={demand:.1}/s"));
    }

    for (name, value) in &endpoint.metrics {
        if name != "utilisation" {
            notes.push(format!("{name}={value:.2}"));
        }
    }
    notes.extend(endpoint.error.clone());
    notes.join(" ")
}
