//! The simulated clients, and their resolvers' caches.

use std::ops::RangeInclusive;

use crate::input::load::LoadModel;

/// The mean of the exponentially distributed time between a client's pages.
const THINK_SECONDS: f64 = 15.0;
const REQUESTS_PER_PAGE: RangeInclusive<u32> = 5..=15;
/// The mean request rate of one client.
const REQUESTS_PER_SECOND: f64 = 10.0 / THINK_SECONDS;
const MAX_CLIENTS: f64 = 1e6;

/// The requests of one second.
pub(super) struct Traffic {
    pub(super) by_endpoint: Vec<f64>,
    pub(super) by_group: Vec<f64>,
    /// The requests to endpoints that were down. The other fields leave them out.
    pub(super) failed: f64,
}

#[derive(Clone, Copy)]
struct Client {
    group: u16,
    /// The endpoint of its session, or `None` between sessions.
    endpoint: Option<u16>,
    /// The index of the flash crowd that it came with.
    crowd: Option<u32>,
}

struct Group {
    /// The number of clients without flash crowds.
    base_size: usize,
    size: usize,
    /// The endpoint in its resolver's cache.
    cached_endpoint: u16,
    /// The second at which that answer expires.
    cache_expires: f64,
}

pub(super) struct Clients<'a> {
    model: &'a LoadModel,
    clients: Vec<Client>,
    groups: Vec<Group>,
    rng: fastrand::Rng,
}

/// Returns the number of clients that gives the model's utilisation.
fn base_client_count(model: &LoadModel) -> f64 {
    model.utilisation * model.capacities.iter().sum::<f64>() / REQUESTS_PER_SECOND
}

impl<'a> Clients<'a> {
    /// Checks that the model needs neither too few nor too many clients.
    pub(super) fn check_size(model: &LoadModel) -> Result<(), String> {
        let total_share: f64 = model.groups.iter().sum();
        let crowd_growth: f64 = model
            .crowds
            .iter()
            .map(|(episode, factor)| (factor - 1.0) * model.groups[episode.index] / total_share)
            .sum();
        let count = base_client_count(model);

        if count < 1.0 {
            return Err("the load is less than one client's; raise the capacities".into());
        }
        if count * (1.0 + crowd_growth) > MAX_CLIENTS {
            return Err("the load needs over a million clients; scale the capacities down".into());
        }
        Ok(())
    }

    pub(super) fn new(model: &'a LoadModel, seed: u64) -> Self {
        let clients_per_share = base_client_count(model) / model.groups.iter().sum::<f64>();
        let mut clients = Vec::new();
        let mut groups = Vec::new();

        // The running total is rounded, rather than each size, so that errors do not add up.
        let mut total = 0.0;
        for (group, share) in (0..).zip(&model.groups) {
            total += share * clients_per_share;
            let size = total.round() as usize - clients.len();

            let client = Client { group, endpoint: None, crowd: None };
            clients.extend(std::iter::repeat_n(client, size));
            groups.push(Group { base_size: size, size, cached_endpoint: 0, cache_expires: 0.0 });
        }

        Self { model, clients, groups, rng: fastrand::Rng::with_seed(seed) }
    }

    /// Returns a group's true mean rate, in requests per second.
    pub(super) fn demand(&self, group: usize) -> f64 {
        self.groups[group].size as f64 * REQUESTS_PER_SECOND
    }

    /// Adds and removes the flash crowds that start or end at this second of the measured time.
    pub(super) fn update_crowds(&mut self, second: u32) {
        for (crowd, (episode, factor)) in (0..).zip(&self.model.crowds) {
            let group = &mut self.groups[episode.index];
            let extra = (group.base_size as f64 * (factor - 1.0)).round() as usize;

            if second == episode.from {
                let client =
                    Client { group: episode.index as u16, endpoint: None, crowd: Some(crowd) };
                self.clients.extend(std::iter::repeat_n(client, extra));
                group.size += extra;
            }
            if second == episode.until {
                self.clients.retain(|client| client.crowd != Some(crowd));
                group.size -= extra;
            }
        }
    }

    /// Simulates one second of page views.
    ///
    /// `resolve` takes a group and the time in milliseconds, and returns an endpoint and a TTL.
    pub(super) fn run_second(
        &mut self,
        second: u32,
        is_down: &[bool],
        mut resolve: impl FnMut(usize, u64) -> Result<(usize, u32), String>,
    ) -> Result<Traffic, String> {
        let mut traffic = Traffic {
            by_endpoint: vec![0.0; is_down.len()],
            by_group: vec![0.0; self.groups.len()],
            failed: 0.0,
        };
        let mean_gap = THINK_SECONDS / self.clients.len() as f64;
        let mut now = f64::from(second);

        loop {
            now -= mean_gap * (1.0 - self.rng.f64()).ln();
            if now >= f64::from(second + 1) {
                return Ok(traffic);
            }

            // Think times are memoryless, so the next page is equally likely to be any client's.
            let index = self.rng.usize(..self.clients.len());
            let client = &mut self.clients[index];
            let group_index = usize::from(client.group);
            let group = &mut self.groups[group_index];

            if client.endpoint.is_none() && now >= group.cache_expires {
                let (endpoint, ttl) = resolve(group_index, (now * 1000.0) as u64)?;
                group.cached_endpoint = endpoint as u16;
                group.cache_expires = now + f64::from(ttl.max(self.model.min_ttl));
            }
            let endpoint = usize::from(*client.endpoint.get_or_insert(group.cached_endpoint));

            let requests = f64::from(self.rng.u32(REQUESTS_PER_PAGE));
            if is_down[endpoint] {
                traffic.failed += requests;
            } else {
                traffic.by_endpoint[endpoint] += requests;
                traffic.by_group[group_index] += requests;
            }

            let ends_session = is_down[endpoint] || self.rng.u32(..self.model.pages) == 0;
            if ends_session {
                client.endpoint = None;
            }
        }
    }
}
