//! The state of the forwarder's thread, and its event loop.

mod in_flight;
mod intake;

use std::collections::HashMap;
use std::hash::RandomState;
use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use nix::time::ClockId;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;
use tokio::time::{Interval, MissedTickBehavior, interval};
use windrose_cache::{
    CacheCounters, CacheFrontend, CacheWriter, Entry, Hit, HitQueue, Key, PendingQuery, Prefetcher,
};
use windrose_model::Forward;

use crate::listeners::{ForwardListeners, Purpose};
use crate::replies::Replier;
use crate::upstreams::{Upstream, UpstreamState};

/// The tick while there is prefetching to do. The thread polls for hits, because waking it for each
/// would cost a worker a system call.
const PREFETCH_TICK: Duration = Duration::from_millis(5);
const IDLE_TICK: Duration = Duration::from_secs(1);
/// The most hits that may wait for the prefetcher. They are processed as a batch, so that pairs of
/// consecutive queries survive an overload.
const MAX_QUEUED_HITS: usize = 128;
/// Learning from hits may use one part in this many of a CPU.
const LEARNING_CPU_DIVISOR: u32 = 25;
/// Learning may run this far ahead of its CPU share.
const LEARNING_BURST: Duration = Duration::from_millis(250);
const MAX_QUEUED_EVENTS: usize = 256;

/// A function that another thread wants to run on the forwarder's.
pub(crate) type Command = Box<dyn FnOnce(&mut ForwarderState) + Send>;

/// A message from one of the thread's tasks.
pub(crate) enum Event {
    /// A listener has received a query.
    Datagram(Purpose, PendingQuery),
    /// A lookup has passed the client response timeout, and is still running.
    LookupSlow(Key),
    /// A lookup has ended, with an entry if it succeeded.
    LookupDone(Key, Option<Box<Entry>>),
}

/// The state that the forwarder's thread owns.
pub struct ForwarderState {
    pub cache_writer: CacheWriter,
    pub prefetcher: Prefetcher,
    settings: Forward,
    /// This is `None` until the forwarder has been configured.
    frontend: Option<Arc<CacheFrontend>>,
    upstreams: HashMap<SocketAddr, Arc<Upstream>>,
    in_flight: HashMap<Key, InFlight>,
    /// The number of clients that wait for the lookups in flight.
    waiting_clients: usize,
    /// The number of lookups in flight that are prefetches.
    prefetches: usize,
    /// A permit for each upstream socket that may be open.
    sockets: Arc<Semaphore>,
    max_sockets: usize,
    hits: Arc<HitQueue>,
    /// The time at which the learning done so far will be within its CPU share.
    learning_within_share_at: Duration,
    listener_tasks: JoinSet<std::io::Result<()>>,
    events: mpsc::Sender<Event>,
    replier: Replier,
    /// The keyed hash that derives this server's hop ids.
    hop_hasher: RandomState,
}

/// A lookup that is in flight.
struct InFlight {
    waiters: Vec<PendingQuery>,
    /// Whether it started as a prefetch, and no client has joined it.
    is_prefetch: bool,
}

impl ForwarderState {
    pub(crate) fn new(
        settings: &Forward,
        replier: Replier,
        cache_counters: Arc<CacheCounters>,
        max_sockets: usize,
    ) -> (Self, mpsc::Receiver<Event>) {
        let (events, event_receiver) = mpsc::channel(MAX_QUEUED_EVENTS);

        let state = Self {
            cache_writer: CacheWriter::new(settings.cache.bytes, cache_counters),
            prefetcher: Prefetcher::new(settings.cache),
            settings: settings.clone(),
            frontend: None,
            upstreams: HashMap::new(),
            in_flight: HashMap::new(),
            waiting_clients: 0,
            prefetches: 0,
            sockets: Arc::new(Semaphore::new(max_sockets)),
            max_sockets,
            hits: Arc::new(HitQueue::new(MAX_QUEUED_HITS)),
            learning_within_share_at: Duration::ZERO,
            listener_tasks: JoinSet::new(),
            events,
            replier,
            hop_hasher: RandomState::new(),
        };
        (state, event_receiver)
    }

