//! The handle of the history, and the task that writes it.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, bail};
use nix::time::ClockId;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::Instant;
use windrose_events::{EventLog, MAX_PENDING_EVENTS};
use windrose_history::{Batch, DATABASE_FILE, OpenError, Store};
use windrose_publisher::{Deployment, Publisher};
use windrose_state::StateDir;
use windrose_state::clock::unix_ms;
use windrose_supervisor::{Heartbeat, blocking};

use crate::clock_watch::ClockWatch;
use crate::collect::Collector;

/// The seconds between two writes are the first of these that keeps writing under one part in
/// [`TIME_SHARE`] of the time. Each divides a minute, so that no count falls into the wrong one. A
/// crash loses what came since the last write.
const INTERVALS: [u64; 8] = [1, 2, 5, 10, 15, 20, 30, 60];
const TIME_SHARE: u32 = 100;
const PRUNE_INTERVAL: Duration = Duration::from_secs(60);
/// Reading on loopback needs no token, and must not take every processor.
const MAX_READERS: usize = 2;

/// Owns the history's database.
pub struct Recorder {
    pub(crate) path: PathBuf,
    pub(crate) publisher: Arc<Publisher>,
    /// The name that this server's rows are shipped under, if they are.
    pub(crate) node: Option<String>,
    /// When the counters were last read for a write, in seconds since 1970.
    pub(crate) written_until: AtomicU64,
    pub(crate) readers: Arc<Semaphore>,
    state_dir: Arc<StateDir>,
    events: Arc<EventLog>,
    /// Held for as long as the disk takes.
    writer: Mutex<Writer>,
    error: Mutex<Option<String>>,
    interval_seconds: AtomicU64,
    clock_watch: Mutex<ClockWatch>,
    /// When the server started, also in seconds since 1970.
    started: (Instant, u64),
}

#[derive(Default)]
struct Writer {
    /// It is opened when it is first needed, and again after a failure to open it.
    store: Option<Store>,
    collector: Collector,
    unwritten: Batch,
    /// When pruning last ran, and whether it left more to do.
    pruned: Option<(Instant, bool)>,
}

impl Recorder {
    pub fn new(
        state_dir: &Arc<StateDir>,
        publisher: &Arc<Publisher>,
        events: &Arc<EventLog>,
        node: Option<&str>,
    ) -> Arc<Self> {
        Arc::new(Self {
            path: state_dir.path().join(DATABASE_FILE),
            state_dir: Arc::clone(state_dir),
            publisher: Arc::clone(publisher),
            node: node.map(Into::into),
            written_until: AtomicU64::new(0),
            readers: Arc::new(Semaphore::new(MAX_READERS)),
            events: Arc::clone(events),
            writer: Mutex::default(),
            error: Mutex::default(),
            interval_seconds: AtomicU64::new(INTERVALS[0]),
            clock_watch: Mutex::default(),
            started: (Instant::now(), unix_ms() / 1000),
        })
    }

    /// Says why the last write has failed, if it has.
    pub fn error(&self) -> Option<String> {
        self.error.lock().clone()
    }

    /// Describes the wall clock's last jump, if it is recent.
    pub fn clock_jump(&self) -> Option<String> {
        self.clock_watch.lock().recent_jump(Instant::now())
    }

    /// Returns the time between two writes.
    pub fn interval(&self) -> Duration {
        Duration::from_secs(self.interval_seconds.load(Relaxed))
    }

    /// Runs `work` on the database. It blocks.
    pub fn with_store<T>(&self, work: impl FnOnce(&mut Store) -> Result<T>) -> Result<T> {
        work(open(&self.state_dir, &mut self.writer.lock().store)?)
    }

