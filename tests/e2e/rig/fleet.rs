//! Nodes named a, b, c and so on, with one broker, all on loopback.

use serde_json::Value;
use windrose_harness::wait_until;

use super::{Nats, Relay, TestServer};

/// A fleet of `N` nodes, and its NATS server.
pub struct Fleet<const N: usize> {
    pub nodes: [TestServer; N],
    pub nats: Nats,
}

impl<const N: usize> Fleet<N> {
    /// Starts the broker, and writes the nodes' files. `rest` ends each node's configuration, with
    /// the node's name in place of `NODE`.
    pub fn new(rest: &str) -> Self {
        Self::with_broker(Nats::standalone(), rest)
    }

    /// Does the same with a broker that has been started.
    pub fn with_broker(nats: Nats, rest: &str) -> Self {
        let node = |number: usize| {
            let name = char::from(b'a' + number as u8).to_string();
            let rest = rest.replace("NODE", &name);
            TestServer::new(
                "",
                &format!("{rest}\n[fleet]\nnats = \"{}\"\nnode = \"{name}\"\n", nats.address),
            )
        };
        Self { nodes: std::array::from_fn(node), nats }
    }

    pub fn serve(rest: &str) -> Self {
        let mut fleet = Self::new(rest);
        fleet.start();
        fleet
    }

    /// Has a node that has not been started reach the broker through a relay.
    pub fn relay_for(&self, node: usize) -> Relay {
        let relay = Relay::to(self.nats.address);
        self.nodes[node].edit(&self.nats.address.to_string(), &relay.address.to_string());
        relay
    }

    /// Starts the nodes, and waits until they agree.
    pub fn start(&mut self) {
        self.nodes.iter_mut().for_each(TestServer::start);
        self.wait_until_agreed();
    }

    #[track_caller]
    pub fn wait_until_agreed(&self) {
        wait_until("the nodes agree", || {
            self.nodes.iter().all(|node| fleet_is_healthy(&node.json("status"), N))
        });
    }

    #[track_caller]
    pub fn wait_for_answers(&self, expected: &[&str]) {
        for node in &self.nodes {
            node.wait_for_answers(expected);
        }
    }
}

/// Whether a node's status shows `count` live nodes that all have the same state as it has.
pub fn nodes_agree(status: &Value, count: usize) -> bool {
    let nodes = status["fleet"]["nodes"].as_array().into_iter().flatten();
    nodes.filter(|node| node["live"] == true && node["agrees"] == true).count() == count
}

/// Whether `count` nodes agree, and JetStream is working too.
pub fn fleet_is_healthy(status: &Value, count: usize) -> bool {
    status["fleet"]["cut_off"].is_null() && nodes_agree(status, count)
}
