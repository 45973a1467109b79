//! Upstream health, the choice of upstream, and hedged retries.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, timeout, timeout_at};
use tracing::{info, warn};
use windrose_cache::{Entry, Key};
use windrose_dns::{Message, Rcode};

use crate::counters::Counters;
use crate::exchange::query_server;
use crate::path_option::PathOption;

/// The time limit of a whole lookup. Stub resolvers give up after five seconds.
pub(crate) const LOOKUP_TIMEOUT: Duration = Duration::from_secs(4);
/// The next attempt starts after this many of an upstream's smoothed RTTs, within the bounds below.
/// A resolver that has to recurse takes far longer than its usual RTT.
const HEDGE_DELAY_RTTS: u32 = 4;
const MIN_HEDGE_DELAY: Duration = Duration::from_millis(400);
const MAX_HEDGE_DELAY: Duration = Duration::from_secs(1);
/// An upstream that has had no query for this long gets a copy of one, to keep its state current.
const PROBE_INTERVAL: Duration = Duration::from_secs(5);
/// With fewer upstreams than this, a lookup tries some again, since a datagram may be lost.
const MIN_ATTEMPTS: usize = 3;
/// An upstream is down after this many consecutive failures.
const FAILURES_TO_DOWN: u32 = 3;

// The indices of `UpstreamState::queries`.
const ANSWERED: usize = 0;
const UNANSWERED: usize = 1;

pub(crate) struct Upstream {
    pub(crate) address: SocketAddr,
    state: Mutex<UpstreamState>,
}

/// The health and the statistics of an upstream resolver.
#[derive(Clone, Default)]
pub struct UpstreamState {
    /// The smoothed RTT.
    pub rtt: Option<Duration>,
    /// The number of queries that it answered, and the number that it did not.
    pub queries: [u64; 2],
    pub last_error: Option<String>,
    consecutive_failures: u32,
    last_queried: Option<Instant>,
    last_answered: Option<Instant>,
}

impl UpstreamState {
    /// Returns whether the upstream is answering.
    pub fn is_up(&self) -> bool {
        self.consecutive_failures < FAILURES_TO_DOWN
    }

    fn hedge_delay(&self) -> Duration {
        self.rtt.map_or(MAX_HEDGE_DELAY, |rtt| {
            (HEDGE_DELAY_RTTS * rtt).clamp(MIN_HEDGE_DELAY, MAX_HEDGE_DELAY)
        })
    }

    fn is_due_for_probe(&self) -> bool {
        self.last_queried.is_none_or(|time| time.elapsed() > PROBE_INTERVAL)
    }
}

