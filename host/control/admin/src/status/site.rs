//! Describes a site: its agents, its gauges and its reflector.

use std::sync::atomic::Ordering::Relaxed;

use windrose_agents::{AgentRegistry, Connection};
use windrose_api::{AgentStatus, SiteStatus};
use windrose_health::SiteGauges;
use windrose_model::{PublicKey, Site};
use windrose_publisher::Deployment;

/// Describes the sites that have agents, gauges or a reflector.
pub(crate) fn monitored_sites(agents: &AgentRegistry, deployment: &Deployment) -> Vec<SiteStatus> {
    let mut sites = Vec::new();
    for site in &deployment.settings().sites {
        let status = status(site, agents, deployment);
        let has_gauges = deployment.sites.get(site.id).is_some();
        if !status.agents.is_empty() || has_gauges || status.reflecting.is_some() {
            sites.push(status);
        }
    }
    sites
}

pub(crate) fn status(site: &Site, agents: &AgentRegistry, deployment: &Deployment) -> SiteStatus {
    let gauges = deployment.sites.get(site.id);
    let reflection = deployment.snapshot.reflection.as_ref();
    let reflector =
        reflection.and_then(|reflection| reflection.sites.get(site.id as usize)?.as_ref());
    SiteStatus {
        name: site.name.clone(),
        agents: site.agents.iter().map(|agent| agent_status(agent.key, agents)).collect(),
        loss: gauges.and_then(SiteGauges::loss),
        bandwidth: gauges.and_then(SiteGauges::bandwidth),
        max_bandwidth: site.max_bandwidth,
        reflecting: reflector.map(|reflector| reflector.is_live.load(Relaxed)),
    }
}

fn agent_status(key: PublicKey, agents: &AgentRegistry) -> AgentStatus {
    let connection = agents.connection(key);
    let linked_from = match connection {
        Some(Connection::Direct(address)) => Some(address),
        Some(Connection::Broker) | None => None,
    };
    AgentStatus { key: key.to_string(), linked: connection.is_some(), linked_from }
}
