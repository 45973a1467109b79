//! What can happen in a run: operators' changes, and faults.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use windrose_api::{ControlError, Done, Drain, LoadPolicy};
use windrose_policy::Role;
use windrose_state::DrainTarget;

use super::machine::{Behaviour, Disk};
use super::node::{FAR_ENDPOINTS, Node, SITE, Settings, WWW, WWW_ENDPOINTS};
use super::world::{SLICE, World};
use crate::subsystems::Subsystems;

const OPERATOR: &str = "operator";
const POLICIES: [&str; 3] = ["weighted", "hash", "failover"];
const DAY_MS: i64 = 86_400_000;
const CLOCK_JUMPS_MS: [i64; 5] = [-730 * DAY_MS, -DAY_MS, 120_000, 30 * DAY_MS, 730 * DAY_MS];
/// Without any fault, all nodes agree with the endpoints and with each other within this time.
const SETTLING_TIME: Duration = Duration::from_secs(14);

#[derive(Debug)]
pub enum Step {
    Wait(Duration),
    SetEndpoint(IpAddr, Behaviour),
    WipeBroker,
    /// Mends every fault, and waits until all nodes must agree.
    Settle,
    /// The index of a node, and what happens to it.
    On(usize, NodeStep),
}

#[derive(Debug)]
pub enum NodeStep {
    Change(Change),
    /// Makes a change while the disk has a fault that strikes in the middle of it.
    ChangeWith(Disk, Change),
    Crash,
    Stop,
    Pause,
    /// Starts the process, or ends its pause.
    Run,
    SetDisk(Disk),
    SetSockets(bool),
    SetPartitioned(bool),
    JumpClock(i64),
}

#[derive(Debug)]
pub enum Change {
    Drain(DrainTarget, bool),
    LoadPolicy(&'static str),
    RollOverKey,
    /// It goes on during the next steps.
    Reload(Settings),
    ReloadBadFile,
}

impl World {
    pub fn pick_step(&mut self) -> Step {
        let rng = &mut self.rng;
        match rng.u8(..100) {
            0..22 => Step::Wait(Duration::from_millis(rng.u64(1..3000))),
            22..25 => Step::Wait(Duration::from_millis(rng.u64(7000..12_000))),
            25..31 => {
                let address = rng.choice([WWW_ENDPOINTS[2], WWW_ENDPOINTS[3], FAR_ENDPOINTS[0]]);
                let behaviour =
                    rng.choice([Behaviour::Accepts, Behaviour::Refuses, Behaviour::BlackHoled]);
                Step::SetEndpoint(address.unwrap().into(), behaviour.unwrap())
            }
            31..33 => Step::WipeBroker,
            33..36 => Step::Settle,
            _ => {
                let index = rng.usize(..self.nodes.len());
                Step::On(index, self.pick_node_step(index))
            }
        }
    }

    fn pick_node_step(&mut self, index: usize) -> NodeStep {
        let is_running = self.nodes[index].running().is_some();
        let rng = &mut self.rng;
        match rng.u8(if is_running { 0..100 } else { 66..150 }) {
            0..34 => NodeStep::Change(self.pick_change()),
            34..40 => NodeStep::ChangeWith(Disk::FailsOnceAfter(rng.u32(..4)), self.pick_change()),
            40..46 => NodeStep::ChangeWith(Disk::LosesPowerAfter(rng.u32(..4)), self.pick_change()),
            46..55 => NodeStep::Crash,
            55..58 => NodeStep::Stop,
            58..66 => NodeStep::Pause,
            66..77 => {
                NodeStep::SetDisk(rng.choice([Disk::Healthy, Disk::Full, Disk::ReadOnly]).unwrap())
            }
            77..86 => NodeStep::SetSockets(rng.bool()),
            86..94 => NodeStep::SetPartitioned(rng.bool()),
            94..100 => NodeStep::JumpClock(rng.choice(CLOCK_JUMPS_MS).unwrap()),
            _ => NodeStep::Run,
        }
    }

    fn pick_change(&mut self) -> Change {
        let rng = &mut self.rng;
        match rng.u8(..20) {
            0..2 => Change::Drain(DrainTarget::site(SITE), rng.bool()),
            2..9 => {
                let address = IpAddr::from(WWW_ENDPOINTS[rng.usize(..3)]).to_string();
                Change::Drain(DrainTarget::endpoint(WWW, &address), rng.bool())
            }
            9..13 => Change::LoadPolicy(rng.choice(POLICIES).unwrap()),
            13 => Change::RollOverKey,
            14 => Change::ReloadBadFile,
            _ => Change::Reload(Settings {
                endpoints: rng.usize(2..=4),
                is_signed: rng.bool(),
                threshold: rng.u32(1..=2),
            }),
        }
    }

    pub fn take(&mut self, step: Step) {
        self.log.push(format!("{step:?}"));
        match step {
            Step::Wait(time) => self.pass(time),
            Step::SetEndpoint(address, behaviour) => {
                self.endpoints.borrow_mut().insert(address, behaviour);
                self.unsettled.insert(address);
            }
            Step::WipeBroker => self.broker.wipe(),
            Step::Settle => self.settle(),
            Step::On(index, step) => self.take_on(index, step),
        }
        self.check_rules();
    }

