//! The fleet's part of `windrose status`.

use std::time::Duration;

use windrose_api::{FleetStatus, NodeStatus};

use crate::output::{header_row, or_dash, table};

pub(super) fn format_fleet(fleet: &FleetStatus) -> String {
    let node = &fleet.node;
    let mut lines = vec![match &fleet.cut_off {
        None => format!("\nnode {node} is connected to its fleet"),
        Some(cause) => {
            format!("\nnode {node} is CUT OFF from its fleet, and serves alone: {cause}")
        }
    }];

    let columns = ["NODE", "SITE", "LAST SEEN", "VERSION", "PUSH", "FILES", "POLICIES", "DRAINS"];
    let mut rows = vec![header_row(&columns)];
    rows.extend(fleet.nodes.iter().map(node_row));
    lines.push(table("  ", &rows));

    lines.extend(fleet.pushes.last().map(|push| match push.number {
        0 => "  the fleet is on the files from before its first push".into(),
        number => format!("  the fleet is on push {number}, made by {} at {}", push.by, push.time),
    }));
    lines.extend(fleet.partitions.iter().map(|(name, owner)| match owner {
        Some(address) => format!("  partition {name} is answered by {address}"),
        None => format!("  partition {name} is answered here"),
    }));
    lines.join("\n")
}

fn node_row(node: &NodeStatus) -> Vec<String> {
    let last_seen = humantime::format_duration(Duration::from_secs(node.last_heard_seconds as u64));

    let mut notes = Vec::new();
    if !node.live {
        notes.push("UNREACHABLE".into());
    }
    if !node.agrees {
        notes.push("DIFFERS from this node".into());
    }
    notes.extend(node.partition.as_ref().map(|name| format!("partition {name}")));
    notes.extend(node.trouble.clone());

    vec![
        node.name.clone(),
        or_dash(node.site.as_ref()),
        format!("{last_seen} ago"),
        node.version.clone(),
        node.versions.push.map_or("own".into(), |number| number.to_string()),
        node.versions.files.clone(),
        node.versions.policies.to_string(),
        node.versions.drains.clone(),
        notes.join(", "),
    ]
}
