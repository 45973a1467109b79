//! The metrics of a node in a fleet.

use windrose_answer::SharedState;
use windrose_replication::Replication;

use super::record::{counter, gauge};

pub(super) fn record(replication: &dyn Replication, shared: &SharedState) {
    let Some(status) = replication.status() else { return };
    let help = "Whether JetStream confirms this node's heartbeats.";
    gauge("windrose_fleet_in_touch", help, &[], status.cut_off.is_none().into());

    for node in status.nodes {
        let labels = [("node", &node.name.into())];
        let help = "Whether a node's heartbeats arrive.";
        gauge("windrose_fleet_node_up", help, &labels, node.live.into());

        let help = "Whether a node has the same files, policies and drains as this one.";
        gauge("windrose_fleet_node_agrees", help, &labels, node.agrees.into());
    }

    let broker_bytes = replication.broker_bytes().unwrap_or_default();
    for (direction, bytes) in ["in", "out"].into_iter().zip(broker_bytes) {
        let labels = [("direction", &direction.into())];
        counter("windrose_fleet_bytes_total", "Traffic with NATS.", &labels, bytes);
    }

    let fallbacks = shared.total(|worker| worker.proxy_fallbacks.get());
    let help = "Queries for another partition that were answered here instead.";
    counter("windrose_proxy_fallbacks_total", help, &[], fallbacks);
}
