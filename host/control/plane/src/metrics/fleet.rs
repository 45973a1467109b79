//! The metrics of a fleet's node.

use super::{count, measure};
use crate::Control;
use crate::control::Current;

impl Control {
    pub(super) fn record_fleet(&self, current: &Current) {
        let Some(fleet) = self.fleet.get() else { return };
        let status = fleet.status(current);
        measure(
            "windrose_fleet_in_touch",
            "Whether JetStream confirms this node's heartbeats.",
            &[],
            status.cut_off.is_none().into(),
        );
        for node in status.nodes {
            let labels = [("node", &node.name.into())];
            measure(
                "windrose_fleet_node_up",
                "Whether a node is being heard.",
                &labels,
                node.live.into(),
            );
            measure(
                "windrose_fleet_node_agrees",
                "Whether a node has this one's files, policies and drains.",
                &labels,
                node.agrees.into(),
            );
        }
        for (direction, bytes) in ["in", "out"].into_iter().zip(fleet.broker.bytes()) {
            count(
                "windrose_fleet_bytes_total",
                "Traffic with NATS.",
                &[("direction", &direction.into())],
                bytes,
            );
        }
        let fallbacks = self.board.total(|it| it.proxy_fallbacks.get());
        count(
            "windrose_proxy_fallbacks_total",
            "Queries for another partition that were answered here after all.",
            &[],
            fallbacks,
        );
    }
}