    /// Writes at intervals.
    pub async fn run(self: Arc<Self>, heartbeat: Heartbeat) {
        let mut mean_cost = Duration::ZERO;
        loop {
            self.clock_watch.lock().observe(Instant::now(), unix_ms());
            let interval_ms = self.interval().as_millis() as u64;
            heartbeat.sleep(Duration::from_millis(interval_ms - unix_ms() % interval_ms)).await;

            // With a moving average, one slow write does not make the history lag.
            mean_cost = (3 * mean_cost + self.flush().await) / 4;
            let is_affordable =
                |seconds: &u64| TIME_SHARE * mean_cost <= Duration::from_secs(*seconds);
            let interval = INTERVALS.into_iter().find(is_affordable);
            self.interval_seconds
                .store(interval.unwrap_or(INTERVALS[INTERVALS.len() - 1]), Relaxed);
        }
    }

    /// Writes what has happened so far, and returns the processor time that it has taken.
    pub async fn flush(self: &Arc<Self>) -> Duration {
        let Ok(deployment) = self.publisher.deployment() else { return Duration::ZERO };
        let recorder = Arc::clone(self);
        blocking(move || {
            let started = thread_cpu_time();
            recorder.set_error(recorder.write(&deployment).err());
            thread_cpu_time().saturating_sub(started)
        })
        .await
    }

    fn write(&self, deployment: &Deployment) -> Result<()> {
        let settings = deployment.settings().history;
        let Writer { store, collector, unwritten, pruned } = &mut *self.writer.lock();
        let now_ms = unix_ms();

        // A write at the turn of a minute has the counts of the minute that has ended.
        let time = now_ms.saturating_sub(500) / 1000;
        let batch = collector.collect(deployment, &self.publisher, &self.events, time);
        if !settings.enabled {
            return Ok(());
        }
        unwritten.merge(batch);
        self.events.count_dropped(unwritten.events.len().saturating_sub(MAX_PENDING_EVENTS));
        unwritten.events.truncate(MAX_PENDING_EVENTS);

        // Pruning comes first, because it may make room.
        let store = open(&self.state_dir, store)?;
        if pruned.is_none_or(|(at, has_more)| has_more || at.elapsed() > PRUNE_INTERVAL) {
            // The clock may have jumped since the start, and a new file knows no earlier time.
            let (started, started_seconds) = self.started;
            if pruned.is_none() {
                let _ = store.time_for_pruning(started_seconds, Duration::ZERO);
            }
            let elapsed = pruned.map_or(started, |(at, _)| at).elapsed();
            let has_more = store
                .time_for_pruning(now_ms / 1000, elapsed)
                .and_then(|now| store.prune(settings.retention, now));
            *pruned = Some((Instant::now(), has_more.unwrap_or(false)));
        }
        if *unwritten != Batch::default() {
            store.record(unwritten, self.node.as_deref())?;
            *unwritten = Batch::default();
        }
        self.written_until.store(now_ms / 1000, Relaxed);
        Ok(())
    }

    fn set_error(&self, error: Option<anyhow::Error>) {
        let error = error.map(|error| format!("the history is not being written: {error:#}"));
        let mut known = self.error.lock();
        match (&*known, &error) {
            (None, Some(error)) => tracing::error!("{error}"),
            (Some(_), None) => tracing::info!("the history is written again"),
            _ => {}
        }
        *known = error;
    }
}

fn open<'a>(state_dir: &StateDir, slot: &'a mut Option<Store>) -> Result<&'a mut Store> {
    if let Some(store) = slot {
        return Ok(store);
    }

    let path = &state_dir.path().join(DATABASE_FILE);
    let mut opened = Store::open(path);
    if let Err(OpenError::Corrupt(cause)) = &opened {
        state_dir.set_aside(DATABASE_FILE, "counts and events", &cause.to_string())?;
        opened = Store::open(path);
    }
    let path = path.display();
    match opened {
        Ok(store) => Ok(slot.insert(store)),
        Err(OpenError::Newer(version)) => {
            bail!(
                "{path} has format {version}, from a newer release; run that release, or move the file away"
            )
        }
        Err(OpenError::Corrupt(cause) | OpenError::Other(cause)) => {
            bail!("cannot open {path}: {cause}")
        }
    }
}

/// Time on the clock would grow with the load, when the workers leave this thread little.
fn thread_cpu_time() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Into::into).unwrap_or_default()
}
