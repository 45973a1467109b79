//! What a change waits for before it is committed, and how little of that a start does.
//!
//! In a reload or an upgrade the old state serves meanwhile, so waiting costs nothing. In a cold
//! start nothing serves, so the checks and the tables catch up behind the first answers.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;
use windrose_health::StagedHealth;
use windrose_supervisor::blocking;

use crate::ChangeEngine;

/// After a cold start, a query for a checked service waits at most this long for first results.
/// It is longer than the default timeout of a check.
const FIRST_RESULTS_TIME: Duration = Duration::from_secs(3);
/// A cold start counts as ready without the stored tables after this long.
const TABLES_TIME: Duration = Duration::from_millis(500);

impl ChangeEngine {
    /// Waits until a cold start has its first check results and its tables, or has stopped waiting
    /// for them. The workers answer meanwhile.
    pub async fn first_results(&self) {
        let _ = timeout(TABLES_TIME, self.with.state_dir.tables_read()).await;
        let waiting = self.first_results.lock().take();
        if let Some(waiting) = waiting {
            let _ = waiting.await;
        }
    }

    /// Lets the queries for services with persistence go, once their stored entries have been read.
    /// Call it when the first configuration is in force.
    pub(crate) fn release_persistent_services(&self) {
        let tables = Arc::clone(&self.with.client_tables);
        let publisher = Arc::clone(&self.with.publisher);
        tokio::spawn(async move {
            tables.affinity_read().await;
            blocking(move || publisher.affinity_entries_read()).await;
        });
    }

    /// Returns whether nothing is serving yet, in this process or in one that it takes over from.
    pub(crate) fn is_cold_start(&self) -> bool {
        self.loaded.load().is_none() && !self.with.lifecycle.is_successor()
    }

    /// Waits for the first results of new checks, and for the tables that are being read.
    pub(crate) async fn wait_for_inputs(
        self: &Arc<Self>,
        health: StagedHealth,
        resolves_hosts: bool,
    ) {
        if !self.is_cold_start() {
            health.first_results(resolves_hosts).await;
            return self.with.state_dir.tables_read().await;
        }

        self.with.publisher.defer_queries_for(FIRST_RESULTS_TIME);
        let waiting = health.first_results_in_background(resolves_hosts, FIRST_RESULTS_TIME);
        *self.first_results.lock() = Some(waiting);
    }
}