    fn take_on(&mut self, index: usize, step: NodeStep) {
        let node = &mut self.nodes[index];
        match step {
            NodeStep::Change(change) => self.change(index, change),
            NodeStep::ChangeWith(fault, change) => {
                let disk = node.machine.disk.replace(fault);
                self.change(index, change);
                let node = &mut self.nodes[index];
                if matches!(fault, Disk::LosesPowerAfter(_)) {
                    node.crash();
                }
                node.machine.disk.set(disk);
            }
            NodeStep::Crash => node.crash(),
            NodeStep::Stop => node.stop(),
            NodeStep::Pause => node.running().unwrap().paused_for = Some(Duration::ZERO),
            NodeStep::Run if node.process.is_some() => node.resume(),
            NodeStep::Run => node.start(),
            NodeStep::SetDisk(disk) => node.machine.disk.set(disk),
            NodeStep::SetSockets(has_sockets) => node.machine.has_sockets.set(has_sockets),
            NodeStep::SetPartitioned(is_partitioned) => node.is_partitioned = is_partitioned,
            NodeStep::JumpClock(ms) => {
                node.machine.unix_ms.update(|now| now.saturating_add_signed(ms))
            }
        }
    }

    fn settle(&mut self) {
        for index in 0..self.nodes.len() {
            let repairs = [
                NodeStep::SetDisk(Disk::Healthy),
                NodeStep::SetSockets(true),
                NodeStep::SetPartitioned(false),
                NodeStep::Run,
            ];
            repairs.into_iter().for_each(|step| self.take_on(index, step));
        }
        self.pass(SETTLING_TIME);
        self.check_settled();
    }

    fn change(&mut self, index: usize, change: Change) {
        // Only a drain does not wait for a reload.
        while !matches!(change, Change::Drain(..))
            && self.nodes[index].running().unwrap().reload.is_some()
        {
            self.pass(SLICE);
        }

        let node = &mut self.nodes[index];
        match change {
            Change::Drain(target, is_drain) => {
                let was_drained = node.is_drained(&target);
                let request = Drain {
                    service: target.service().map(Into::into),
                    endpoint: target.service().map(|_| target.name().into()),
                    site: target.service().is_none().then(|| target.name().into()),
                    by: None,
                };
                let outcome = request_change(node, &mut self.log, async |subsystems| {
                    subsystems.drains.set_drained(request, is_drain, OPERATOR).await
                });
                self.record_drain(index, target, is_drain, was_drained, outcome);
            }
            Change::LoadPolicy(policy) => {
                let request = LoadPolicy {
                    service: WWW.into(),
                    role: Role::Select,
                    policy: policy.into(),
                    parameters: Default::default(),
                    wasm: None,
                    shadow: false,
                    canary: None,
                    max_faults: None,
                    soak_seconds: None,
                    by: None,
                };
                let outcome = request_change(node, &mut self.log, async |subsystems| {
                    subsystems.rollouts.load(request, OPERATOR.into()).await
                });
                node.record_policy(policy, outcome);
            }
            // A fleet keeps keys that a node cannot store, which the fake broker does not.
            Change::RollOverKey if node.is_in_fleet => {}
            Change::RollOverKey => {
                let outcome = request_change(node, &mut self.log, async |subsystems| {
                    subsystems.keys.roll_over("example.com", OPERATOR).await
                });
                node.record_rollover(outcome);
            }
            Change::ReloadBadFile => {
                std::fs::write(node.config_path(), "[[zone]]\nname = ").unwrap();
                let outcome = request_change(node, &mut self.log, async |subsystems| {
                    subsystems.changes.reload(false, OPERATOR).await
                });
                assert_ne!(outcome, Outcome::Acknowledged);
            }
            Change::Reload(settings) => {
                node.write_config(settings);
                #[allow(clippy::async_yields_async, reason = "the reload goes on in later steps")]
                let reload = node.run(async |subsystems, _| {
                    let changes = Arc::clone(&subsystems.changes);
                    let reload = tokio::spawn(async move { changes.reload(false, OPERATOR).await });
                    tokio::time::sleep(Duration::from_millis(1)).await;
                    reload
                });
                node.running().unwrap().reload = Some((reload, settings));
            }
        }
    }
}

/// What an operator learns of a change.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Acknowledged,
    Refused,
    /// The power failed before any reply.
    Unknown,
}

fn request_change(
    node: &mut Node,
    log: &mut Vec<String>,
    change: impl AsyncFnOnce(&Subsystems) -> Result<Done, ControlError>,
) -> Outcome {
    let result = node.run(async |subsystems, _| change(subsystems).await);
    let outcome = match &result {
        _ if node.machine.disk.get() == Disk::PowerLost => Outcome::Unknown,
        Ok(_) => Outcome::Acknowledged,
        Err(_) => Outcome::Refused,
    };
    log.push(format!(
        "  {outcome:?} {}",
        result.err().map(|error| error.to_string()).unwrap_or_default()
    ));
    outcome
}
