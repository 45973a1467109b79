//! The demand estimator of one service. Times are in seconds unless their name says otherwise.

use std::collections::BTreeMap;
use std::sync::Arc;

use windrose_clients::{AnswerEvent, DemandTable, mix64};
use windrose_model::{Demand, Service};
use windrose_steer::{Eligibility, EndpointState, ServiceLoad, endpoint_eligibility, salt};

use crate::endpoint::{EndpointModel, Flow};
use crate::group::Group;

/// The most `demand.slice` metrics that a service publishes.
const MAX_SLICES: usize = 32;
/// Estimates age even without new input, so they are recomputed at least this often.
const IDLE_UPDATE_INTERVAL: f64 = 2.0;
/// The endpoint index of a cached address whose endpoint a reload has removed.
const REMOVED_ENDPOINT: u16 = u16::MAX;

/// Estimates the demand of one service's client groups, and the load on its endpoints.
pub struct DemandEstimator {
    config: Arc<Service>,
    salt: u64,
    table: Arc<DemandTable>,
    /// The map is ordered so that floating-point sums are the same in every run.
    group_count: BTreeMap<u64, Group>,
    endpoints: Vec<EndpointModel>,
    updated_at: f64,
    /// The start of the period that access logs cover.
    logs_since: Option<f64>,
    is_dirty: bool,
}

/// What is known of one group's request rate, in events per second.
struct Evidence<'a> {
    group: &'a mut Group,
    lookups: f64,
    logged: f64,
}

impl DemandEstimator {
    /// Creates an estimator that publishes its estimates in `table`.
    pub fn new(config: Arc<Service>, table: Arc<DemandTable>, now_ms: u64) -> Self {
        Self {
            salt: salt(&config),
            endpoints: vec![EndpointModel::default(); config.pool.endpoints.len()],
            config,
            table,
            group_count: BTreeMap::new(),
            updated_at: seconds(now_ms),
            logs_since: None,
            is_dirty: false,
        }
    }

    /// Switches to a new configuration, and keeps the state of the endpoints that remain.
    pub fn reload(&mut self, config: &Arc<Service>, table: &Arc<DemandTable>) {
        let old_config = std::mem::replace(&mut self.config, Arc::clone(config));
        self.table = Arc::clone(table);
        self.is_dirty = true;
        if old_config.has_same_endpoints(config) {
            return;
        }

        let new_indices: Vec<_> = old_config
            .pool
            .endpoints
            .iter()
            .map(|old| config.pool.endpoints.iter().position(|new| new.is_same(old)))
            .collect();

        let new_models = vec![EndpointModel::default(); config.pool.endpoints.len()];
        let old_models = std::mem::replace(&mut self.endpoints, new_models);
        for (model, &new_index) in old_models.into_iter().zip(&new_indices) {
            if let Some(index) = new_index {
                self.endpoints[index] = model;
            }
        }

        for address in self.group_count.values_mut().flat_map(|group| &mut group.cached) {
            let new_index = new_indices.get(usize::from(address.endpoint)).copied().flatten();
            address.endpoint = new_index.map_or(REMOVED_ENDPOINT, |index| index as u16);
        }
    }

    /// Returns the number of client groups that are tracked.
    pub fn group_count(&self) -> usize {
        self.group_count.len()
    }

    /// Records an answer. One for a new group is ignored unless `has_room` is set.
    pub fn record_answer(&mut self, answer: AnswerEvent, has_room: bool) {
        if !has_room && !self.group_count.contains_key(&answer.group) {
            return;
        }

        let now = seconds(answer.now_ms);
        self.group_count
            .entry(answer.group)
            .or_insert_with(|| Group::new(now))
            .record_answer(answer);
        self.is_dirty = true;
    }

    /// Records that one of an endpoint's access logs gained `requests` in the last `span` seconds.
    pub fn record_report(
        &mut self,
        endpoint: usize,
        log: u64,
        span: f64,
        requests: f64,
        now_ms: u64,
        settings: &Demand,
    ) {
        let now = seconds(now_ms);
        self.logs_since.get_or_insert(now - span);

        if let Some(model) = self.endpoints.get_mut(endpoint) {
            model.record_report(log, now, span, requests, settings.window.as_secs_f64());
        }
    }

