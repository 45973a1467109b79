//! Runs a scenario against a policy.

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use windrose_clients::{AffinityTable, Client, ClientDb, LastEndpointTable};
use windrose_model as model;
use windrose_policy::{Family, Module, Role, Runtime};
use windrose_source::{Problems, SourceLocation};
use windrose_steer::{
    AnswerCounters, Choice, EndpointLoad, EndpointState, Policies, Service, ServiceLoad, Steerer,
    Verdict,
};

use crate::input::scenario::{EndpointChange, Scenario, Step, TESTED_POLICY};
use crate::{PolicyLoader, ScenarioReport, StepReport};

/// This is as many as a server keeps by default.
const AFFINITY_ENTRIES: usize = 1_000_000;

/// The policy under test.
pub struct TestedPolicy<'a> {
    pub runtime: &'a Runtime,
    pub module: Arc<Module>,
    /// The name to use in messages.
    pub name: &'a str,
}

/// Runs the scenario in a file, up to the first step in which a policy faults.
///
/// Returns `None`, and adds an error to `problems`, if the file is invalid or a policy rejects it.
pub fn run_scenario(
    tested: &TestedPolicy,
    path: &Path,
    problems: &mut Problems,
) -> Option<ScenarioReport> {
    let roles = Role::ALL.map(|role| tested.module.has_role(role));
    let Scenario { service, rule_lines, clients, seed, steps } =
        Scenario::load(path, roles, problems)?;

    let mut loader = PolicyLoader::new(tested.runtime, path);
    loader.add(TESTED_POLICY, tested.name, Arc::clone(&tested.module));
    let [select, ttl] = Role::ALL.map(|role| {
        let location = SourceLocation { file: path, line: rule_lines[role as usize] };
        let report =
            |cause| problems.error(location, cause, "correct the policy or its parameters");
        loader.bind(&service, role, 1).map_err(report).ok()
    });
    let policies = Policies::new([select?, ttl?]);

    let states = vec![EndpointState::UNCHECKED; service.pool.endpoints.len()];
    let config = Arc::new(service);
    let new_server = |steerer| {
        let mut db = ClientDb::new(&clients, 0);
        db.affinity =
            config.steering.persist.map(|_| Arc::new(AffinityTable::new(AFFINITY_ENTRIES, 0)));
        db.last_endpoints = Some(Arc::new(LastEndpointTable::new(0)));

        let counters = Arc::new(AnswerCounters::new(states.len(), 1));
        let service =
            Service::new(Arc::clone(&config), &states, policies.clone(), counters, Arc::new(db));
        Server { steerer, service }
    };
    let mut simulation = Simulation {
        traced: new_server(Steerer::simulation(seed.into())),
        timed: new_server(Steerer::new(0, tested.runtime.runner(), seed.into())),
        states,
        rng: fastrand::Rng::with_seed(!u64::from(seed)),
        now_ms: 0,
    };

    let mut reports = Vec::new();
    for step in &steps {
        let report = simulation.run_step(step);
        let has_faulted = report.faulted;
        reports.push(report);
        if has_faulted {
            break;
        }
    }
    Some(ScenarioReport { file: path.display().to_string(), steps: reports })
}

struct Server {
    steerer: Steerer,
    service: Service,
}

struct Simulation {
    states: Vec<EndpointState>,
    /// The server whose decisions are traced and reported.
    traced: Server,
    /// Tracing costs more than deciding, so a second server repeats the decisions to time them.
    timed: Server,
    rng: fastrand::Rng,
    now_ms: u64,
}

impl Simulation {
    fn run_step(&mut self, step: &Step) -> StepReport {
        if !step.changes.is_empty() {
            self.apply_changes(&step.changes);
        }
        let queries = self.generate_queries(step);

        let Server { steerer, service } = &mut self.traced;
        let family = match step.is_ipv4 {
            None => service.default_family(),
            Some(true) => Family::Ipv4,
            Some(false) => Family::Ipv6,
        };

        let mut report = StepReport::new(step, &service.config);
        let mut choice = Choice::default();
        for &(client, now_ms) in &queries {
            let verdict = steerer.decide(service, family, client, now_ms, &mut choice);
            report.add_reply((verdict == Verdict::Answer).then_some(&choice));
            for call in steerer.take_traces().into_iter().flat_map(|trace| trace.calls) {
                report.add_call(call);
            }
            if report.faulted {
                break;
            }
        }
        report.finish(&step.expect);

        if !report.faulted {
            let Server { steerer, service } = &mut self.timed;
            let started = Instant::now();
            for &(client, now_ms) in &queries {
                steerer.decide(service, family, client, now_ms, &mut choice);
            }
            report.nanoseconds = Some(started.elapsed().as_nanos() as f64 / queries.len() as f64);
        }
        report
    }

    fn apply_changes(&mut self, changes: &[(usize, EndpointChange)]) {
        for (index, change) in changes {
            let state = &mut self.states[*index];
            match change.clone() {
                EndpointChange::Up(up) => state.up = up,
                EndpointChange::Drained(drained) => state.drained = drained,
                EndpointChange::Load(load) => state.load = load,
                EndpointChange::Loss(loss) => state.loss = Some(loss),
                EndpointChange::Utilisation(utilisation) => state.utilisation = Some(utilisation),
                EndpointChange::Metric(name, value) => {
                    state.metrics.retain(|(other, _)| *other != name);
                    state.metrics.push((name, value));
                }
            }
        }

        let alarm_threshold = model::Demand::default().alarm;
        let endpoints = self.states.iter().map(|state| EndpointLoad {
            alarm: state.utilisation > Some(alarm_threshold),
            ..EndpointLoad::default()
        });
        let load = Arc::new(ServiceLoad { endpoints: endpoints.collect(), metrics: Vec::new() });

        for Server { service, .. } in [&self.traced, &self.timed] {
            service.load.store(Arc::clone(&load));
            service.publish(&self.states, service.policies());
        }
    }

    /// Returns the client and the time of each query in a step, and advances the clock past it.
    fn generate_queries(&mut self, step: &Step) -> Vec<(Client, u64)> {
        let start_ms = self.now_ms;
        let duration_ms = step.duration.as_millis() as u64;
        let count = u64::from(step.queries);
        self.now_ms += duration_ms;

        (0..count)
            .zip(step.clients.iter().cycle())
            .map(|(number, network)| {
                let client = Client::from_ecs(network.host(self.rng.u128(..)));
                (client, start_ms + duration_ms * number / count)
            })
            .collect()
    }
}