impl Upstream {
    pub(crate) fn new(address: SocketAddr) -> Arc<Self> {
        Arc::new(Self { address, state: Mutex::default() })
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, UpstreamState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn record_success(&self, started: Instant) {
        let mut state = self.state();
        if !state.is_up() {
            info!(upstream = %self.address, "upstream is up");
        }

        let rtt = started.elapsed();
        state.queries[ANSWERED] += 1;
        state.rtt = Some(state.rtt.map_or(rtt, |smoothed| (3 * smoothed + rtt) / 4));
        state.consecutive_failures = 0;
        state.last_answered = Some(Instant::now());
    }

    fn record_failure(&self, started: Instant, error: String) {
        let mut state = self.state();
        state.queries[UNANSWERED] += 1;
        // If it has answered other queries meanwhile, the fault lies with the name.
        if state.last_answered > Some(started) {
            return;
        }

        state.consecutive_failures += 1;
        if state.consecutive_failures == FAILURES_TO_DOWN {
            warn!(upstream = %self.address, %error, "upstream is down");
        }
        state.last_error = Some(error);
    }
}

/// The state that all attempts of one lookup share.
pub(crate) struct Lookup {
    pub(crate) key: Key,
    pub(crate) path: PathOption,
    pub(crate) counters: Arc<Counters>,
    pub(crate) sockets: Arc<Semaphore>,
}

/// The upstream of an attempt, and its reply if there was one.
type AttemptResult = (SocketAddr, Option<Message>);

impl Lookup {
    /// Queries the upstreams, best first, and returns the first reply that `accept` converts.
    pub(crate) async fn run(
        self: Arc<Self>,
        mut upstreams: Vec<Arc<Upstream>>,
        accept: impl Fn(&Message) -> Option<Entry>,
    ) -> Option<Entry> {
        upstreams.sort_by_cached_key(|upstream| {
            let state = upstream.state();
            let failures = state.consecutive_failures.min(FAILURES_TO_DOWN);
            (failures, state.rtt.unwrap_or(MIN_HEDGE_DELAY))
        });
        let mut remaining: VecDeque<_> =
            upstreams.iter().cycle().take(upstreams.len().max(MIN_ATTEMPTS)).collect();

        let deadline = Instant::now() + LOOKUP_TIMEOUT;
        let (sender, mut results) = mpsc::unbounded_channel();
        let mut running = 0;
        if let Some(upstream) = self.upstream_to_probe(&upstreams) {
            running += usize::from(self.start_attempt(upstream, &sender));
        }

        loop {
            let mut wait_until = deadline;
            if let Some(upstream) = remaining.pop_front() {
                running += usize::from(self.start_attempt(upstream, &sender));
                wait_until = deadline.min(Instant::now() + upstream.state().hedge_delay());
            }
            if running == 0 {
                return None;
            }

            match timeout_at(wait_until, results.recv()).await {
                Ok(Some((address, reply))) => {
                    running -= 1;
                    remaining.retain(|upstream| upstream.address != address);
                    if let Some(entry) = reply.as_ref().and_then(&accept) {
                        return Some(entry);
                    }
                }
                _ if wait_until == deadline => return None,
                _ => {}
            }
        }
    }

    /// Returns an upstream other than the best that should get a copy of the query.
    fn upstream_to_probe<'a>(&self, upstreams: &'a [Arc<Upstream>]) -> Option<&'a Arc<Upstream>> {
        if self.path.is_prefetch {
            return None;
        }

        upstreams
            .iter()
            .skip(1)
            .filter(|upstream| upstream.state().is_due_for_probe())
            .min_by_key(|upstream| upstream.state().last_queried)
    }

    /// Starts an attempt if a socket is available, and returns whether it did.
    ///
    /// An attempt continues after another has won, so that its upstream is measured.
    fn start_attempt(
        self: &Arc<Self>,
        upstream: &Arc<Upstream>,
        results: &mpsc::UnboundedSender<AttemptResult>,
    ) -> bool {
        let Ok(permit) = Arc::clone(&self.sockets).try_acquire_owned() else { return false };
        let started = Instant::now();
        upstream.state().last_queried = Some(started);

        let lookup = Arc::clone(self);
        let upstream = Arc::clone(upstream);
        let results = results.clone();
        tokio::spawn(async move {
            let reply = lookup.attempt(&upstream, started).await;
            drop(results.send((upstream.address, reply)));
            drop(permit);
        });
        true
    }

    /// Queries one upstream, and updates its state.
    async fn attempt(&self, upstream: &Upstream, started: Instant) -> Option<Message> {
        let query = query_server(upstream.address, &self.key, &self.path, &self.counters);
        let mut query = std::pin::pin!(timeout(LOOKUP_TIMEOUT, query));

        // Silence is recorded before the full timeout, so that other lookups learn of it early.
        let (result, is_late) = match timeout(MAX_HEDGE_DELAY, &mut query).await {
            Ok(result) => (result, false),
            Err(_) => {
                upstream.record_failure(started, format!("no reply within {MAX_HEDGE_DELAY:?}"));
                (query.await, true)
            }
        };

        match result.ok()? {
            Ok(reply) => {
                if reply.rcode() == Rcode::Refused as u16 {
                    upstream.record_failure(started, "it replied with REFUSED".into());
                } else {
                    upstream.record_success(started);
                }
                Some(reply)
            }
            Err(error) => {
                if !is_late {
                    upstream.record_failure(started, error.to_string());
                }
                None
            }
        }
    }
}