    /// Attributes logged requests to a group. Returns `false` if the group has sent no query.
    pub fn attribute(&mut self, group: u64, requests: f64) -> bool {
        let Some(group) = self.group_count.get_mut(&group) else { return false };

        group.logged += requests;
        true
    }

    /// Evicts the quietest tenth of the groups.
    pub fn evict_quietest(&mut self) {
        let mut ranked: Vec<_> =
            self.group_count.iter().map(|(&key, group)| (key, group)).collect();
        ranked.sort_unstable_by(|(left_key, left), (right_key, right)| {
            left.is_regular()
                .cmp(&right.is_regular())
                .then(left.rate.total_cmp(&right.rate))
                .then_with(|| mix64(*left_key).cmp(&mix64(*right_key)))
        });
        let evicted: Vec<_> = ranked[..ranked.len() / 10].iter().map(|&(key, _)| key).collect();

        for key in evicted {
            self.group_count.remove(&key);
            self.table.remove(self.salt, key);
        }
    }

    /// Returns whether [`Self::update`] should be called.
    pub fn is_due(&self, now_ms: u64) -> bool {
        self.is_dirty || seconds(now_ms) - self.updated_at >= IDLE_UPDATE_INTERVAL
    }

    /// Recomputes all estimates, and returns the service's load.
    ///
    /// The groups' estimates are visible to the workers at once.
    pub fn update(
        &mut self,
        now_ms: u64,
        states: &[EndpointState],
        settings: &Demand,
    ) -> ServiceLoad {
        let now = seconds(now_ms).max(self.updated_at);
        let elapsed = now - self.updated_at;
        self.updated_at = now;
        self.is_dirty = false;

        self.remove_groups(|group| group.is_inactive(now));
        let endpoints = self.endpoints.iter_mut().zip(&self.config.pool.endpoints).zip(states);
        for ((model, config), state) in endpoints {
            model.update_measurements(now, elapsed, config.capacity, state.utilisation, settings);
        }
        self.estimate_rates(now, elapsed);
        self.level_delivered(states);

        let has_groups = !self.group_count.is_empty();
        let flows = self.flows(now);
        let endpoints = self
            .endpoints
            .iter_mut()
            .zip(flows)
            .zip(&self.config.pool.endpoints)
            .map(|((model, flow), config)| {
                model.update_load(elapsed, has_groups.then_some(flow), config.capacity, settings)
            })
            .collect();

        let metrics = if has_groups { self.publish(settings) } else { Vec::new() };
        ServiceLoad { endpoints, metrics }
    }

    /// Returns the traffic that the cached answers direct to each endpoint.
    fn flows(&self, now: f64) -> Vec<Flow> {
        let mut flows = vec![Flow::default(); self.endpoints.len()];

        for (address, rate) in
            self.group_count.values().flat_map(|group| group.rate_by_address(now))
        {
            let Some(flow) = flows.get_mut(usize::from(address.endpoint)) else { continue };
            flow.inflow += rate;
            if address.expires > now {
                flow.assigned += rate;
                flow.outstanding += rate * (address.expires - now);
            }
        }
        flows
    }

