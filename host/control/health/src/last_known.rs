//! Keeps the last known health on disk, for the next start to answer from.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use parking_lot::Mutex;
use windrose_state::{ReadError, StateDir, save_periodically, table_format};
use windrose_supervisor::{Heartbeat, blocking};

use crate::{HealthMonitor, InheritedObservations};

const FILE: &str = "health.msgpack";
const VERSION: u32 = 1;

/// Saves and restores the observations that count.
pub struct LastKnownHealth {
    monitor: Arc<HealthMonitor>,
    state_dir: Arc<StateDir>,
    /// The count of changed votes when they were last saved.
    saved_changes: Mutex<u64>,
}

impl LastKnownHealth {
    pub fn new(monitor: &Arc<HealthMonitor>, state_dir: &Arc<StateDir>) -> Arc<Self> {
        Arc::new(Self {
            monitor: Arc::clone(monitor),
            state_dir: Arc::clone(state_dir),
            saved_changes: Mutex::default(),
        })
    }

    /// Has the checks of the first configuration begin from what was saved. It blocks.
    pub fn restore(&self) -> Result<()> {
        let saved = self.state_dir.read_with(FILE, "last known check results", read)?;
        self.monitor.restore(saved.unwrap_or_default());
        Ok(())
    }

    /// Saves at intervals, whenever an observer has changed its mind.
    pub async fn run(self: Arc<Self>, heartbeat: Heartbeat) {
        save_periodically(self, heartbeat, Self::save).await;
    }

    /// Saves what has changed since the last time.
    pub async fn save_now(self: &Arc<Self>) -> Result<()> {
        let last_known = Arc::clone(self);
        blocking(move || last_known.save()).await
    }

    fn save(&self) -> Result<()> {
        let mut saved_changes = self.saved_changes.lock();
        let changes = self.monitor.outputs.changed_votes.load(Relaxed);
        if changes == *saved_changes || !self.state_dir.can_save(FILE) {
            return Ok(());
        }

        let rows = self.monitor.export_observations().0.into_iter();
        self.state_dir.write_with(FILE, |file| table_format::write(file, VERSION, (), rows))?;
        *saved_changes = changes;
        Ok(())
    }
}

fn read(file: File) -> Result<InheritedObservations, ReadError> {
    let mut saved = InheritedObservations::default();
    table_format::read(file, VERSION, |()| |(key, found)| _ = saved.0.insert(key, found))?;
    Ok(saved)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ObservationSource;

    #[test]
    fn format_1_is_read() {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../../tests/fixtures/health-1.msgpack");
        let saved = read(File::open(path).unwrap()).unwrap();

        let observations = saved.get(&"192.0.2.1".parse().unwrap(), "web");
        let found: Vec<_> = observations
            .iter()
            .map(|found| (found.source.clone(), found.agent.is_some(), found.health.up))
            .collect();
        let expected = [
            (ObservationSource::Direct, false, true),
            (ObservationSource::Broker, true, false),
            (ObservationSource::Node("b".into()), false, true),
        ];
        assert_eq!(found, expected);
    }
}
