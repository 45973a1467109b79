//! Upstream health, the choice of upstream, and hedged retries.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, timeout, timeout_at};
use tracing::{info, warn};
use windrose_cache::{Entry, Key};
use windrose_dns::{Message, Rcode};

use crate::counters::Counters;
use crate::edns_fallback::{EdnsSupport, Features};
use crate::exchange::{is_answer, query_server};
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
    edns_support: EdnsSupport,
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

/// What an attempt tells its lookup.
enum Progress {
    /// The upstream has refused a query, and is being asked with fewer EDNS features.
    Retrying(SocketAddr),
    /// The attempt has ended, with its last reply if there was one.
    Ended(SocketAddr, Option<UpstreamReply>),
}

/// A reply, and the features of the query that it is for.
struct UpstreamReply {
    message: Message,
    features: Features,
}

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
        // Each attempt has the number of earlier ones at its upstream.
        let attempts =
            (0..).flat_map(|round| upstreams.iter().map(move |upstream| (upstream, round)));
        let attempt_count =
            if upstreams.is_empty() { 0 } else { upstreams.len().max(MIN_ATTEMPTS) };
        let mut remaining: VecDeque<_> = attempts.take(attempt_count).collect();

        let deadline = Instant::now() + LOOKUP_TIMEOUT;
        let (sender, mut progress) = mpsc::unbounded_channel();
        let mut running = 0;
        if let Some(upstream) = self.upstream_to_probe(&upstreams) {
            running += usize::from(self.start_attempt(upstream, 0, &sender));
        }

        let mut next_start = Instant::now();
        loop {
            if next_start <= Instant::now() {
                next_start = deadline;
                if let Some((upstream, round)) = remaining.pop_front() {
                    running += usize::from(self.start_attempt(upstream, round, &sender));
                    next_start = deadline.min(Instant::now() + upstream.state().hedge_delay());
                }
            }
            if running == 0 {
                return None;
            }

            match timeout_at(next_start, progress.recv()).await {
                Ok(Some(Progress::Retrying(address)))
                    if remaining.front().is_some_and(|(next, _)| next.address != address) =>
                {
                    next_start = Instant::now();
                }
                Ok(Some(Progress::Ended(address, reply))) => {
                    running -= 1;
                    remaining.retain(|(upstream, _)| upstream.address != address);
                    if let Some(entry) = reply.and_then(|reply| self.to_entry(&reply, &accept)) {
                        return Some(entry);
                    }
                    next_start = Instant::now();
                }
                Err(_) if next_start == deadline => return None,
                _ => {}
            }
        }
    }

    fn to_entry(
        &self,
        reply: &UpstreamReply,
        accept: impl Fn(&Message) -> Option<Entry>,
    ) -> Option<Entry> {
        let mut entry = accept(&reply.message)?;
        if !reply.features.ecs {
            // The upstream may have another answer for a prefix that it does not refuse.
            entry.key.variant = self.key.variant.with_source_as_scope();
        }
        Some(entry)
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
        round: usize,
        progress: &mpsc::UnboundedSender<Progress>,
    ) -> bool {
        let Ok(permit) = Arc::clone(&self.sockets).try_acquire_owned() else { return false };
        let started = Instant::now();
        upstream.state().last_queried = Some(started);

        let lookup = Arc::clone(self);
        let upstream = Arc::clone(upstream);
        let progress = progress.clone();
        tokio::spawn(async move {
            let reply = lookup.attempt(&upstream, round, started, &progress).await;
            drop(progress.send(Progress::Ended(upstream.address, reply)));
            drop(permit);
        });
        true
    }

    /// Queries one upstream, and updates its state.
    async fn attempt(
        &self,
        upstream: &Upstream,
        round: usize,
        started: Instant,
        progress: &mpsc::UnboundedSender<Progress>,
    ) -> Option<UpstreamReply> {
        let query = self.query_with_fallback(upstream, round, progress);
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
                if reply.message.rcode() == Rcode::Refused as u16 {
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

    /// Queries an upstream, and again with fewer EDNS features for as long as it refuses. `round` is
    /// the number of this lookup's queries that it has not answered.
    async fn query_with_fallback(
        &self,
        upstream: &Upstream,
        round: usize,
        progress: &mpsc::UnboundedSender<Progress>,
    ) -> io::Result<UpstreamReply> {
        let Self { key, path, counters, .. } = self;
        let support = upstream.state().edns_support;
        let first = support.first(key, round);

        let mut features = first;
        loop {
            let message = query_server(upstream.address, key, path, features, counters).await?;
            if is_answer(&message) {
                let learnt = &mut upstream.state().edns_support;
                learnt.record_silence(support.first(key, 0), first);
                learnt.record_refusal(first, features);
                learnt.record_answer(features);
            }

            let Some(next) = support.next(key, [first, features], &message) else {
                return Ok(UpstreamReply { message, features });
            };
            if features == first {
                drop(progress.send(Progress::Retrying(upstream.address)));
            }
            features = next;
        }
    }
}

#[cfg(test)]
mod tests;
