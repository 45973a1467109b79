//! Keeps the history: gathers figures and events, and writes them off the control plane's thread.

mod events;
mod gather;
mod reports;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
pub(crate) use events::{Audit, Course, event};
use windrose_history::{Batch, Event, FILE, Store, Unfit};
use windrose_model::Service;
use windrose_steer::Tally;

use crate::Control;
use crate::control::{Current, lock};
use crate::rollout::unix_ms;
use crate::state_dir::set_aside;

/// Seconds between two writes: the first that keeps writing under one part in [`WRITING_SHARE`] of the
/// time. Each divides a minute, so no count falls into the wrong one. A crash loses what came since.
const PAUSES: [u64; 8] = [1, 2, 5, 10, 15, 20, 30, 60];
const WRITING_SHARE: u32 = 100;
/// Events beyond these are dropped, and counted.
const WAITING_EVENTS: usize = 100_000;
const PRUNE_EVERY: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct History {
    inbox: Mutex<Inbox>,
    /// Held for as long as the disk takes.
    desk: Mutex<Desk>,
    /// Why the last write has failed.
    trouble: Mutex<Option<String>>,
    pub(crate) dropped_events: AtomicU64,
    /// When the counters were last read for a write, in seconds since 1970.
    written_until: AtomicU64,
    pause: AtomicU64,
}

#[derive(Default)]
struct Inbox {
    events: Vec<Event>,
    /// By site: how many round trips, and their sum in milliseconds.
    latency: BTreeMap<String, (u64, f64)>,
    /// Tallies that a reload has replaced. A core may count in one for a moment longer.
    departed: Vec<(Arc<Service>, Arc<Tally>)>,
}

#[derive(Default)]
struct Desk {
    store: Option<Store>,
    unwritten: Batch,
    /// The count of each outcome that has been gathered.
    outcomes: Vec<u64>,
    sampled: Option<Instant>,
    pruned: Option<Instant>,
}

impl History {
    pub(crate) fn trouble(&self) -> Option<String> {
        lock(&self.trouble).clone()
    }

    pub(crate) fn note_latency(&self, site: &str, microseconds: u32) {
        let latency = &mut lock(&self.inbox).latency;
        let (count, sum) = latency.entry(site.into()).or_default();
        (*count, *sum) = (*count + 1, *sum + f64::from(microseconds) / 1000.0);
    }

    pub(crate) fn note_departure(&self, service: &windrose_steer::Service) {
        lock(&self.inbox).departed.push((Arc::clone(&service.config), Arc::clone(&service.tally)));
    }

    pub(crate) fn note(&self, event: Event) {
        match &mut lock(&self.inbox).events {
            waiting if waiting.len() < WAITING_EVENTS => waiting.push(event),
            _ => _ = self.dropped_events.fetch_add(1, Relaxed),
        }
    }

    /// The time between two writes.
    pub(crate) fn pause(&self) -> Duration {
        Duration::from_secs(self.pause.load(Relaxed).max(PAUSES[0]))
    }
}

impl Control {
    pub(crate) async fn keep_history(self: Arc<Self>) {
        let mut cost = Duration::ZERO;
        loop {
            let pause = self.history.pause().as_millis() as u64;
            tokio::time::sleep(Duration::from_millis(pause - unix_ms() % pause)).await;
            // One slow write must not make the history lag.
            cost = (3 * cost + self.write_history().await) / 4;
            let pause =
                PAUSES.into_iter().find(|&it| WRITING_SHARE * cost <= Duration::from_secs(it));
            self.history.pause.store(pause.unwrap_or(PAUSES[PAUSES.len() - 1]), Relaxed);
        }
    }

    /// Returns the processor time that it has taken.
    pub(crate) async fn write_history(self: &Arc<Self>) -> Duration {
        let Ok(current) = self.current().await else { return Duration::ZERO };
        let written = self.blocking(move |control| {
            let started = thread_time();
            let trouble = control
                .write_batch(&current)
                .err()
                .map(|it| format!("the history is not being written: {it:#}"));
            match (
                std::mem::replace(&mut *lock(&control.history.trouble), trouble.clone()),
                trouble,
            ) {
                (None, Some(trouble)) => tracing::error!("{trouble}"),
                (Some(_), None) => tracing::info!("the history is written again"),
                _ => {}
            }
            thread_time().saturating_sub(started)
        });
        written.await.unwrap_or_default()
    }

    /// Blocks. The file is opened when it is first needed, and again after a failure to.
    pub(crate) fn with_history<T>(&self, work: impl FnOnce(&mut Store) -> Result<T>) -> Result<T> {
        work(self.open_history(&mut lock(&self.history.desk).store)?)
    }

    fn history_path(&self) -> PathBuf {
        self.server.state_dir.join(FILE)
    }

    fn write_batch(&self, current: &Current) -> Result<()> {
        let (settings, desk) =
            (current.deployment.config.model.settings.history, &mut *lock(&self.history.desk));
        let now = unix_ms();
        // A write at the turn of a minute has the counts of the one that has ended.
        let batch = self.gather(current, desk, now.saturating_sub(500) / 1000);
        if !settings.enabled {
            return Ok(());
        }
        desk.unwritten.absorb(batch);
        let surplus =
            desk.unwritten.events.drain(desk.unwritten.events.len().min(WAITING_EVENTS)..);
        self.history.dropped_events.fetch_add(surplus.count() as u64, Relaxed);
        let store = self.open_history(&mut desk.store)?;
        // Pruning comes first, since it may make room.
        if desk.pruned.is_none_or(|it| it.elapsed() > PRUNE_EVERY) {
            let has_more = store.prune(settings.retention, now / 1000).unwrap_or(false);
            desk.pruned = (!has_more).then(Instant::now);
        }
        if desk.unwritten != Batch::default() {
            store.record(&desk.unwritten, self.fleet.get().map(|it| &*it.broker.node))?;
            desk.unwritten = Batch::default();
        }
        self.history.written_until.store(now / 1000, Relaxed);
        Ok(())
    }

    fn open_history<'a>(&self, slot: &'a mut Option<Store>) -> Result<&'a mut Store> {
        if let Some(store) = slot {
            return Ok(store);
        }
        let path = self.history_path();
        let mut opened = Store::open(&path);
        if let Err(Unfit::Damaged(cause)) = &opened {
            set_aside(&path, &cause.to_string(), "figures and events")?;
            opened = Store::open(&path);
        }
        match opened {
            Ok(store) => Ok(slot.insert(store)),
            Err(Unfit::Newer(version)) => bail!(
                "{} has format {version}, from a newer release; run that release, or move the file away",
                path.display()
            ),
            Err(Unfit::Damaged(cause) | Unfit::Other(cause)) => {
                Err(anyhow!("cannot open {}: {cause}", path.display()))
            }
        }
    }
}

/// Time on the clock would grow with the load, when the cores leave this thread little.
fn thread_time() -> Duration {
    nix::time::ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Into::into).unwrap_or_default()
}
