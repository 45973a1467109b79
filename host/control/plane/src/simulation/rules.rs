//! What must hold after every step, and the record of what was acknowledged.

use std::net::IpAddr;
use std::time::Duration;

use rusqlite::{Connection, OpenFlags};
use windrose_answer::{Action, Ingress, Outcome as Handled, Request, Responder, Transport};
use windrose_dns::{Name, RecordType, encode_question};
use windrose_history::{Batch, DATABASE_FILE, Event, Store};
use windrose_policy::{Family, Role};
use windrose_publisher::ServiceRuntime;
use windrose_state::DrainTarget;
use windrose_steer::{Eligibility, endpoint_eligibility};
use windrose_zones::Keys;

use super::machine::Behaviour;
use super::node::{FAR, Node, SITE, Settings, WWW, WWW_ENDPOINTS};
use super::steps::Outcome;
use super::world::World;

/// The manual's limit on how long a query waits after a start.
const MAX_DEFERRAL: Duration = Duration::from_secs(3);

/// What one node has acknowledged, drains apart.
pub struct Acknowledged {
    pub settings: Settings,
    /// The policies that may be running. There are two if the power failed during a change.
    policies: Vec<&'static str>,
    /// None if the keys may have changed in a way that nobody was told of.
    keys: Option<Keys>,
    has_history: bool,
}

impl Acknowledged {
    pub fn new(settings: Settings) -> Self {
        Self { settings, policies: vec!["weighted"], keys: None, has_history: false }
    }
}

/// What the changes to one drain target say of its state.
#[derive(Clone, Copy, Debug)]
pub enum DrainChange {
    /// All nodes have this state.
    Agreed(bool),
    /// This node has acknowledged this state, and the others will get it.
    Acknowledged(usize, bool),
    /// Either state is right, as long as the nodes come to agree.
    Open,
}

impl World {
    pub fn check_rules(&mut self) {
        for index in 0..self.nodes.len() {
            if self.nodes[index].running().is_none() {
                continue;
            }
            // The publisher is a task too, and gets its turn.
            self.nodes[index].run(async |_, _| {
                for _ in 0..3 {
                    tokio::task::yield_now().await;
                }
            });
            self.nodes[index].collect_reload();

            self.check_health(index);
            self.nodes[index].check_answers(&mut self.responder);
            self.check_drains(index);
            self.nodes[index].check_acknowledged();
        }
    }

    /// Checks that no fault has left a trace, once they have all been mended for a while.
    pub fn check_settled(&mut self) {
        // A node's last vote on an endpoint that it no longer has counts for over half a minute.
        let shared =
            self.nodes.iter().map(|node| node.acknowledged.settings.endpoints).min().unwrap();
        self.unsettled.retain(|address| {
            WWW_ENDPOINTS[shared..].iter().any(|&other| IpAddr::from(other) == *address)
        });
        self.nodes.iter_mut().for_each(|node| node.has_lacked_sockets = false);
        self.check_rules();
        for node in &mut self.nodes {
            let deployment = node.deployment().unwrap();
            let states = deployment.services.iter().flat_map(|service| service.states());
            assert!(!states.into_iter().any(|state| state.unmeasured), "a check has not recovered");
            let faults = node.run(async |subsystems, _| {
                let unsigned = subsystems.keys.unsigned_zones(&deployment.model);
                [subsystems.state_dir.faults(), unsigned].concat()
            });
            assert_eq!(faults, [""; 0]);
            let tasks = node.running().unwrap().plane.supervisor().tasks();
            assert!(tasks.iter().all(|task| task.restarts == 0), "a task has failed: {tasks:?}");
            node.check_history();
        }

        for (target, change) in self.drains.values_mut() {
            let expected = match *change {
                DrainChange::Agreed(state) | DrainChange::Acknowledged(_, state) => state,
                DrainChange::Open => self.nodes[0].is_drained(target),
            };
            let agree = self.nodes.iter().all(|node| node.is_drained(target) == expected);
            assert!(agree, "rule 4: the nodes do not all have {change:?} for {target}");
            *change = DrainChange::Agreed(expected);
        }
    }

