//! Which upstream is asked, and when the next one is.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, timeout, timeout_at};
use windrose_cache::{Entry, Key};
use windrose_dns::{Message, Rcode};

use crate::Tallies;
use crate::exchange::ask;
use crate::trail::Trail;

/// For a whole look-up. Stub resolvers give up after five seconds.
pub(crate) const PATIENCE: Duration = Duration::from_secs(4);
/// The next attempt starts after four of an upstream's usual round trips, within these bounds. A resolver
/// that has to recurse takes far longer than it usually does.
const HEDGE: [Duration; 2] = [Duration::from_millis(400), Duration::from_secs(1)];
/// An upstream that has not been asked for this long gets a copy of a query, so that its state is known.
const REVISIT: Duration = Duration::from_secs(5);
const ATTEMPTS: usize = 3;
const FAILURES: u32 = 3;

pub(crate) struct Upstream {
    pub(crate) address: SocketAddr,
    state: Mutex<UpstreamState>,
}

#[derive(Clone, Default)]
pub struct UpstreamState {
    /// Smoothed.
    pub round_trip: Option<Duration>,
    /// Those that were answered, and those that were not.
    pub queries: [u64; 2],
    pub last_error: Option<String>,
    /// Since its last answer.
    failures: u32,
    asked: Option<Instant>,
    answered: Option<Instant>,
}

impl UpstreamState {
    pub fn is_up(&self) -> bool {
        self.failures < FAILURES
    }
}

impl Upstream {
    pub(crate) fn new(address: SocketAddr) -> Arc<Self> {
        Arc::new(Self { address, state: Mutex::default() })
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, UpstreamState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn note(&self, started: Instant, result: Result<(), String>) {
        let mut state = self.state();
        let was_up = state.is_up();
        state.queries[usize::from(result.is_err())] += 1;
        match result {
            Ok(()) => {
                let time = started.elapsed();
                state.round_trip = Some(state.round_trip.map_or(time, |it| (3 * it + time) / 4));
                (state.failures, state.answered) = (0, Some(Instant::now()));
            }
            // While it answers others, the fault lies with the name.
            Err(_) if state.answered > Some(started) => {}
            Err(cause) => (state.failures, state.last_error) = (state.failures + 1, Some(cause)),
        }
        match (was_up, state.is_up()) {
            (true, false) => tracing::warn!(
                "upstream {} is down: {}",
                self.address,
                state.last_error.as_deref().unwrap_or_default()
            ),
            (false, true) => tracing::info!("upstream {} is up", self.address),
            _ => {}
        }
    }
}

/// What all attempts of one look-up share.
pub(crate) struct Lookup {
    pub(crate) key: Key,
    pub(crate) trail: Trail,
    pub(crate) counts: Arc<Tallies>,
    pub(crate) sockets: Arc<Semaphore>,
}

impl Lookup {
    /// Returns the first reply that `accept` makes an entry of.
    pub(crate) async fn run(
        self: Arc<Self>,
        mut upstreams: Vec<Arc<Upstream>>,
        accept: impl Fn(&Message) -> Option<Entry>,
    ) -> Option<Entry> {
        upstreams.sort_by_cached_key(|it| {
            let state = it.state();
            (state.failures.min(FAILURES), state.round_trip.unwrap_or(HEDGE[0]))
        });
        let (deadline, (sender, mut results)) =
            (Instant::now() + PATIENCE, mpsc::unbounded_channel());
        // Each upstream is asked once, and those that have not replied then again, as a datagram may be lost.
        let mut turns: Vec<_> =
            upstreams.iter().cycle().take(upstreams.len().max(ATTEMPTS)).collect();
        turns.reverse();
        let is_due = |it: &&Arc<Upstream>| it.state().asked.is_none_or(|it| it.elapsed() > REVISIT);
        let copy = upstreams
            .iter()
            .skip(1)
            .filter(is_due)
            .min_by_key(|it| it.state().asked)
            .filter(|_| !self.trail.is_predicted);
        let mut under_way = copy.map_or(0, |it| self.start(it, &sender));
        loop {
            let mut until = deadline;
            if let Some(upstream) = turns.pop() {
                under_way += self.start(upstream, &sender);
                let hedge = upstream
                    .state()
                    .round_trip
                    .map_or(HEDGE[1], |it| (4 * it).clamp(HEDGE[0], HEDGE[1]));
                until = deadline.min(Instant::now() + hedge);
            }
            if under_way == 0 {
                return None;
            }
            match timeout_at(until, results.recv()).await {
                Ok(Some((address, reply))) => {
                    under_way -= 1;
                    turns.retain(|it| it.address != address);
                    if let Some(entry) = reply.as_ref().and_then(&accept) {
                        return Some(entry);
                    }
                }
                _ if until == deadline => return None,
                _ => {}
            }
        }
    }

    /// An attempt goes on after another has won, so that its upstream is measured. Returns how many it has started.
    fn start(
        self: &Arc<Self>,
        upstream: &Arc<Upstream>,
        results: &mpsc::UnboundedSender<(SocketAddr, Option<Message>)>,
    ) -> usize {
        let Ok(socket) = Arc::clone(&self.sockets).try_acquire_owned() else { return 0 };
        let (lookup, upstream, results, started) =
            (Arc::clone(self), Arc::clone(upstream), results.clone(), Instant::now());
        upstream.state().asked = Some(started);
        tokio::spawn(async move {
            let mut asking = std::pin::pin!(timeout(
                PATIENCE,
                ask(upstream.address, &lookup.key, &lookup.trail, &lookup.counts)
            ));
            // Others need not wait for the whole time-out to learn that it has gone quiet.
            let (reply, is_late) = match timeout(HEDGE[1], &mut asking).await {
                Ok(reply) => (reply, false),
                Err(_) => {
                    upstream.note(started, Err(format!("no reply within {:?}", HEDGE[1])));
                    (asking.await, true)
                }
            };
            match &reply {
                Ok(Ok(it)) if it.rcode() == Rcode::Refused as u16 => {
                    upstream.note(started, Err("it refuses".into()))
                }
                Ok(Ok(_)) => upstream.note(started, Ok(())),
                Ok(Err(error)) if !is_late => upstream.note(started, Err(error.to_string())),
                _ => {}
            }
            drop((socket, results.send((upstream.address, reply.ok().and_then(Result::ok)))));
        });
        1
    }
}
