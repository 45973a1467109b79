//! The overview's alerts about reloads, the fleet and agents.

use windrose_api::{FleetStatus, SiteSummary};

pub(super) fn collect(
    reload_error: Option<String>,
    sites: &[SiteSummary],
    fleet: Option<&FleetStatus>,
) -> Vec<String> {
    let mut alerts = Vec::new();
    if let Some(error) = reload_error {
        alerts.push(format!("the last reload was refused: {error}"));
    }

    match fleet {
        // In a fleet it is normal for an agent to be connected only to other nodes.
        Some(fleet) => add_fleet_alerts(fleet, &mut alerts),
        None => add_agent_alerts(sites, &mut alerts),
    }
    alerts
}

fn add_fleet_alerts(fleet: &FleetStatus, alerts: &mut Vec<String>) {
    if let Some(cause) = &fleet.cut_off {
        alerts.push(format!("this node is cut off from the fleet: {cause}"));
    }

    for node in &fleet.nodes {
        let name = &node.name;
        if !node.live {
            alerts.push(format!("node {name} is not responding"));
        } else if let Some(trouble) = &node.trouble {
            alerts.push(format!("node {name}: {trouble}"));
        }
    }
}

fn add_agent_alerts(sites: &[SiteSummary], alerts: &mut Vec<String>) {
    for SiteSummary { status, .. } in sites {
        for agent in status.agents.iter().filter(|agent| !agent.linked) {
            alerts.push(format!("agent {:.8} of site {} is not connected", agent.key, status.name));
        }
    }
}