    pub fn record_drain(
        &mut self,
        index: usize,
        target: DrainTarget,
        is_drain: bool,
        was_drained: bool,
        outcome: Outcome,
    ) {
        let is_drained = self.nodes[index].is_drained(&target);
        let is_alone = self.nodes.len() == 1;
        let entry = self.drains.entry(target.to_string());
        let (_, change) = entry.or_insert((target, DrainChange::Agreed(false)));

        match outcome {
            Outcome::Refused => assert_eq!(is_drained, was_drained, "rule 4: it was refused"),
            Outcome::Unknown => *change = DrainChange::Open,
            Outcome::Acknowledged => {
                assert_eq!(is_drained, is_drain, "rule 4: it was acknowledged");
                // An undrain does not lift a drain that the node had not heard of.
                let knows_all = is_alone
                    || matches!(*change, DrainChange::Agreed(_))
                    || matches!(*change, DrainChange::Acknowledged(node, false) if node == index);
                *change = if is_drain || knows_all {
                    DrainChange::Acknowledged(index, is_drain)
                } else {
                    DrainChange::Open
                };
            }
        }
    }

    /// Rule 1: whatever befalls a node, it is never wrong about an endpoint that has not changed.
    fn check_health(&mut self, index: usize) {
        let node = &mut self.nodes[index];
        node.has_lacked_sockets |= !node.machine.has_sockets.get();
        let known = std::mem::take(&mut node.running().unwrap().measured);

        for service in &node.deployment().unwrap().services {
            let states = service.states();
            for (endpoint, state) in service.config().pool.endpoints.iter().zip(&states) {
                let address: IpAddr = endpoint.address.to_string().parse().unwrap();
                let is_alive = self.endpoints.borrow()[&address] == Behaviour::Accepts;
                // The silence of a site is a result, if the node cannot try its endpoints itself.
                let may_give_up =
                    service.name == FAR && node.name != SITE && node.has_lacked_sockets;

                let is_right = if state.unmeasured {
                    !known.contains(&address) || may_give_up
                } else {
                    node.running().unwrap().measured.insert(address);
                    state.up == is_alive
                        || self.unsettled.contains(&address)
                        || may_give_up && !state.up
                };
                assert!(is_right, "rule 1: node {} has {address} as {state:?}", node.name);
            }

            let eligibility = endpoint_eligibility(service.config(), &states).into_iter();
            let eligible =
                (0..).zip(eligibility).filter(|(_, found)| *found == Eligibility::Eligible);
            let eligible: Vec<_> = eligible.map(|(index, _)| index).collect();
            // An endpoint whose observers alone are silent is dropped some seconds late.
            let may_lag = eligible.is_empty() && service.name == FAR && node.name != SITE;
            let published = published_endpoints(service);
            assert!(
                published == eligible || may_lag,
                "the workers have {published:?}, not {eligible:?}"
            );
        }
    }

    /// Rule 4, for drains.
    fn check_drains(&self, index: usize) {
        let node = &self.nodes[index];
        for (target, change) in self.drains.values() {
            let expected = match *change {
                DrainChange::Agreed(state) => state,
                DrainChange::Acknowledged(by, state) if by == index => state,
                DrainChange::Acknowledged(..) | DrainChange::Open => continue,
            };
            assert_eq!(node.is_drained(target), expected, "rule 4: {target} on node {}", node.name);
        }
    }
}

impl Node {
    pub fn is_drained(&self, target: &DrainTarget) -> bool {
        self.process.as_ref().unwrap().plane.subsystems.publisher.drains().contains(target)
    }

    pub fn record_policy(&mut self, policy: &'static str, outcome: Outcome) {
        match outcome {
            Outcome::Acknowledged => self.acknowledged.policies = vec![policy],
            Outcome::Unknown => self.acknowledged.policies.push(policy),
            Outcome::Refused => {}
        }
    }

    pub fn record_rollover(&mut self, outcome: Outcome) {
        match outcome {
            Outcome::Acknowledged => {
                let keys = Some(self.keys());
                assert!(keys != self.acknowledged.keys, "rule 4: the rollover made no key");
                self.acknowledged.keys = keys;
            }
            Outcome::Unknown => self.acknowledged.keys = None,
            Outcome::Refused => {}
        }
    }

    fn keys(&self) -> Keys {
        Keys::clone(&self.process.as_ref().unwrap().plane.subsystems.keys.keys())
    }