    /// Runs until the sender of `commands` is dropped.
    pub(crate) async fn run(
        mut self,
        mut commands: mpsc::UnboundedReceiver<Command>,
        mut misses: mpsc::Receiver<PendingQuery>,
        mut events: mpsc::Receiver<Event>,
    ) {
        let mut prefetch_ticks = ticker(PREFETCH_TICK);
        let mut idle_ticks = ticker(IDLE_TICK);

        loop {
            let may_prefetch = self.settings.cache.predict || self.prefetcher.next_due().is_some();
            let ticks = if may_prefetch { &mut prefetch_ticks } else { &mut idle_ticks };

            tokio::select! {
                command = commands.recv() => match command {
                    Some(command) => self.catch_panic(command),
                    None => return,
                },
                Some(miss) = misses.recv() => self.catch_panic(|state| state.handle_miss(miss)),
                Some(event) = events.recv() => self.catch_panic(|state| state.handle_event(event)),
                _ = ticks.tick() => self.catch_panic(|state| state.prefetch(misses.is_empty())),
            }
        }
    }

    /// Contains a panic, so that a packet which triggers a bug costs one reply and not the thread.
    fn catch_panic(&mut self, function: impl FnOnce(&mut Self)) {
        drop(catch_unwind(AssertUnwindSafe(|| function(self))));
    }

    fn handle_event(&mut self, event: Event) {
        match event {
            Event::Datagram(Purpose::Hints, pending) => self.handle_hint(&pending),
            Event::Datagram(Purpose::Interception, pending) => self.handle_intercepted(pending),
            Event::LookupSlow(key) => self.serve_stale(&key),
            Event::LookupDone(key, entry) => self.finish_lookup(&key, entry.map(Arc::from)),
        }
    }

    pub(crate) fn configure(
        &mut self,
        settings: Forward,
        listeners: ForwardListeners,
        forward: Box<dyn Fn(PendingQuery) + Send + Sync>,
    ) -> Arc<CacheFrontend> {
        let old = std::mem::replace(&mut self.settings, settings);
        let Forward { routes, allow, cache: caching, .. } = &self.settings;

        // An answer must not outlive the upstreams or the TTL limits that it was cached under.
        let is_resized = old.cache.bytes != caching.bytes;
        let has_new_ttl_limits = old.cache.max_ttl != caching.max_ttl
            || old.cache.max_negative_ttl != caching.max_negative_ttl;
        if is_resized || has_new_ttl_limits || old.routes != *routes {
            self.cache_writer.flush(|_| true);
        }
        if is_resized {
            self.cache_writer =
                CacheWriter::new(caching.bytes, Arc::clone(&self.cache_writer.cache.counters));
        }
        self.prefetcher.configure(*caching);

        self.upstreams = routes
            .iter()
            .flat_map(|(_, addresses)| addresses)
            .map(|&address| {
                let existing = self.upstreams.get(&address).cloned();
                (address, existing.unwrap_or_else(|| Upstream::new(address)))
            })
            .collect();
        self.listener_tasks = listeners.spawn(&self.events, Event::Datagram);

        let frontend = Arc::new(CacheFrontend {
            cache: Arc::clone(&self.cache_writer.cache),
            allow: allow.clone(),
            domains: routes.iter().map(|(domain, _)| domain.clone()).collect(),
            hits: caching.predict.then(|| Arc::clone(&self.hits)),
            forward,
        });
        self.frontend = Some(Arc::clone(&frontend));
        frontend
    }

    /// Returns the state of each upstream, in address order.
    pub fn upstreams(&self) -> Vec<(SocketAddr, UpstreamState)> {
        let mut states: Vec<_> = self
            .upstreams
            .values()
            .map(|upstream| (upstream.address, upstream.state().clone()))
            .collect();

        states.sort_by_key(|&(address, _)| address);
        states
    }

    /// Returns whether any client is still waiting for an answer.
    pub fn is_busy(&self) -> bool {
        self.waiting_clients > 0
    }

    fn now(&self) -> u64 {
        self.replier.shared.now_ms()
    }

    /// Passes the workers' queued hits to the prefetcher, unless that has used up its CPU share.
    fn learn_from_hits(&mut self) {
        let now = Duration::from_millis(self.now());
        if self.hits.is_empty() || self.learning_within_share_at > now + LEARNING_BURST {
            return;
        }

        let cpu_before = thread_cpu_time();
        let hits = std::iter::from_fn(|| self.hits.pop()).take(MAX_QUEUED_HITS);
        for Hit { client, entry, time } in hits {
            self.prefetcher.record_query(
                client,
                &entry.key,
                Some(&entry),
                &self.cache_writer.cache,
                time,
            );
        }

        let cpu_spent = thread_cpu_time().saturating_sub(cpu_before);
        self.learning_within_share_at =
            self.learning_within_share_at.max(now) + cpu_spent * LEARNING_CPU_DIVISOR;
    }
}

fn ticker(period: Duration) -> Interval {
    let mut ticks = interval(period);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    ticks
}

fn thread_cpu_time() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Duration::from).unwrap_or_default()
}
