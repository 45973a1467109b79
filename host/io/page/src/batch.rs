//! Fetches the URLs of a request concurrently.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::timeout_at;
use windrose_probe::TrustStore;

use crate::fetch::fetch;
use crate::request::{FetchResult, MAX_RESOURCES, PageFetchRequest};

/// All the URLs of a request must be fetched within this time.
pub const FETCH_TIMEOUT: Duration = Duration::from_secs(20);
/// A browser opens this many connections to one host.
const MAX_CONNECTIONS: usize = 6;

/// The state that the fetches of one request share.
struct Batch {
    request: PageFetchRequest,
    trust: TrustStore,
    connections: Semaphore,
    started: Instant,
}

impl PageFetchRequest {
    /// Fetches the URLs, and returns their results in the same order.
    pub async fn run(self) -> Vec<FetchResult> {
        let Ok(batch) = tokio::task::spawn_blocking(|| Arc::new(Batch::new(self))).await else {
            return Vec::new();
        };

        let mut tasks = JoinSet::new();
        for index in 0..batch.request.urls.len().min(MAX_RESOURCES) {
            let batch = Arc::clone(&batch);
            tasks.spawn(async move { (index, batch.fetch(&batch.request.urls[index]).await) });
        }

        let mut results = tasks.join_all().await;
        results.sort_by_key(|(index, _)| *index);
        results.into_iter().map(|(_, result)| result).collect()
    }
}

impl Batch {
    /// Loads the trusted certificates before it starts the clock, since reading the system's roots
    /// is slow and belongs to no phase.
    fn new(request: PageFetchRequest) -> Self {
        let mut trust = TrustStore::default();
        if request.urls.iter().any(|url| url.starts_with("https:")) {
            for host in &request.hosts {
                // A failure is reported when the host is fetched from.
                drop(trust.load(&host.tls));
            }
        }

        let connections = Semaphore::new(MAX_CONNECTIONS);
        Self { request, trust, connections, started: Instant::now() }
    }

    async fn fetch(&self, url: &str) -> FetchResult {
        let _permit = self.connections.acquire().await;
        let mut result = FetchResult::default();
        result.timings.start = self.started.elapsed().as_secs_f64() * 1000.0;

        let deadline = self.started + FETCH_TIMEOUT;
        let attempt = fetch(url, &self.request, &self.trust, &mut result);
        let error = match timeout_at(deadline.into(), attempt).await {
            Ok(outcome) => outcome.err(),
            Err(_) => Some(format!("timed out after {FETCH_TIMEOUT:?}")),
        };
        FetchResult { error, ..result }
    }
}
