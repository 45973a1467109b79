//! The clients, and their resolvers' caches.

use super::Second;
use crate::input::load::LoadModel;

/// A client thinks for an exponential time between pages, and each page may end its session.
const THINK_SECONDS: f64 = 15.0;
const REQUESTS_A_PAGE: std::ops::RangeInclusive<u32> = 5..=15;
const REQUESTS_A_SECOND: f64 = 10.0 / THINK_SECONDS;
const MOST_CLIENTS: f64 = 1e6;

#[derive(Clone, Copy)]
struct Client {
    group: u16,
    /// None between sessions.
    endpoint: Option<u16>,
    /// The index of the crowd that it came with.
    crowd: Option<u32>,
}

pub(super) struct Clients<'a> {
    model: &'a LoadModel,
    clients: Vec<Client>,
    /// By group: how many clients it has without crowds, and with them.
    sizes: Vec<(usize, usize)>,
    /// By group: the endpoint that its resolver holds, and until which second.
    caches: Vec<(u16, f64)>,
    random: fastrand::Rng,
}

fn count(model: &LoadModel) -> f64 {
    model.utilisation * model.capacities.iter().sum::<f64>() / REQUESTS_A_SECOND
}

impl<'a> Clients<'a> {
    pub(super) fn check_size(model: &LoadModel) -> Result<(), String> {
        let whole: f64 = model.groups.iter().sum();
        let crowds: f64 = model
            .crowds
            .iter()
            .map(|(it, factor)| (factor - 1.0) * model.groups[it.index] / whole)
            .sum();
        match count(model) {
            ..1.0 => Err("the load is less than one client's; raise the capacities".into()),
            usual if usual * (1.0 + crowds) > MOST_CLIENTS => {
                Err("the load takes over a million clients; scale the capacities down".into())
            }
            _ => Ok(()),
        }
    }

    pub(super) fn new(model: &'a LoadModel, seed: u64) -> Self {
        let (each, mut passed) = (count(model) / model.groups.iter().sum::<f64>(), 0.0);
        let (mut clients, mut sizes) = (Vec::new(), Vec::new());
        for (group, share) in (0..).zip(&model.groups) {
            passed += share * each;
            let size = passed.round() as usize - clients.len();
            clients
                .extend(std::iter::repeat_n(Client { group, endpoint: None, crowd: None }, size));
            sizes.push((size, size));
        }
        Self {
            model,
            clients,
            caches: vec![(0, 0.0); sizes.len()],
            sizes,
            random: fastrand::Rng::with_seed(seed),
        }
    }

    /// The group's true mean requests a second.
    pub(super) fn demand(&self, group: usize) -> f64 {
        self.sizes[group].1 as f64 * REQUESTS_A_SECOND
    }

    /// Lets the crowds come and go that do so at this second of the measured time.
    pub(super) fn gather_crowds(&mut self, at: Option<u32>) {
        for (number, (episode, factor)) in (0..).zip(&self.model.crowds) {
            let (usual, size) = &mut self.sizes[episode.index];
            let extra = (*usual as f64 * (factor - 1.0)).round() as usize;
            if at == Some(episode.from) {
                let client =
                    Client { group: episode.index as u16, endpoint: None, crowd: Some(number) };
                self.clients.extend(std::iter::repeat_n(client, extra));
                *size += extra;
            }
            if at == Some(episode.until) {
                self.clients.retain(|it| it.crowd != Some(number));
                *size -= extra;
            }
        }
    }

    /// `resolve` is given a group and the time, and returns an endpoint and a TTL.
    pub(super) fn play_second(
        &mut self,
        second: u32,
        is_dead: &[bool],
        mut resolve: impl FnMut(usize, u64) -> Result<(usize, u32), String>,
    ) -> Result<Second, String> {
        let mut counts = Second {
            by_endpoint: vec![0.0; is_dead.len()],
            by_group: vec![0.0; self.caches.len()],
            failed: 0.0,
        };
        // Exponential times have no memory, so the next page is as likely to be any client's.
        let (gap, mut now) = (THINK_SECONDS / self.clients.len() as f64, f64::from(second));
        loop {
            now -= gap * (1.0 - self.random.f64()).ln();
            if now >= f64::from(second + 1) {
                return Ok(counts);
            }
            let index = self.random.usize(..self.clients.len());
            let client = &mut self.clients[index];
            let (group, cache) =
                (usize::from(client.group), &mut self.caches[usize::from(client.group)]);
            if client.endpoint.is_none() && now >= cache.1 {
                let (endpoint, ttl) = resolve(group, (now * 1000.0) as u64)?;
                *cache = (endpoint as u16, now + f64::from(ttl.max(self.model.min_ttl)));
            }
            let endpoint = usize::from(*client.endpoint.get_or_insert(cache.0));
            let requests = f64::from(self.random.u32(REQUESTS_A_PAGE));
            if is_dead[endpoint] {
                counts.failed += requests;
            } else {
                counts.by_endpoint[endpoint] += requests;
                counts.by_group[group] += requests;
            }
            if is_dead[endpoint] || self.random.u32(..self.model.pages) == 0 {
                client.endpoint = None;
            }
        }
    }
}
