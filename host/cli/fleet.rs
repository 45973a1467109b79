//! The fleet's part of `windrose status`.

use std::time::Duration;

use windrose_control::api::{FleetStatus, NodeStatus};

use crate::output::{heading, table};

pub fn describe(fleet: &FleetStatus) -> String {
    let mut lines = vec![match &fleet.cut_off {
        None => format!("\nnode {} is in touch with its fleet", fleet.node),
        Some(cause) => format!(
            "\nnode {} is CUT OFF from its fleet, and serves by itself: {cause}",
            fleet.node
        ),
    }];
    let mut rows =
        vec![heading(&["NODE", "SITE", "HEARD", "VERSION", "PUSH", "FILES", "POLICIES", "DRAINS"])];
    rows.extend(fleet.nodes.iter().map(row));
    lines.push(table("  ", &rows));
    lines.extend(fleet.pushes.last().map(|it| match it.number {
        0 => "  the fleet is on the files from before its first push".into(),
        number => format!("  the fleet is on push {number}, made by {} at {}", it.by, it.time),
    }));
    lines.extend(fleet.partitions.iter().map(|(name, owner)| match owner {
        Some(address) => format!("  partition {name} is answered by {address}"),
        None => format!("  partition {name} is answered here"),
    }));
    lines.join("\n")
}

fn row(node: &NodeStatus) -> Vec<String> {
    let heard = humantime::format_duration(Duration::from_secs(node.last_heard_seconds as u64));
    let notes = [
        (!node.live).then(|| "AWAY".into()),
        (!node.agrees).then(|| "DIFFERS from this node".into()),
        node.partition.as_ref().map(|it| format!("partition {it}")),
        node.trouble.clone(),
    ];
    vec![
        node.name.clone(),
        node.site.clone().unwrap_or("-".into()),
        format!("{heard} ago"),
        node.version.clone(),
        node.versions.push.map_or("own".into(), |it| it.to_string()),
        node.versions.files.clone(),
        node.versions.policies.to_string(),
        node.versions.drains.clone(),
        Vec::from_iter(notes.into_iter().flatten()).join(", "),
    ]
}
