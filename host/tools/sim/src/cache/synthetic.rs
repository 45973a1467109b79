//! Made-up traffic of people who browse. It stands in for a real trace, and proves nothing about one.

use std::collections::HashMap;
use std::net::Ipv4Addr;

use fastrand::Rng;
use windrose_dns::{Name, RecordType};

use super::trace::{Query, Trace};

const SITES: usize = 2000;
const THIRD_PARTIES: usize = 400;
/// Each is drawn as often as the others.
const TTLS: [u32; 10] = [5, 20, 30, 60, 60, 120, 300, 300, 900, 3600];
/// The mean time between a client's pages, in milliseconds.
const THINKING_MS: f64 = 120_000.0;
/// The share of pages after which a client also asks for a name that nobody asks for again.
const STRAYS: f64 = 0.2;

#[derive(Clone, Copy, serde::Serialize)]
pub struct Browsing {
    pub clients: u32,
    pub hours: u32,
    pub seed: u64,
}

/// A host that a site's pages need, with how likely that is and after how many milliseconds.
type Part = (u32, f64, u64);

/// Draws ranks by Zipf's law.
struct Zipf(Vec<f64>);

impl Zipf {
    fn new(count: usize) -> Self {
        let sums = (1..=count).scan(0.0, |sum, rank| {
            *sum += 1.0 / rank as f64;
            Some(*sum)
        });
        Self(sums.collect())
    }

    fn draw(&self, random: &mut Rng) -> usize {
        let level = random.f64() * self.0[self.0.len() - 1];
        self.0.partition_point(|&it| it < level)
    }
}

impl Browsing {
    /// Each site has 1 to 6 hosts of its own besides its name, and 2 to 10 that it shares with others. A page
    /// needs each with a chance of 50 to 100%, 0.1 to 2 s after its name. Clients cache by the TTL.
    pub fn generate(self) -> Trace {
        let (mut trace, mut random) = (Trace::default(), Rng::with_seed(self.seed));
        let mut host = |name: String, random: &mut Rng| {
            let name =
                Name::parse(&name).unwrap_or_else(|_| Name::from_wire(windrose_dns::name::ROOT));
            trace.question(name, RecordType::A, random.choice(TTLS))
        };
        let shared: Vec<_> = (0..THIRD_PARTIES)
            .map(|it| host(format!("cdn.party{it}.example"), &mut random))
            .collect();
        let (by_site, by_party) = (Zipf::new(SITES), Zipf::new(THIRD_PARTIES));
        let site = |number| {
            let mut hosts: Vec<_> = (0..random.usize(1..=6))
                .map(|it| host(format!("h{it}.site{number}.example"), &mut random))
                .collect();
            hosts.extend(
                (0..random.usize(2..=10))
                    .map(|_| shared[by_party.draw(&mut random)])
                    .collect::<Vec<_>>(),
            );
            let parts = Vec::from_iter(
                hosts.into_iter().map(|it| (it, 0.5 + random.f64() / 2.0, random.u64(100..2000))),
            );
            [vec![(host(format!("www.site{number}.example"), &mut random), 1.0, 0)], parts].concat()
        };
        let sites: Vec<Vec<Part>> = (0..SITES).map(site).collect();

        let mut wanted = Vec::new();
        for client in (0..self.clients).map(|it| Ipv4Addr::from_bits(0x0a00_0000 + it).into()) {
            let mut time = 0;
            while {
                time += (-THINKING_MS * (1.0 - random.f64()).ln()) as u64;
                time < u64::from(self.hours) * 3_600_000
            } {
                for &(question, chance, lag) in &sites[by_site.draw(&mut random)] {
                    let time = time + lag * random.u64(75..=125) / 100;
                    wanted.extend((random.f64() < chance).then_some(Query {
                        time,
                        client,
                        question,
                    }));
                }
                if random.f64() < STRAYS {
                    let question = host(format!("n{}.stray.example", wanted.len()), &mut random);
                    wanted.push(Query { time: time + random.u64(..5000), client, question });
                }
            }
        }
        wanted.sort_by_key(|it| it.time);
        let mut held = HashMap::new();
        wanted.retain(|it| {
            let until = held.entry((it.client, it.question)).or_insert(0);
            (*until <= it.time)
                .then(|| *until = it.time + u64::from(trace.ttl(it.question as usize)) * 1000)
                .is_some()
        });
        Trace { queries: wanted, ..trace }.sorted()
    }
}

/// The same names as often, each at a random time and from a random client, so that nothing follows anything.
pub fn shuffled(mut trace: Trace, seed: u64) -> Trace {
    let (mut random, clients) =
        (Rng::with_seed(seed), Vec::from_iter(trace.queries.iter().map(|it| it.client)));
    let end = trace.queries.last().map_or(0, |it| it.time);
    for query in &mut trace.queries {
        (query.time, query.client) = (random.u64(..=end), clients[random.usize(..clients.len())]);
    }
    trace.sorted()
}
