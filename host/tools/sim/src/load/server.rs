//! The simulated name server.
//!
//! It runs the real server's demand estimator and decision code. It is told what agents and checks
//! would report, with the delay that they would have.

use std::collections::VecDeque;
use std::sync::Arc;

use windrose_clients::{ClientDb, DemandTable, LastEndpointTable};
use windrose_demand::DemandEstimator;
use windrose_model as model;
use windrose_steer::{AnswerCounters, EndpointState, Policies, Service, Steerer};

use super::clients::{Clients, Traffic};
use crate::input::load::{DemandSource, LoadModel};
use crate::runs::{decide, resolver};

/// The report of a second's requests reaches the server this long after the second has ended.
const REPORT_DELAY_SECONDS: usize = 2;
/// This is the default interval of a health check.
const CHECK_INTERVAL_SECONDS: u32 = 5;

pub(super) struct Server<'a> {
    model: &'a LoadModel,
    service: Service,
    workers: Vec<Steerer>,
    demands: Arc<DemandTable>,
    estimator: DemandEstimator,
    states: Vec<EndpointState>,
    /// Whether the workers have the latest state. It is published only when a query needs it.
    is_published: bool,
    delayed_reports: VecDeque<Traffic>,
    /// Each endpoint's requests since its last check.
    requests_since_check: Vec<f64>,
    /// The factor by which each group's logged requests are miscounted.
    error_factors: Vec<f64>,
    rng: fastrand::Rng,
}

impl<'a> Server<'a> {
    pub(super) fn new(
        model: &'a LoadModel,
        config: &Arc<model::Service>,
        policies: Policies,
        seed: u64,
    ) -> Self {
        let demands = Arc::new(DemandTable::new(model.groups.len() + 100, 0));
        let mut db = ClientDb::default();
        db.demands = Some(Arc::clone(&demands));
        db.last_endpoints = Some(Arc::new(LastEndpointTable::new(0)));

        let states = vec![EndpointState::UNCHECKED; config.pool.endpoints.len()];
        let counters = Arc::new(AnswerCounters::new(states.len(), 1));
        let service = Service::new(Arc::clone(config), &states, policies, counters, Arc::new(db));

        let mut rng = fastrand::Rng::with_seed(seed);
        let largest_share = model.groups.iter().copied().fold(0.0, f64::max);
        let error_factor = |&share: &f64| {
            // The busiest group is always undercounted, since that does the most harm.
            let is_undercounted = share == largest_share || rng.bool();
            if is_undercounted { 1.0 - model.demand_error } else { 1.0 + model.demand_error }
        };
        let error_factors = model.groups.iter().map(error_factor).collect();
        let workers = (0..model.cores).map(|_| Steerer::simulation(rng.u64(..))).collect();

        Self {
            model,
            service,
            workers,
            estimator: DemandEstimator::new(Arc::clone(config), Arc::clone(&demands), 0),
            demands,
            requests_since_check: vec![0.0; states.len()],
            states,
            is_published: true,
            delayed_reports: VecDeque::new(),
            error_factors,
            rng,
        }
    }

    /// Answers a query from a group's resolver with an endpoint and a TTL.
    pub(super) fn resolve(&mut self, group: usize, now_ms: u64) -> Result<(usize, u32), String> {
        if !self.is_published {
            self.service.publish(&self.states, self.service.policies());
            self.is_published = true;
        }

        // The resolver's source port decides which worker gets the query, and that port is random.
        let worker = self.rng.usize(..self.workers.len());
        decide(&mut self.workers[worker], &self.service, group, now_ms)
    }

    /// Does the server's periodic work at the end of a second, which is at time `now`.
    pub(super) fn end_second(
        &mut self,
        now: u32,
        traffic: Traffic,
        is_down: &[bool],
        clients: &Clients,
    ) {
        let now_ms = u64::from(now) * 1000;
        let settings = &self.model.settings;

        while let Some(answer) = self.demands.answers.pop() {
            self.estimator.record_answer(answer, self.estimator.group_count() < settings.groups);
        }

        self.delayed_reports.push_back(traffic);
        if self.delayed_reports.len() > REPORT_DELAY_SECONDS
            && let Some(report) = self.delayed_reports.pop_front()
        {
            self.receive_report(report, now_ms, clients);
        }

        if now.is_multiple_of(CHECK_INTERVAL_SECONDS) {
            self.run_checks(is_down);
        }

        if self.estimator.is_due(now_ms) {
            let load = self.estimator.update(now_ms, &self.states, settings);
            self.service.load.store(Arc::new(load));
            self.is_published = false;
        }
    }

    fn receive_report(&mut self, report: Traffic, now_ms: u64, clients: &Clients) {
        let model = self.model;

        for (endpoint, requests) in report.by_endpoint.into_iter().enumerate() {
            self.requests_since_check[endpoint] += requests;
            if model.knowledge.has_logs() {
                self.estimator.record_report(endpoint, 0, 1.0, requests, now_ms, &model.settings);
            }
        }

        for (group, logged) in report.by_group.into_iter().enumerate() {
            let requests = match model.knowledge {
                DemandSource::Logs => logged * model.log_coverage,
                DemandSource::Known => clients.demand(group),
                DemandSource::Dns | DemandSource::Blind => return,
            };
            self.estimator.attribute(resolver(group).group(), requests * self.error_factors[group]);
        }
    }

    /// Checks each endpoint. With demand from DNS, the check also reads its utilisation.
    fn run_checks(&mut self, is_down: &[bool]) {
        for (index, state) in self.states.iter_mut().enumerate() {
            // It takes two consecutive results to change an endpoint's health.
            let disagrees = state.up == is_down[index];
            if disagrees && state.changing {
                state.up = !state.up;
                state.changing = false;
            } else {
                state.changing = disagrees;
            }

            let requests = std::mem::take(&mut self.requests_since_check[index]);
            let utilisation =
                requests / f64::from(CHECK_INTERVAL_SECONDS) / self.model.capacities[index];
            state.utilisation = (self.model.knowledge == DemandSource::Dns).then_some(utilisation);
        }

        self.is_published = false;
    }
}
