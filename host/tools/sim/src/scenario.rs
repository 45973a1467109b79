//! Plays a scenario against a policy.

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use windrose_clients::{Client, Persistence, Recent, World};
use windrose_model as model;
use windrose_policy::{Family, Module, Role, Runtime};
use windrose_source::{Problems, SourceLocation};
use windrose_steer::{
    Burden, Choice, EndpointState, Outlook, Policies, Service, Steerer, Tally, Verdict,
};

use crate::input::scenario::{EndpointChange, Scenario, Step, TESTED_POLICY};
use crate::{Cast, ScenarioReport, StepReport};

/// As many as a server keeps by default.
const TIES: usize = 1_000_000;

/// The policy that is being tested.
pub struct Subject<'a> {
    pub runtime: &'a Runtime,
    pub module: Arc<Module>,
    pub name: &'a str,
}

/// None if the file, or a policy's view of it, has put an error in `problems`.
pub fn run_scenario(
    subject: &Subject,
    path: &Path,
    problems: &mut Problems,
) -> Option<ScenarioReport> {
    let roles = Role::ALL.map(|role| subject.module.has(role));
    let Scenario { service, rule_lines, clients, seed, steps } =
        Scenario::load(path, roles, problems)?;
    let mut cast = Cast::new(subject.runtime, path);
    cast.add(TESTED_POLICY, subject.name, Arc::clone(&subject.module));
    let [select, ttl] = Role::ALL.map(|role| {
        let place = SourceLocation { file: path, line: rule_lines[role as usize] };
        let report = |cause| problems.error(place, cause, "correct the policy or its parameters");
        cast.bind(&service, role, 1).map_err(report).ok()
    });
    let policies = Policies { live: [select?, ttl?], trials: [None, None] };
    let states = vec![EndpointState::UNCHECKED; service.pool.endpoints.len()];
    let service = Arc::new(service);
    let copy = || {
        let mut world = World::new(&clients, 0);
        world.persistence = service.steering.persist.map(|_| Arc::new(Persistence::new(TIES, 0)));
        world.recent = Some(Arc::new(Recent::new(0)));
        let tally = Arc::new(Tally::new(states.len(), 1));
        Service::new(Arc::clone(&service), &states, policies.clone(), tally, Arc::new(world))
    };
    let mut stage = Stage {
        observed: (Steerer::simulation(seed.into()), copy()),
        timed: (Steerer::new(0, subject.runtime.runner(), seed.into()), copy()),
        states,
        random: fastrand::Rng::with_seed(!u64::from(seed)),
        now: 0,
    };
    let mut reports: Vec<StepReport> = Vec::new();
    for step in &steps {
        if reports.last().is_none_or(|last| !last.faulted) {
            reports.push(stage.play(step));
        }
    }
    Some(ScenarioReport { file: path.display().to_string(), steps: reports })
}

struct Stage {
    states: Vec<EndpointState>,
    /// Taking notes costs more than deciding, so a second steerer makes the same decisions again
    /// under the clock.
    observed: (Steerer, Service),
    timed: (Steerer, Service),
    random: fastrand::Rng,
    now: u64,
}

impl Stage {
    fn play(&mut self, step: &Step) -> StepReport {
        for (index, change) in &step.changes {
            let state = &mut self.states[*index];
            match change.clone() {
                EndpointChange::Up(up) => state.up = up,
                EndpointChange::Drained(drained) => state.drained = drained,
                EndpointChange::Load(load) => state.load = load,
                EndpointChange::Loss(loss) => state.loss = Some(loss),
                EndpointChange::Utilisation(share) => state.utilisation = Some(share),
                EndpointChange::Metric(name, value) => {
                    state.metrics.retain(|(other, _)| *other != name);
                    state.metrics.push((name, value));
                }
            }
        }
        let ((observed, service), (timed, copy)) = (&mut self.observed, &mut self.timed);
        if !step.changes.is_empty() {
            let burden = |it: &EndpointState| Burden {
                alarm: it.utilisation > Some(model::Demand::default().alarm),
                ..Burden::default()
            };
            let outlook = Arc::new(Outlook {
                endpoints: self.states.iter().map(burden).collect(),
                metrics: Vec::new(),
            });
            for service in [&service, &copy] {
                service.outlook.store(Arc::clone(&outlook));
                service.publish(&self.states, service.policies());
            }
        }
        let family = match step.is_ipv4 {
            None => service.main_family(),
            Some(true) => Family::Ipv4,
            Some(false) => Family::Ipv6,
        };
        let (start, lasts) = (self.now, step.lasts.as_millis() as u64);
        self.now += lasts;
        let query = |(number, network): (u64, &model::Network)| {
            let client = Client::in_subnet(network.host(self.random.u128(..)));
            (client, start + lasts * number / u64::from(step.queries))
        };
        let queries: Vec<_> =
            (0..step.queries.into()).zip(step.clients.iter().cycle()).map(query).collect();

        let (mut report, mut choice) = (StepReport::new(step, &service.config), Choice::default());
        for &(client, now) in &queries {
            let verdict = observed.decide(service, family, client, now, &mut choice);
            report.add_reply(Some(&choice).filter(|_| verdict == Verdict::Answer));
            let calls = observed.take_traces().into_iter().flat_map(|trace| trace.calls);
            calls.for_each(|call| report.add_call(call));
            if report.faulted {
                break;
            }
        }
        report.judge(&step.expect);
        if !report.faulted {
            let started = Instant::now();
            for &(client, now) in &queries {
                timed.decide(copy, family, client, now, &mut choice);
            }
            report.nanoseconds = Some(started.elapsed().as_nanos() as f64 / queries.len() as f64);
        }
        report
    }
}
