//! The nodes, the broker and the endpoints of one run, and the passing of time.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::time::Duration;

use fastrand::Rng;
use windrose_answer::Responder;
use windrose_state::DrainTarget;
use windrose_steer::Steerer;

use super::broker::Broker;
use super::machine::{Behaviour, Disk, Endpoints, FakeMachine};
use super::node::{FAR_ENDPOINTS, Node, Settings, SharedParts, WWW_ENDPOINTS};
use super::rules::DrainChange;

/// Time passes in slices of this length. The broker delivers, and the rules are checked, after each.
pub const SLICE: Duration = Duration::from_millis(250);
pub const START_UNIX_MS: u64 = 1_800_000_000_000;

pub struct World {
    pub rng: Rng,
    pub nodes: Vec<Node>,
    pub broker: Broker,
    pub endpoints: Endpoints,
    /// The endpoints that have changed since all nodes were last seen to know their state.
    pub unsettled: HashSet<IpAddr>,
    /// The last drain or undrain of each target.
    pub drains: HashMap<String, (DrainTarget, DrainChange)>,
    pub responder: Responder,
    /// The steps so far, with their outcomes.
    pub log: Vec<String>,
}

impl World {
    pub fn new(seed: u64, shared: &SharedParts) -> Self {
        let mut rng = Rng::with_seed(seed);
        let behaviours =
            [Behaviour::Accepts, Behaviour::BlackHoled, Behaviour::Accepts, Behaviour::Refuses];
        let addresses = WWW_ENDPOINTS.into_iter().chain(FAR_ENDPOINTS).map(IpAddr::from);
        let endpoints = Endpoints::default();
        endpoints.borrow_mut().extend(addresses.zip(behaviours.into_iter().cycle()));

        let count = rng.usize(1..=3);
        let settings = Settings { endpoints: 3, is_signed: rng.bool(), threshold: rng.u32(1..=2) };
        let node = |name| {
            let machine = FakeMachine::new(&endpoints, START_UNIX_MS);
            machine.has_sockets.set(rng.u8(..8) > 0);
            machine.disk.set(if rng.u8(..8) > 0 { Disk::Healthy } else { Disk::Full });
            Node::new(name, count > 1, machine, settings, shared)
        };
        let nodes = ["a", "b", "c"].into_iter().take(count).map(node).collect();

        Self {
            rng,
            nodes,
            broker: Broker::default(),
            endpoints,
            unsettled: HashSet::new(),
            drains: HashMap::new(),
            responder: Responder::new(Steerer::dry_run(seed)),
            log: Vec::new(),
        }
    }

    pub fn start(&mut self) {
        self.nodes.iter_mut().for_each(Node::start);
        self.check_rules();
    }

    /// Lets time pass, and checks the rules all the while.
    pub fn pass(&mut self, time: Duration) {
        let mut left = time;
        while !left.is_zero() {
            let slice = left.min(SLICE);
            left -= slice;
            self.nodes.iter_mut().for_each(|node| node.pass(slice));
            if self.nodes.len() > 1 {
                self.broker.exchange(&mut self.nodes);
            }
            self.check_rules();
        }
    }
}
