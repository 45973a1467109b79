//! Builds the client database, and carries its tables through changes and restarts.

use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;

use anyhow::Result;
use parking_lot::Mutex;
use windrose_answer::{SharedState, WorkerCounters};
use windrose_clients::{
    AffinityTable, ClientDb, ConfidenceTable, DemandTable, GeoDb, LastEndpointTable, LatencyTable,
};
use windrose_model::{Settings, Site};
use windrose_publisher::Deployment;
use windrose_replication::Replication;
use windrose_state::{ReadError, StateDir, save_periodically, table_format};
use windrose_supervisor::Heartbeat;

pub const LATENCY_FILE: &str = "latency.msgpack";
const LATENCY_VERSION: u32 = 1;
const PERSISTENCE_FILE: &str = "persistence.msgpack";
const PERSISTENCE_VERSION: u32 = 1;

/// Builds and saves the tables about clients.
pub struct ClientTables {
    state_dir: Arc<StateDir>,
    shared: Arc<SharedState>,
    replication: Arc<dyn Replication>,
    affinity_capacity: usize,
    /// The time since 1970 at which the workers' clock stood at 0.
    epoch_ms: u64,
    saved: Mutex<SavedCounts>,
}

/// The counters as they stood when the tables were last saved.
#[derive(Default)]
struct SavedCounts {
    latency_changes: u64,
    queries: u64,
}

impl ClientTables {
    pub fn new(
        state_dir: &Arc<StateDir>,
        shared: &Arc<SharedState>,
        replication: &Arc<dyn Replication>,
        affinity_capacity: usize,
        epoch_ms: u64,
    ) -> Arc<Self> {
        Arc::new(Self {
            state_dir: Arc::clone(state_dir),
            shared: Arc::clone(shared),
            replication: Arc::clone(replication),
            affinity_capacity,
            epoch_ms,
            saved: Mutex::default(),
        })
    }

    /// Returns the client database for `settings`. It is that of `previous` if nothing in it would
    /// differ. A table that `previous` does not have is filled from the state directory, in
    /// the background.
    pub fn client_db(
        &self,
        settings: &Settings,
        geo: Arc<GeoDb>,
        needs_affinity: bool,
        confidences: Option<Arc<ConfidenceTable>>,
        previous: Option<&Deployment>,
    ) -> Result<Arc<ClientDb>> {
        let old = previous.map(|previous| &previous.snapshot.client_db);
        let old_settings = previous.map(Deployment::settings);
        if let Some(old) = old
            && old_settings.is_some_and(|old_settings| has_same_tables(old_settings, settings))
            && Arc::ptr_eq(&old.geo.load(), &geo)
            && (old.affinity.is_some() || !needs_affinity)
            && (old.confidences.is_some() || confidences.is_none())
        {
            return Ok(Arc::clone(old));
        }

        let mut db = ClientDb::new(&settings.clients, self.epoch_ms);
        db.geo.store(geo);
        db.confidences = confidences.or_else(|| old?.confidences.clone());

        let recent = old.and_then(|old| old.last_endpoints.clone());
        db.last_endpoints =
            Some(recent.unwrap_or_else(|| Arc::new(LastEndpointTable::new(fastrand::u64(..)))));

        let groups = settings.demand.groups;
        let has_same_size = old_settings.is_some_and(|old| old.demand.groups == groups);
        let demands = old.filter(|_| has_same_size).and_then(|old| old.demands.clone());
        db.demands =
            Some(demands.unwrap_or_else(|| Arc::new(DemandTable::new(groups, fastrand::u64(..)))));

        if settings.latency.active || settings.latency.reflect.is_some() {
            let table = self.latency_table(settings, old.and_then(|old| old.latencies()))?;
            db.enable_latency(table, &settings.latency, &settings.sites);
        }

        // A table that nothing uses any more stays, in case a mistake in the file is corrected.
        db.affinity = old.and_then(|old| old.affinity.clone());
        if needs_affinity && db.affinity.is_none() {
            db.affinity = Some(self.read_affinity_table(db.unix_seconds(self.shared.now_ms()))?);
        }
        Ok(Arc::new(db))
    }

    /// Waits until the stored affinity entries are in their table.
    pub async fn affinity_read(&self) {
        self.state_dir.table_read(PERSISTENCE_FILE).await;
    }

