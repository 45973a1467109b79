//! The name server. It has the server's own accounts and deciding code, and is told what agents and
//! checks would tell it, as late as they would.

use std::collections::VecDeque;
use std::sync::Arc;

use windrose_clients::{Demands, Recent, World};
use windrose_demand::Account;
use windrose_model as model;
use windrose_steer::{EndpointState, Policies, Service, Steerer, Tally};

use super::Second;
use super::clients::Clients;
use crate::input::load::{DemandSource, LoadModel};
use crate::runs::{ask, resolver};

/// A second's requests reach the server this many seconds after it has ended.
const REPORT_DELAY: usize = 2;
/// Checks have the default interval, and take two results to change an endpoint's state.
const CHECK_INTERVAL: u32 = 5;

pub(super) struct Server<'a> {
    model: &'a LoadModel,
    service: Service,
    cores: Vec<Steerer>,
    demands: Arc<Demands>,
    account: Account,
    states: Vec<EndpointState>,
    /// Whether the cores have the latest figures. They are given them only when they have a query.
    is_published: bool,
    on_the_way: VecDeque<Second>,
    /// By endpoint, the requests since its last check.
    unchecked: Vec<f64>,
    /// By group, what its logged requests are multiplied by.
    distortions: Vec<f64>,
    random: fastrand::Rng,
}

impl<'a> Server<'a> {
    pub(super) fn new(
        model: &'a LoadModel,
        config: &Arc<model::Service>,
        policies: Policies,
        seed: u64,
    ) -> Self {
        let (mut world, demands) =
            (World::default(), Arc::new(Demands::new(model.groups.len() + 100, 0)));
        (world.demands, world.recent) =
            (Some(Arc::clone(&demands)), Some(Arc::new(Recent::new(0))));
        let (states, mut random) = (
            vec![EndpointState::UNCHECKED; config.pool.endpoints.len()],
            fastrand::Rng::with_seed(seed),
        );
        let tally = Arc::new(Tally::new(states.len(), 1));
        // Too low a figure for the busiest group does the most harm.
        let largest = model.groups.iter().fold(0.0, |largest, &it| it.max(largest));
        let distortion = |&share: &f64| {
            1.0 + model.demand_error * if share == largest || random.bool() { -1.0 } else { 1.0 }
        };
        Self {
            model,
            distortions: model.groups.iter().map(distortion).collect(),
            service: Service::new(Arc::clone(config), &states, policies, tally, Arc::new(world)),
            cores: (0..model.cores).map(|_| Steerer::simulation(random.u64(..))).collect(),
            account: Account::new(Arc::clone(config), Arc::clone(&demands), 0),
            demands,
            unchecked: vec![0.0; states.len()],
            states,
            is_published: true,
            on_the_way: VecDeque::new(),
            random,
        }
    }

    /// A resolver's source port decides which core gets its query, and is random.
    pub(super) fn ask(&mut self, group: usize, now_ms: u64) -> Result<(usize, u32), String> {
        if !std::mem::replace(&mut self.is_published, true) {
            self.service.publish(&self.states, self.service.policies());
        }
        let core = self.random.usize(..self.cores.len());
        ask(&mut self.cores[core], &self.service, group, now_ms)
    }

    /// `now` is the end of the second.
    pub(super) fn pass_second(
        &mut self,
        now: u32,
        second: Second,
        is_dead: &[bool],
        clients: &Clients,
    ) {
        let (now_ms, settings) = (u64::from(now) * 1000, &self.model.settings);
        while let Some(answer) = self.demands.answers.pop() {
            self.account.take_answer(answer, self.account.groups() < settings.groups);
        }
        self.on_the_way.push_back(second);
        if self.on_the_way.len() > REPORT_DELAY
            && let Some(report) = self.on_the_way.pop_front()
        {
            self.take_report(report, now_ms, clients);
        }
        if now.is_multiple_of(CHECK_INTERVAL) {
            self.check(is_dead);
        }
        if self.account.is_due(now_ms) {
            self.service.outlook.store(Arc::new(self.account.settle(
                now_ms,
                &self.states,
                settings,
            )));
            self.is_published = false;
        }
    }

    fn take_report(&mut self, report: Second, now_ms: u64, clients: &Clients) {
        for (endpoint, requests) in report.by_endpoint.into_iter().enumerate() {
            self.unchecked[endpoint] += requests;
            if self.model.knowledge.has_logs() {
                self.account.take_report(endpoint, 0, 1.0, requests, now_ms, &self.model.settings);
            }
        }
        for (group, logged) in report.by_group.into_iter().enumerate() {
            let requests = match self.model.knowledge {
                DemandSource::Logs => logged * self.model.log_coverage,
                DemandSource::Known => clients.demand(group),
                DemandSource::Dns | DemandSource::Blind => return,
            };
            self.account.attribute(resolver(group).group(), requests * self.distortions[group]);
        }
    }

    /// Without logs, it is a check that reads each endpoint's utilisation.
    fn check(&mut self, is_dead: &[bool]) {
        for (index, state) in self.states.iter_mut().enumerate() {
            let disagrees = state.up == is_dead[index];
            (state.up, state.changing) =
                (state.up != (disagrees && state.changing), disagrees && !state.changing);
            let share = std::mem::take(&mut self.unchecked[index])
                / f64::from(CHECK_INTERVAL)
                / self.model.capacities[index];
            state.utilisation = (self.model.knowledge == DemandSource::Dns).then_some(share);
        }
        self.is_published = false;
    }
}