    /// Takes the outcome of a reload that has ended.
    fn collect_reload(&mut self) {
        let reload = self.running().unwrap().reload.take_if(|(reload, _)| reload.is_finished());
        if let Some((reload, settings)) = reload
            && self.run(async |_, _| reload.await.unwrap()).is_ok()
        {
            self.acknowledged.settings = settings;
        }
    }

    /// Rule 2: static names are answered at once, and checked ones after a short wait at most.
    fn check_answers(&mut self, responder: &mut Responder) {
        let started = self.running().unwrap().started;
        let (snapshot, uptime, real_ms) = self.run(async |subsystems, _| {
            let shared = subsystems.publisher.shared();
            (shared.snapshot.load_full(), started.elapsed(), shared.now_ms())
        });
        // The deferral's end is set by the workers' clock, which is a real one.
        let now_ms = real_ms + uptime.as_millis() as u64;
        let mut ask = |name| {
            let message = &encode_question(1, 0, &Name::parse(name).unwrap(), RecordType::A);
            let source = [203, 0, 113, 1].into();
            let request = Request {
                message,
                source,
                transport: Transport::Udp,
                ingress: Ingress::Listener,
                now_ms,
            };
            responder.respond(&snapshot, request, &mut [0; 512])
        };

        assert_eq!(ask("ns.example.com").outcome(), Handled::Static, "rule 2");
        for (name, service) in [WWW, FAR].map(|name| (name, self.service(name))) {
            let expected = if published_endpoints(&service).is_empty() {
                Handled::NoEndpoint
            } else {
                Handled::Steered
            };
            match ask(name) {
                Action::Defer { .. } => {
                    assert!(uptime < MAX_DEFERRAL, "rule 2: {name} still waits")
                }
                action => assert_eq!(action.outcome(), expected, "rule 2: {name}"),
            }
        }
    }

    /// Rule 4, for the configuration, the policy and the keys.
    fn check_acknowledged(&mut self) {
        let model = &self.deployment().unwrap().model;
        let www = self.service(WWW);
        let pool = &www.config().pool;
        let settings = Settings {
            endpoints: pool.endpoints.len(),
            is_signed: model.zones[0].is_signed,
            threshold: pool.checks[0].timing.rise,
        };
        assert_eq!(settings, self.acknowledged.settings, "rule 4: the configuration");

        let policies = www.served.policies();
        let running = policies.live(Role::Select).binding().unwrap().name();
        let allowed = &mut self.acknowledged.policies;
        assert!(allowed.contains(&running), "rule 4: {running} runs in place of {allowed:?}");
        allowed.retain(|&policy| policy == running);

        // A zone's first key comes by itself. From then on, only an operator changes the keys.
        let keys = self.keys();
        match &self.acknowledged.keys {
            Some(expected) => assert!(keys == *expected, "rule 4: the keys have changed"),
            None => self.acknowledged.keys = Some(keys).filter(|keys| !keys.0.is_empty()),
        }
    }

    /// Rule 4, for the history: no jump of the clock prunes an event from the first call.
    fn check_history(&mut self) {
        if !std::mem::replace(&mut self.acknowledged.has_history, true) {
            let record = |store: &mut Store| {
                // A time in the far future is not believed, so this gives the one that is.
                let unix_ms = store.time_for_pruning(u32::MAX.into(), Duration::ZERO)? * 1000;
                let events = vec![Event { unix_ms, message: "marker".into(), ..Event::default() }];
                store.record(&Batch { events, ..Batch::default() }, None)
            };
            self.run(async |subsystems, _| subsystems.recorder.with_store(record).unwrap());
        }

        let path = self.path().join("state").join(DATABASE_FILE);
        let history = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY).unwrap();
        let sql = "SELECT count(*) FROM events WHERE message = 'marker'";
        assert_eq!(history.query_one(sql, [], |row| row.get(0)), Ok(1), "rule 4: the history");
    }

    fn service(&self, name: &str) -> std::sync::Arc<ServiceRuntime> {
        self.deployment().unwrap().service_named(name).unwrap().clone()
    }
}

/// Returns the indices of the endpoints that the workers pick from.
fn published_endpoints(service: &ServiceRuntime) -> Vec<usize> {
    let mut indices = Vec::new();
    service.served.cheapest_endpoint(Family::Ipv4, |index| {
        indices.push(index);
        None
    });
    indices
}