    /// Writes the tables that have changed. It blocks.
    pub fn save(&self) -> Result<()> {
        let mut saved = self.saved.lock();
        let db = Arc::clone(&self.shared.snapshot.load().client_db);

        let queries = self.shared.total(WorkerCounters::queries);
        if let Some(table) = &db.affinity
            && queries != saved.queries
            && self.state_dir.can_save(PERSISTENCE_FILE)
        {
            let entries = table.live_entries(db.unix_seconds(self.shared.now_ms()));
            self.state_dir.write_with(PERSISTENCE_FILE, |file| {
                table_format::write(file, PERSISTENCE_VERSION, (), entries)
            })?;
            saved.queries = queries;
        }

        if let Some(table) = db.latencies()
            && table.version() != saved.latency_changes
            && self.state_dir.can_save(LATENCY_FILE)
        {
            let changes = table.version();
            self.state_dir.write_with(LATENCY_FILE, |file| {
                write_latencies(file, table.sites(), table.export())
            })?;
            saved.latency_changes = changes;
        }
        Ok(())
    }

    /// Saves the tables at intervals.
    pub async fn run(self: Arc<Self>, heartbeat: Heartbeat) {
        save_periodically(self, heartbeat, Self::save).await;
    }

    fn latency_table(
        &self,
        settings: &Settings,
        old: Option<&Arc<LatencyTable>>,
    ) -> Result<Arc<LatencyTable>> {
        let is_measured =
            |site: &&Arc<Site>| settings.latency.measures(site, settings.server.site.as_deref());
        let sites: Vec<_> =
            settings.sites.iter().filter(is_measured).map(|site| site.name.clone()).collect();
        let groups = settings.latency.groups;
        if let Some(same) = old.filter(|old| old.sites() == sites && old.capacity() == groups) {
            return Ok(Arc::clone(same));
        }

        let table = Arc::new(LatencyTable::new(sites, groups, fastrand::u64(..)));
        if let Some(old) = old {
            old.export().for_each(table.importer(old.sites()));
        } else {
            let table = Arc::clone(&table);
            let read = move |file| read_latencies(file, &table);
            self.state_dir.read_in_background(LATENCY_FILE, "RTTs", read)?;
        }
        Ok(table)
    }

    fn read_affinity_table(&self, now: u32) -> Result<Arc<AffinityTable>> {
        let table = AffinityTable::new(self.affinity_capacity, fastrand::u64(..));
        let is_replicated = self.replication.node_name().is_some();
        let table = Arc::new(if is_replicated { table.replicated() } else { table });

        let restored = Arc::clone(&table);
        self.state_dir.read_in_background(PERSISTENCE_FILE, "affinity entries", move |file| {
            table_format::read(file, PERSISTENCE_VERSION, |()| |entry| restored.merge(entry, now))
        })?;
        Ok(table)
    }
}

/// Writes a table in the format of [`LATENCY_FILE`].
pub fn write_latencies(
    file: &mut impl Write,
    sites: &[String],
    rows: impl Iterator<Item = (u64, u64, Vec<u64>)>,
) -> io::Result<()> {
    table_format::write(file, LATENCY_VERSION, sites, rows)
}

fn read_latencies(file: File, table: &LatencyTable) -> Result<(), ReadError> {
    table_format::read(file, LATENCY_VERSION, |sites: Vec<String>| table.importer(&sites))
}

/// Returns whether two settings agree in all that the client database is built from.
fn has_same_tables(a: &Settings, b: &Settings) -> bool {
    std::ptr::eq(a, b)
        || a.clients == b.clients
            && a.latency == b.latency
            && a.sites == b.sites
            && a.geo_databases == b.geo_databases
            && a.demand.groups == b.demand.groups
            && a.server.site == b.server.site
}

#[cfg(test)]
mod tests {
    use windrose_clients::{Reach, RttMeasurement, resolver_group};

    use super::*;

    #[test]
    fn latency_of_format_1_is_read_by_the_names_of_its_sites() {
        let path =
            concat!(env!("CARGO_MANIFEST_DIR"), "/../../../tests/fixtures/latency-1.msgpack");
        let table = LatencyTable::new(["iad", "new", "fra"].map(String::from).into(), 10, 0);
        read_latencies(File::open(path).unwrap(), &table).unwrap();

        let (group, _, words) = table.export().next().unwrap();
        let rtt = |microseconds, reach| {
            Some(RttMeasurement { microseconds, reach, measured_at: 1_700_000_000 })
        };
        assert_eq!(group, resolver_group([192, 0, 2, 7].into()));
        assert_eq!(
            Vec::from_iter(words.into_iter().map(RttMeasurement::from_word)),
            [rtt(80_000, Reach::Partial), None, rtt(12_500, Reach::Full)]
        );
    }
}
