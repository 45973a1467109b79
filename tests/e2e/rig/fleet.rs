//! Nodes named a, b, c and so on, with one broker, all on loopback.

use serde_json::Value;
use windrose_harness::wait_until;

use super::{Lab, Nats};

pub struct Fleet<const N: usize> {
    pub nodes: [Lab; N],
    pub nats: Nats,
}

impl<const N: usize> Fleet<N> {
    /// `rest` is as for a [`Lab`], with each node's name in place of `NODE`.
    pub fn new(rest: &str) -> Self {
        let nats = Nats::alone();
        let node = |number: usize| {
            let name = char::from(b'a' + number as u8).to_string();
            Lab::new(
                "",
                &format!(
                    "{}\n[fleet]\nnats = \"{}\"\nnode = \"{name}\"\n",
                    rest.replace("NODE", &name),
                    nats.address
                ),
            )
        };
        Self { nodes: std::array::from_fn(node), nats }
    }

    pub fn serve(rest: &str) -> Self {
        let mut fleet = Self::new(rest);
        fleet.start();
        fleet
    }

    pub fn start(&mut self) {
        self.nodes.iter_mut().for_each(Lab::start);
        self.wait_until_agreed();
    }

    #[track_caller]
    pub fn wait_until_agreed(&self) {
        wait_until("the nodes agree", || self.nodes.iter().all(|it| agree(&it.json("status"), N)));
    }

    #[track_caller]
    pub fn wait_for_answers(&self, expected: &[&str]) {
        for node in &self.nodes {
            node.wait_for_answers(expected);
        }
    }
}

/// Whether a node's status has so many live, all with its own versions.
pub fn have_one_state(status: &Value, count: usize) -> bool {
    let nodes = status["fleet"]["nodes"].as_array().into_iter().flatten();
    nodes.filter(|it| it["live"] == true && it["agrees"] == true).count() == count
}

/// The same, with JetStream at work.
pub fn agree(status: &Value, count: usize) -> bool {
    status["fleet"]["cut_off"].is_null() && have_one_state(status, count)
}
