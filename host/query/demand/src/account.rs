//! One service's groups and endpoints.

use std::collections::BTreeMap;
use std::sync::Arc;

use windrose_clients::{Answer, Demands, scramble};
use windrose_model::{Demand, Service};
use windrose_steer::{EndpointState, Outlook, Standing, salt, standings};

use crate::endpoint::{Endpoint, Flow};
use crate::group::Group;

const SLICES: usize = 32;
/// With nothing new, figures still age. They are worked out again after this many seconds.
const IDLE: f64 = 2.0;

pub struct Account {
    config: Arc<Service>,
    salt: u64,
    demands: Arc<Demands>,
    /// In order, so that sums come out the same in every run.
    groups: BTreeMap<u64, Group>,
    endpoints: Vec<Endpoint>,
    /// In seconds, as are the next.
    settled: f64,
    logs_since: Option<f64>,
    has_news: bool,
}

impl Account {
    pub fn new(config: Arc<Service>, demands: Arc<Demands>, now_ms: u64) -> Self {
        let (salt, endpoints) =
            (salt(&config), vec![Endpoint::default(); config.pool.endpoints.len()]);
        Self {
            config,
            salt,
            demands,
            groups: BTreeMap::new(),
            endpoints,
            settled: seconds(now_ms),
            logs_since: None,
            has_news: false,
        }
    }

    /// Goes on with the service as a reload has left it.
    pub fn reload(&mut self, config: &Arc<Service>, demands: &Arc<Demands>) {
        let before = std::mem::replace(&mut self.config, Arc::clone(config));
        (self.demands, self.has_news) = (Arc::clone(demands), true);
        if before.has_same_endpoints(config) {
            return;
        }
        let moved: Vec<_> = before
            .pool
            .endpoints
            .iter()
            .map(|old| config.pool.endpoints.iter().position(|it| it.is_same(old)))
            .collect();
        let earlier = std::mem::replace(
            &mut self.endpoints,
            vec![Endpoint::default(); config.pool.endpoints.len()],
        );
        for (endpoint, index) in earlier.into_iter().zip(&moved) {
            index.iter().for_each(|&index| self.endpoints[index] = endpoint.clone());
        }
        for lease in self.groups.values_mut().flat_map(|it| &mut it.leases) {
            lease.endpoint = moved
                .get(usize::from(lease.endpoint))
                .copied()
                .flatten()
                .map_or(u16::MAX, |it| it as u16);
        }
    }

    pub fn groups(&self) -> usize {
        self.groups.len()
    }

    /// A new group is passed over unless `has_room`.
    pub fn take_answer(&mut self, answer: Answer, has_room: bool) {
        if has_room || self.groups.contains_key(&answer.group) {
            self.groups
                .entry(answer.group)
                .or_insert_with(|| Group::new(seconds(answer.now_ms)))
                .take(answer);
            self.has_news = true;
        }
    }

    /// Notes what one of an endpoint's logs has gained in `span` seconds.
    pub fn take_report(
        &mut self,
        endpoint: usize,
        log: u64,
        span: f64,
        requests: f64,
        now_ms: u64,
        settings: &Demand,
    ) {
        self.logs_since.get_or_insert(seconds(now_ms) - span);
        if let Some(endpoint) = self.endpoints.get_mut(endpoint) {
            endpoint.take_report(
                log,
                seconds(now_ms),
                span,
                requests,
                settings.window.as_secs_f64(),
            );
        }
    }

    /// Puts logged requests down to a group, if that has asked us. Returns whether it has.
    pub fn attribute(&mut self, group: u64, requests: f64) -> bool {
        self.groups.get_mut(&group).map(|it| it.logged += requests).is_some()
    }