    /// Estimates each group's request rate.
    ///
    /// The measured requests that the logs do not attribute to any group are divided among the
    /// groups by their shortfall: how far their logged requests are below what their lookups
    /// suggest. A lookup counts as at least one request.
    fn estimate_rates(&mut self, now: f64, elapsed: f64) {
        let measured = self.measured_rate();

        let mut evidence = Vec::with_capacity(self.group_count.len());
        let mut total_lookups = 0.0;
        let mut total_logged = 0.0;
        for group in self.group_count.values_mut() {
            group.decay(elapsed);
            let lookups = group.lookup_rate(now);
            let logged = self.logs_since.map_or(0.0, |since| group.logged_rate(now, since));

            total_lookups += lookups;
            total_logged += logged;
            evidence.push(Evidence { group, lookups, logged });
        }

        let shortfall = |evidence: &Evidence| {
            if evidence.group.is_ecs && evidence.logged >= evidence.lookups {
                0.0
            } else {
                (evidence.lookups * measured / total_lookups - evidence.logged).max(0.0)
            }
        };
        let share = (measured - total_logged) / evidence.iter().map(shortfall).sum::<f64>();
        let share = if share.is_nan() { 0.0 } else { share.clamp(0.0, 1.0) };

        for evidence in evidence {
            let rate = evidence.logged + share * shortfall(&evidence);
            evidence.group.rate = rate.max(evidence.lookups);
        }
    }

    /// Returns the request rate of all endpoints together, or 0 if none is measured.
    fn measured_rate(&self) -> f64 {
        if self.endpoints.iter().all(|model| model.average_rate.is_none()) {
            return 0.0;
        }

        // An endpoint whose log has gone silent must not appear to have lost its clients.
        self.endpoints.iter().map(|model| model.average_rate.unwrap_or(model.carried)).sum()
    }

    /// Credits each new or ineligible endpoint with its fair share of the delivered requests.
    ///
    /// Otherwise it would get every answer until it had caught up with the others.
    fn level_delivered(&mut self, states: &[EndpointState]) {
        let mut total_delivered = 0.0;
        let mut total_size = f64::MIN_POSITIVE;
        let mut idle = Vec::new();

        let endpoints = self.endpoints.iter_mut().zip(&self.config.pool.endpoints);
        for ((model, config), eligibility) in
            endpoints.zip(endpoint_eligibility(&self.config, states))
        {
            let size = config.capacity.unwrap_or(config.weight.max(1).into());
            if eligibility == Eligibility::Eligible && model.delivered > 0.0 {
                total_delivered += model.delivered;
                total_size += size;
            } else {
                idle.push((model, size));
            }
        }

        for (model, size) in idle {
            model.delivered = total_delivered / total_size * size;
        }
    }

    /// Publishes the groups' estimates, and returns the pool's metrics.
    ///
    /// A group that has queried only once is left out, since nothing is known about it yet.
    fn publish(&self, settings: &Demand) -> Vec<(&'static str, f64)> {
        let mut ranked: Vec<_> = self
            .group_count
            .iter()
            .filter(|(_, group)| group.is_regular())
            .map(|(&key, group)| (group.rate, key))
            .collect();
        ranked.sort_unstable_by(|(left, _), (right, _)| right.total_cmp(left));

        let sum = |groups: &[(f64, u64)]| groups.iter().map(|&(rate, _)| rate).sum::<f64>();
        let count = ranked.len();
        let total = sum(&ranked);
        let peak = ranked.first().map_or(0.0, |&(rate, _)| rate);
        self.table.set_service(self.salt, peak, total, count);
        for (position, &(rate, key)) in ranked.iter().enumerate() {
            self.table.set_group(self.salt, key, rate, position as f64 / count as f64);
        }

        let mut metrics =
            vec![("demand.session", settings.session.as_secs_f64()), ("demand.total", total)];
        let slice_count = count.min(MAX_SLICES);
        for index in 0..slice_count {
            let slice = &ranked[index * count / slice_count..(index + 1) * count / slice_count];
            metrics.push(("demand.slice", sum(slice) / slice.len() as f64));
        }
        metrics
    }

    fn remove_groups(&mut self, should_remove: impl Fn(&Group) -> bool) {
        for (key, _) in self.group_count.extract_if(.., |_, group| should_remove(group)) {
            self.table.remove(self.salt, key);
        }
    }
}

impl Drop for DemandEstimator {
    fn drop(&mut self) {
        self.remove_groups(|_| true);
        self.table.remove(self.salt, DemandTable::SUMMARY_GROUP);
    }
}

fn seconds(milliseconds: u64) -> f64 {
    milliseconds as f64 / 1000.0
}
