//! Simulates clients on several continents, so that the dashboard has real queries to show.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::dns_client::DnsClient;

/// The /24s for which the demo's configuration lists RTTs.
const NETWORKS: [[u8; 3]; 3] = [[192, 0, 2], [198, 51, 100], [203, 0, 113]];
/// Each service, with its mean number of queries per tick from each network.
const SERVICES: [(&str, f64); 3] =
    [("www.example.com", 4.0), ("shop.example.com", 2.0), ("api.example.com", 1.0)];
const TICK: Duration = Duration::from_millis(250);
/// Each network's demand rises and falls once in this time, as it would in a day.
const DAY_SECONDS: f64 = 900.0;

/// The queries for one service from one network.
struct Source {
    client: DnsClient,
    queries_per_tick: f64,
    /// The network's time zone, as a fraction of a day.
    phase: f64,
}

/// Sends about 80 queries a second, until it is dropped.
pub async fn generate(server: SocketAddr) -> Result<()> {
    let started = Instant::now();
    let mut sources = Vec::new();
    for (index, network) in NETWORKS.into_iter().enumerate() {
        for (name, queries_per_tick) in SERVICES {
            let client = DnsClient::new(server, name).await?.with_ecs(network);
            let phase = index as f64 / NETWORKS.len() as f64;
            sources.push(Source { client, queries_per_tick, phase });
        }
    }

    loop {
        tokio::time::sleep(TICK).await;
        for source in &sources {
            let days = started.elapsed().as_secs_f64() / DAY_SECONDS + source.phase;
            let activity = 1.0 + 0.6 * (days * std::f64::consts::TAU).sin();
            let count = source.queries_per_tick * activity + fastrand::f64();
            // Failures are ignored, since an operator may have drained all the endpoints.
            drop(source.client.query(count as usize).await);
        }
    }
}