    /// Forgets the quietest tenth of the groups.
    pub fn shed(&mut self) {
        let mut rates: Vec<_> = self
            .groups
            .iter()
            .map(|(&key, group)| (group.is_regular(), group.rate, scramble(key), key))
            .collect();
        rates.sort_unstable_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)).then(a.2.cmp(&b.2)));
        for &(.., key) in &rates[..rates.len() / 10] {
            self.groups.remove(&key);
            self.demands.forget(self.salt, key);
        }
    }

    pub fn is_due(&self, now_ms: u64) -> bool {
        self.has_news || seconds(now_ms) - self.settled >= IDLE
    }

    /// Works out all figures afresh. The cores can read the groups' at once.
    pub fn settle(&mut self, now_ms: u64, states: &[EndpointState], settings: &Demand) -> Outlook {
        let now = seconds(now_ms).max(self.settled);
        let passed = now - std::mem::replace(&mut self.settled, now);
        self.has_news = false;
        self.forget(|group| group.has_left(now));
        for ((endpoint, config), state) in
            self.endpoints.iter_mut().zip(&self.config.pool.endpoints).zip(states)
        {
            endpoint.measure(now, passed, config.capacity, state.utilisation, settings);
        }
        self.estimate(now, passed);
        self.level(states);

        let mut flows = vec![Flow::default(); self.endpoints.len()];
        for (lease, rate) in self.groups.values().flat_map(|it| it.shares(now)) {
            let Some(flow) = flows.get_mut(usize::from(lease.endpoint)) else { continue };
            flow.inflow += rate;
            if lease.until > now {
                flow.assigned += rate;
                flow.outstanding += rate * (lease.until - now);
            }
        }
        let is_accounted = !self.groups.is_empty();
        let endpoints = self.endpoints.iter_mut().zip(flows).zip(&self.config.pool.endpoints);
        let endpoints = endpoints
            .map(|((it, flow), config)| {
                it.burden(passed, is_accounted.then_some(flow), config.capacity, settings)
            })
            .collect();
        Outlook { endpoints, metrics: if is_accounted { self.rank(settings) } else { Vec::new() } }
    }

    /// The measured requests that the logs do not put down to a group are shared out by what each
    /// group lacks, going by its look-ups. A look-up counts as at least one request.
    fn estimate(&mut self, now: f64, passed: f64) {
        let is_measured = self.endpoints.iter().any(|it| it.average.is_some());
        // An endpoint whose log has fallen silent must not seem to have lost its clients.
        let measured: f64 = self
            .endpoints
            .iter()
            .filter(|_| is_measured)
            .map(|it| it.average.unwrap_or(it.carried))
            .sum();
        let figures = self.groups.values_mut().map(|group| {
            group.fade(passed);
            (
                group.look_ups(now),
                self.logs_since.map_or(0.0, |since| group.requests(now, since)),
                group,
            )
        });
        let figures: Vec<_> = figures.collect();
        let (look_ups, logged) =
            figures.iter().fold((0.0, 0.0), |sum, it| (sum.0 + it.0, sum.1 + it.1));
        let lack = |(own, requests, group): &(f64, f64, &mut Group)| match group.is_subnet
            && requests >= own
        {
            true => 0.0,
            false => (own * measured / look_ups - requests).max(0.0),
        };
        let share = (measured - logged) / figures.iter().map(lack).sum::<f64>();
        let share = if share.is_nan() { 0.0 } else { share.clamp(0.0, 1.0) };
        for figure in figures {
            let rate = (figure.1 + share * lack(&figure)).max(figure.0);
            figure.2.rate = rate;
        }
    }

    /// An endpoint that is new or out is taken to have had its share, or it would get every answer
    /// until it had caught up.
    fn level(&mut self, states: &[EndpointState]) {
        let size = |it: &windrose_model::Endpoint| it.capacity.unwrap_or(it.weight.max(1).into());
        let mut members: Vec<_> = self
            .endpoints
            .iter_mut()
            .zip(&self.config.pool.endpoints)
            .zip(standings(&self.config, states))
            .collect();
        let (mut delivered, mut sizes) = (0.0, f64::MIN_POSITIVE);
        for ((endpoint, config), _) in members.extract_if(.., |((it, _), standing)| {
            *standing == Standing::Eligible && it.delivered > 0.0
        }) {
            (delivered, sizes) = (delivered + endpoint.delivered, sizes + size(config));
        }
        members.into_iter().for_each(|((endpoint, config), _)| {
            endpoint.delivered = delivered / sizes * size(config)
        });
    }

    /// Publishes the groups' figures, and returns the pool's. Of a group that has asked only once
    /// nothing is known yet.
    fn rank(&self, settings: &Demand) -> Vec<(&'static str, f64)> {
        let mut rates: Vec<_> = self
            .groups
            .iter()
            .filter(|it| it.1.is_regular())
            .map(|(&key, group)| (group.rate, key))
            .collect();
        rates.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
        let (count, total) = (rates.len(), rates.iter().map(|it| it.0).sum());
        self.demands.set_service(self.salt, rates.first().map_or(0.0, |it| it.0), total, count);
        for (place, &(rate, key)) in rates.iter().enumerate() {
            self.demands.set_group(self.salt, key, rate, place as f64 / count as f64);
        }
        let slices = count.min(SLICES);
        let slice = |index: usize| {
            let members = &rates[index * count / slices..(index + 1) * count / slices];
            ("demand.slice", members.iter().map(|it| it.0).sum::<f64>() / members.len() as f64)
        };
        [("demand.session", settings.session.as_secs_f64()), ("demand.total", total)]
            .into_iter()
            .chain((0..slices).map(slice))
            .collect()
    }

    fn forget(&mut self, is_unwanted: impl Fn(&Group) -> bool) {
        for (key, _) in self.groups.extract_if(.., |_, group| is_unwanted(group)) {
            self.demands.forget(self.salt, key);
        }
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.forget(|_| true);
        self.demands.forget(self.salt, 0);
    }
}

fn seconds(milliseconds: u64) -> f64 {
    milliseconds as f64 / 1000.0
}
