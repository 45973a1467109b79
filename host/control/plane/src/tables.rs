//! Carries the tables about clients through reloads and restarts.

use std::fs::File;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use windrose_answer::Counters;
use windrose_clients::{Demands, Geo, Latencies, Persistence, Recent, World};
use windrose_config::Config;

use crate::deployment::Deployment;
use crate::stored::Unreadable;
use crate::{Control, records};

pub const LATENCY_FILE: &str = "latency.msgpack";
const LATENCY_VERSION: u32 = 1;
const PERSISTENCE_FILE: &str = "persistence.msgpack";
const PERSISTENCE_VERSION: u32 = 1;

/// A table that has changed is saved this often, or less often if that would take more than one
/// part in so many of the time. A crash loses what came since.
const SAVE_EVERY: Duration = Duration::from_secs(2);
const SAVING_SHARE: u32 = 100;

/// What the tables' files were last written from.
#[derive(Default)]
pub(crate) struct Saved {
    latency_changes: u64,
    queries: u64,
    cluster_changes: u64,
}

/// Writes a table in the form of [`LATENCY_FILE`].
pub fn write_latencies(
    file: &mut impl std::io::Write,
    sites: &[String],
    rows: impl Iterator<Item = (u64, u64, Vec<u64>)>,
) -> std::io::Result<()> {
    records::write(file, LATENCY_VERSION, sites, rows)
}

fn read_latencies(file: File, table: &Latencies) -> Result<(), Unreadable> {
    records::read(file, LATENCY_VERSION, |sites: Vec<String>| table.importer(&sites))
}

impl Control {
    /// A table that `earlier` does not have is read from the state folder.
    pub(crate) fn build_world(
        &self,
        config: &Config,
        geo: Arc<Geo>,
        deployment: Option<&Deployment>,
    ) -> Result<Arc<World>> {
        let earlier = deployment.map(|it| &*it.snapshot.world);
        let mut world = World::new(&config.model.settings.clients, self.epoch_ms);
        world.geo.store(geo);
        let recent = earlier.and_then(|it| it.recent.clone());
        world.recent = Some(recent.unwrap_or_else(|| Arc::new(Recent::new(fastrand::u64(..)))));
        let same_size = deployment.filter(|it| {
            it.config.model.settings.demand.groups == config.model.settings.demand.groups
        });
        let demands = same_size.and_then(|it| it.snapshot.world.demands.clone());
        world.demands = Some(demands.unwrap_or_else(|| {
            Arc::new(Demands::new(config.model.settings.demand.groups, fastrand::u64(..)))
        }));
        if config.model.services.iter().any(|it| it.has_spares()) {
            world.confidences = Some(self.open_studio()?);
        }
        if config.model.settings.latency.active || config.model.settings.latency.reflect.is_some() {
            let latencies = self.latencies(config, earlier.and_then(World::latencies))?;
            world.measure(latencies, &config.model.settings.latency, &config.model.settings.sites);
        }
        // One that nothing uses any more stays, in case a slip in the file is put right.
        world.persistence = earlier.and_then(|it| it.persistence.clone());
        if world.persistence.is_none()
            && config.model.services.iter().any(|it| it.steering.persist.is_some())
        {
            let (table, now) = (
                Persistence::new(self.server.persist_entries, fastrand::u64(..)),
                world.seconds(self.board.now()),
            );
            self.store.read_with(PERSISTENCE_FILE, "ties of clients to endpoints", |file| {
                records::read(file, PERSISTENCE_VERSION, |()| |tie| table.put(tie, now))
            })?;
            world.persistence =
                Some(Arc::new(if self.fleet.get().is_some() { table.shared() } else { table }));
        }
        Ok(Arc::new(world))
    }

    fn latencies(
        &self,
        config: &Config,
        earlier: Option<&Arc<Latencies>>,
    ) -> Result<Arc<Latencies>> {
        let (home, groups) =
            (config.model.settings.server.site.as_deref(), config.model.settings.latency.groups);
        let probing = config
            .model
            .settings
            .sites
            .iter()
            .filter(|site| config.model.settings.latency.measures(site, home));
        let sites: Vec<_> = probing.map(|site| site.name.clone()).collect();
        if let Some(same) = earlier.filter(|it| it.sites() == sites && it.capacity() == groups) {
            return Ok(Arc::clone(same));
        }
        let table = Latencies::new(sites, groups, fastrand::u64(..));
        match earlier {
            Some(earlier) => earlier.export().for_each(table.importer(earlier.sites())),
            None => {
                _ = self.store.read_with(LATENCY_FILE, "latency figures", |file| {
                    read_latencies(file, &table)
                })?
            }
        }
        Ok(Arc::new(table))
    }

    pub(crate) async fn keep_saving(self: Arc<Self>) {
        let mut pause = SAVE_EVERY;
        loop {
            tokio::time::sleep(pause).await;
            let started = Instant::now();
            let is_saved = self.save_tables().await;
            pause = (SAVING_SHARE * started.elapsed()).max(if is_saved {
                SAVE_EVERY
            } else {
                30 * SAVE_EVERY
            });
        }
    }

    /// Writes those that have changed, and returns whether it could.
    pub(crate) async fn save_tables(self: &Arc<Self>) -> bool {
        let mut saved = Arc::clone(&self.saved).lock_owned().await;
        let written = self.blocking(move |control| {
            let world = Arc::clone(&control.board.snapshot.load().world);
            let queries = control.board.total(Counters::queries);
            if let Some(table) = world.persistence.as_ref().filter(|_| queries != saved.queries) {
                let ties = table.ties(world.seconds(control.board.now()));
                control.store.write_with(PERSISTENCE_FILE, |file| {
                    records::write(file, PERSISTENCE_VERSION, (), ties)
                })?;
                saved.queries = queries;
            }
            if let Some(table) = world.latencies()
                && let changes = table.changes()
                && changes != saved.latency_changes
            {
                control.store.write_with(LATENCY_FILE, |file| {
                    write_latencies(file, table.sites(), table.export())
                })?;
                saved.latency_changes = changes;
            }
            control.save_clusters(&mut saved.cluster_changes)
        });
        let written = written.await.map_err(Into::into).flatten();
        written.inspect_err(|error| tracing::error!("{error:#}")).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use windrose_clients::{Figure, Reach, latency_group};

    use super::*;

    #[test]
    fn latency_of_the_first_format_is_read_by_the_names_of_its_sites() {
        let path =
            concat!(env!("CARGO_MANIFEST_DIR"), "/../../../tests/fixtures/latency-1.msgpack");
        let table = Latencies::new(["iad", "new", "fra"].map(String::from).into(), 10, 0);
        assert!(read_latencies(File::open(path).unwrap(), &table).is_ok());
        let (group, _, words) = table.export().next().unwrap();
        let figure =
            |microseconds, reach| Some(Figure { microseconds, reach, measured: 1_700_000_000 });
        assert_eq!(group, latency_group([192, 0, 2, 7].into()));
        assert_eq!(
            Vec::from_iter(words.into_iter().map(Figure::from_word)),
            [figure(80_000, Reach::Partial), None, figure(12_500, Reach::Full)]
        );
    }
}
