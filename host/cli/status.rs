//! `windrose status`

use anyhow::{Result, ensure};
use windrose_control::api::{EndpointStatus, RuleStatus, ServiceStatus, Status};

use crate::client::Client;
use crate::output::{Output, table};

/// `status --json` has them all.
const ZONES_SHOWN: usize = 20;

pub async fn run(client: &Client, only: Option<&str>, output: Output) -> Result<()> {
    let mut status: Status = client.get("status").await?;
    if let Some(text) = only {
        let name = windrose_config::parse_name(text).map(|name| name.to_string()).ok();
        status.services.retain(|service| Some(&service.policies.name) == name.as_ref());
        ensure!(
            !status.services.is_empty(),
            "there is no service {text:?}; `windrose status` lists them"
        );
    }
    output.report(&status, || describe(&status))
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
    lines.extend(status.zones.iter().take(ZONES_SHOWN).map(|zone| {
        format!("zone {}: serial {}, records {}", zone.name, zone.serial.unwrap_or(0), zone.records)
    }));
    if status.zones.len() > ZONES_SHOWN {
        lines.push(format!("and {} more zones", status.zones.len() - ZONES_SHOWN));
    }
    lines.extend(status.drained_sites.iter().map(|site| format!("site {site} is drained")));
    lines.extend(status.services.iter().map(describe_service));
    lines.join("\n")
}

fn describe_service(service: &ServiceStatus) -> String {
    let heading =
        ["ENDPOINT", "SITE", "TIER", "WEIGHT", "STATE", "LOAD", "ANSWERS"].map(String::from).into();
    let rows: Vec<_> = [heading].into_iter().chain(service.endpoints.iter().map(row)).collect();
    let policies = &service.policies;
    let (select, ttl) = (describe_rule(&policies.select), describe_rule(&policies.ttl));
    format!("\n{}\n  select  {select}\n  ttl     {ttl}\n{}", policies.name, table("  ", &rows))
}

pub fn describe_rule(rule: &RuleStatus) -> String {
    let notes = [
        rule.file.as_ref().map(|file| format!("loaded; differs from the file, which has {file}")),
        (rule.faults > 0).then(|| format!("faults: {}", rule.faults)),
        rule.resting.then(|| "the host is deciding in its place".into()),
    ];
    notes.into_iter().flatten().fold(rule.running.clone(), |text, note| format!("{text} ({note})"))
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
    vec![
        endpoint.address.clone(),
        endpoint.site.clone().unwrap_or("-".into()),
        if endpoint.fallback { "fallback".into() } else { endpoint.tier.to_string() },
        endpoint.weight.to_string(),
        format!("{health}{standing}"),
        if endpoint.up { format!("{:.1}", endpoint.load) } else { "-".into() },
        endpoint.answers.to_string(),
        endpoint.error.clone().unwrap_or_default(),
    ]
}
