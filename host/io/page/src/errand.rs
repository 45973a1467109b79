//! One round of fetches from one site. These travel to agents and between nodes, with fields by name.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::timeout_at;
use windrose_model::TlsOptions;
use windrose_probe::Trust;

use crate::fetch::fetch;

/// The most parts that a page is read for.
pub const LINKS: usize = 100;
/// For a whole round.
pub const PATIENCE: Duration = Duration::from_secs(20);
/// As many connections as a browser makes to one host.
const LANES: usize = 6;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Errand {
    pub name_server: Option<SocketAddr>,
    /// Nothing else is reached.
    pub hosts: Vec<Host>,
    pub urls: Vec<String>,
    /// Whether to say what parts an HTML body names.
    pub wants_links: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Host {
    /// As in a URL.
    pub name: String,
    /// The name to ask the name server for; none if the host is an endpoint itself.
    pub question: Option<String>,
    /// The addresses and host names that the answer may be.
    pub endpoints: Vec<String>,
    pub tls: TlsOptions,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Fetched {
    pub timings: Timings,
    pub address: Option<SocketAddr>,
    pub status: Option<u16>,
    pub bytes: u64,
    /// Where it redirects to.
    pub location: Option<String>,
    pub links: Vec<String>,
    pub error: Option<String>,
}

/// In milliseconds. The phases follow each other; one that was not reached or not needed is 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Timings {
    pub start: f64,
    pub dns: f64,
    pub connect: f64,
    pub tls: f64,
    pub first_byte: f64,
    pub download: f64,
}

impl Timings {
    pub fn end(&self) -> f64 {
        self.start + self.dns + self.connect + self.tls + self.first_byte + self.download
    }
}

impl Errand {
    /// Returns a result for each URL.
    pub async fn run(self) -> Vec<Fetched> {
        // Reading the system's roots takes a while, which belongs in no phase.
        let prepared = tokio::task::spawn_blocking(|| {
            let mut trust = Trust::default();
            if self.urls.iter().any(|it| it.starts_with("https:")) {
                self.hosts.iter().for_each(|it| drop(trust.admit(&it.tls)));
            }
            Arc::new((self, trust))
        });
        let Ok(shared) = prepared.await else { return Vec::new() };
        let (started, lanes) = (Instant::now(), Arc::new(Semaphore::new(LANES)));
        let one = |index: usize| {
            let (shared, lanes) = (Arc::clone(&shared), Arc::clone(&lanes));
            async move {
                let ((errand, trust), mut fetched, _lane) =
                    (&*shared, Fetched::default(), lanes.acquire().await);
                fetched.timings.start = started.elapsed().as_secs_f64() * 1000.0;
                let attempt = fetch(&errand.urls[index], errand, trust, &mut fetched);
                let result = timeout_at((started + PATIENCE).into(), attempt).await;
                let error = result
                    .unwrap_or_else(|_| Err(format!("it is not done after {PATIENCE:?}")))
                    .err();
                (index, Fetched { error, ..fetched })
            }
        };
        let mut all =
            JoinSet::from_iter((0..shared.0.urls.len().min(LINKS)).map(one)).join_all().await;
        all.sort_by_key(|it| it.0);
        all.into_iter().map(|it| it.1).collect()
    }
}
