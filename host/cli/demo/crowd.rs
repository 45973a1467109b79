//! Clients on several continents, who keep the dashboard supplied with real queries.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::asker::Asker;

/// The networks that the configuration gives a place.
const NETWORKS: [[u8; 3]; 3] = [[192, 0, 2], [198, 51, 100], [203, 0, 113]];
const NAMES: [(&str, f64); 3] =
    [("www.example.com", 4.0), ("shop.example.com", 2.0), ("api.example.com", 1.0)];
const TICK: Duration = Duration::from_millis(250);
/// Each network's demand rises and falls in this time, as it would in a day.
const DAY_SECONDS: f64 = 900.0;

/// Sends about 80 queries a second, for as long as it is awaited.
pub async fn browse(server: SocketAddr) -> Result<()> {
    let (started, mut askers) = (Instant::now(), Vec::new());
    for (index, network) in NETWORKS.into_iter().enumerate() {
        for (name, weight) in NAMES {
            askers.push((
                Asker::new(server, name).await?.for_subnet(network),
                weight,
                index as f64 / 3.0,
            ));
        }
    }
    loop {
        tokio::time::sleep(TICK).await;
        for (asker, weight, zone) in &askers {
            let hour = started.elapsed().as_secs_f64() / DAY_SECONDS + zone;
            let count =
                weight * (1.0 + 0.6 * (hour * std::f64::consts::TAU).sin()) + fastrand::f64();
            // An operator may have drained all endpoints.
            drop(asker.ask(count as usize).await);
        }
    }
}
