//! Synthetic web browsing traffic. It stands in for a real trace, and proves nothing about one.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr};

use fastrand::Rng;
use windrose_dns::{Name, RecordType, name};

use super::trace::{Query, Trace};

const SITES: usize = 2000;
const THIRD_PARTIES: usize = 400;
/// Each host's TTL is drawn uniformly from this list.
const TTLS: [u32; 10] = [5, 20, 30, 60, 60, 120, 300, 300, 900, 3600];
/// The mean time between a client's page views.
const MEAN_THINK_TIME_MS: f64 = 120_000.0;
/// The share of page views after which a client also queries a name that is never queried again.
const ONE_OFF_SHARE: f64 = 0.2;
const FIRST_CLIENT: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 0);

/// The parameters of a synthetic trace.
#[derive(Clone, Copy, serde::Serialize)]
pub struct BrowsingModel {
    pub clients: u32,
    pub hours: u32,
    pub seed: u64,
}

/// A host that a site's pages may need.
struct Resource {
    question: u32,
    probability: f64,
    delay_ms: u64,
}

/// A Zipf distribution over ranks.
struct Zipf {
    cumulative: Vec<f64>,
}

impl Zipf {
    fn new(count: usize) -> Self {
        let cumulative = (1..=count).scan(0.0, |sum, rank| {
            *sum += 1.0 / rank as f64;
            Some(*sum)
        });
        Self { cumulative: cumulative.collect() }
    }

    fn sample(&self, rng: &mut Rng) -> usize {
        let target = rng.f64() * self.cumulative[self.cumulative.len() - 1];
        self.cumulative.partition_point(|&sum| sum < target)
    }
}

impl BrowsingModel {
    /// Generates the trace.
    ///
    /// Besides its own name, each site has 1 to 6 hosts of its own and 2 to 10 that it shares with
    /// other sites. A page needs each with a probability of 50 to 100%, 0.1 to 2 s after the site's
    /// name. Clients cache answers for their TTL.
    pub fn generate(self) -> Trace {
        let mut generator = Generator { trace: Trace::default(), rng: Rng::with_seed(self.seed) };
        let sites = generator.add_sites();
        let popularity = Zipf::new(SITES);
        let duration_ms = u64::from(self.hours) * 3_600_000;

        for number in 0..self.clients {
            let client = Ipv4Addr::from_bits(FIRST_CLIENT.to_bits() + number).into();
            let mut time = generator.think_time_ms();
            while time < duration_ms {
                let site = &sites[popularity.sample(&mut generator.rng)];
                generator.view_page(client, site, time);
                time += generator.think_time_ms();
            }
        }

        without_client_cache_hits(generator.trace).sorted()
    }
}

struct Generator {
    trace: Trace,
    rng: Rng,
}

impl Generator {
    /// Adds a host name with a random TTL, and returns the index of its question.
    fn add_host(&mut self, host: &str) -> u32 {
        let host = Name::parse(host).unwrap_or_else(|_| Name::from_wire(name::ROOT));
        self.trace.add_question(host, RecordType::A, self.rng.choice(TTLS))
    }

    /// Returns the resources of each site, starting with the site's own name.
    fn add_sites(&mut self) -> Vec<Vec<Resource>> {
        let third_parties: Vec<_> = (0..THIRD_PARTIES)
            .map(|number| self.add_host(&format!("cdn.party{number}.example")))
            .collect();
        let popularity = Zipf::new(THIRD_PARTIES);

        let mut sites = Vec::new();
        for site in 0..SITES {
            let mut hosts = Vec::new();
            for number in 0..self.rng.usize(1..=6) {
                hosts.push(self.add_host(&format!("h{number}.site{site}.example")));
            }
            for _ in 0..self.rng.usize(2..=10) {
                hosts.push(third_parties[popularity.sample(&mut self.rng)]);
            }

            let mut resources = Vec::new();
            for question in hosts {
                let probability = 0.5 + self.rng.f64() / 2.0;
                let delay_ms = self.rng.u64(100..2000);
                resources.push(Resource { question, probability, delay_ms });
            }

            let question = self.add_host(&format!("www.site{site}.example"));
            resources.insert(0, Resource { question, probability: 1.0, delay_ms: 0 });
            sites.push(resources);
        }
        sites
    }

    fn think_time_ms(&mut self) -> u64 {
        (-MEAN_THINK_TIME_MS * (1.0 - self.rng.f64()).ln()) as u64
    }

    fn view_page(&mut self, client: IpAddr, site: &[Resource], start: u64) {
        for &Resource { question, probability, delay_ms } in site {
            let time = start + delay_ms * self.rng.u64(75..=125) / 100;
            if self.rng.f64() < probability {
                self.trace.queries.push(Query { time, client, question });
            }
        }

        if self.rng.f64() < ONE_OFF_SHARE {
            let question = self.add_host(&format!("n{}.stray.example", self.trace.queries.len()));
            let time = start + self.rng.u64(..5000);
            self.trace.queries.push(Query { time, client, question });
        }
    }
}

/// Removes the queries that a client would have answered from its own cache.
fn without_client_cache_hits(mut trace: Trace) -> Trace {
    let mut queries = std::mem::take(&mut trace.queries);
    queries.sort_by_key(|query| query.time);

    let mut expiries = HashMap::new();
    queries.retain(|query| {
        let expires = expiries.entry((query.client, query.question)).or_insert(0);
        let is_miss = *expires <= query.time;
        if is_miss {
            *expires = query.time + u64::from(trace.ttl(query.question as usize)) * 1000;
        }
        is_miss
    });

    Trace { queries, ..trace }
}

/// Gives each query a random time and client, so that no name predicts another.
pub fn shuffled(mut trace: Trace, seed: u64) -> Trace {
    let mut rng = Rng::with_seed(seed);
    let clients: Vec<_> = trace.queries.iter().map(|query| query.client).collect();
    let end = trace.queries.last().map_or(0, |query| query.time);

    for query in &mut trace.queries {
        query.time = rng.u64(..=end);
        query.client = clients[rng.usize(..clients.len())];
    }
    trace.sorted()
}
