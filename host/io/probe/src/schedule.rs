//! Repeats a check at its interval, and keeps its result.

use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures_lite::FutureExt;
use rustls::ClientConfig;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};
use windrose_model::CheckTiming;

use crate::admission::{Admission, Lateness, Queues};
use crate::attempt::{AttemptError, ProbeState, Reading};
use crate::{Health, Target, TrustStore, printable};

/// The pause before trying again when this machine has no socket to spare.
const LOCAL_BACKOFF: Duration = Duration::from_millis(100);

/// The latest state, with its time.
type Latest = Arc<Mutex<Option<(Health, Instant)>>>;

/// Starts probes.
pub struct Prober {
    runtime: Handle,
    limits: Arc<Limits>,
}

struct Limits {
    admission: Admission,
    /// A dead endpoint holds a socket for its whole timeout, and must not starve the live ones.
    /// So those that passed their last attempt have sockets of their own.
    passing_sockets: Semaphore,
    other_sockets: Semaphore,
}

/// A running probe. Dropping it stops it.
pub struct Probe {
    health: Latest,
    task: AbortHandle,
}

struct Task<F> {
    target: Target,
    timing: CheckTiming,
    tls: Option<Arc<ClientConfig>>,
    limits: Arc<Limits>,
    queues: Arc<Queues>,
    health: Latest,
    on_result: F,
}

impl Prober {
    /// Creates a prober on the current runtime. At most `sockets` attempts are under way at once.
    pub fn new(sockets: usize) -> Self {
        Self::on_runtime(Handle::current(), sockets)
    }

    /// Creates a prober whose probes run on another runtime.
    pub fn on_runtime(runtime: Handle, sockets: usize) -> Self {
        let limits = Limits {
            admission: Admission::new(),
            passing_sockets: Semaphore::new(sockets.div_ceil(2)),
            other_sockets: Semaphore::new(sockets.div_ceil(2)),
        };
        Self { runtime, limits: Arc::new(limits) }
    }

    /// Starts a probe. Its first attempt is at once, and decides alone unless there is an
    /// `inherited` state. `on_result` gets the new state after each attempt.
    pub fn start(
        &self,
        target: Target,
        timing: CheckTiming,
        trust: &TrustStore,
        inherited: Option<Health>,
        on_result: impl Fn(&Health) + Send + Sync + 'static,
    ) -> Probe {
        let health = Arc::new(Mutex::new(inherited.map(|health| (health, Instant::now()))));
        let task = Task {
            tls: target.method.tls.as_ref().and_then(|tls| trust.client_config(tls)),
            target,
            timing,
            limits: Arc::clone(&self.limits),
            queues: self.limits.admission.queues_for(timing.interval),
            health: Arc::clone(&health),
            on_result,
        };
        Probe { health, task: self.runtime.spawn(task.run()).abort_handle() }
    }

    pub fn lateness(&self) -> Lateness {
        self.limits.admission.lateness()
    }
}

impl Probe {
    /// Returns the latest state and its age, or none before the first result.
    pub fn health(&self) -> Option<(Health, Duration)> {
        let latest = self.health.lock().unwrap_or_else(PoisonError::into_inner).clone();
        latest.map(|(health, at)| (health, at.elapsed()))
    }
}

impl Drop for Probe {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl<F: Fn(&Health)> Task<F> {
    async fn run(self) {
        let CheckTiming { interval, jitter, rise, fall } = self.timing;
        let max_age = self.timing.max_result_age(&self.target.method);
        let mut memory = ProbeState::default();
        let mut due = Instant::now();
        let mut last_result_at = None::<Instant>;
        let mut has_passed = false;
        let mut is_changing = false;

        loop {
            self.queues.wait_for_turn(is_changing).await;
            // A delay for want of processor time is ours, so it does not age the last result.
            let delay = due.elapsed();
            if last_result_at.is_some() {
                self.limits.admission.record_delay(delay);
            }
            let expires = last_result_at.map(|at| at + max_age + delay);

            let result = self.attempt_or_expire(has_passed, &mut memory, expires).await;
            has_passed = result.is_ok();
            self.update(|health| match health {
                Some(health) => {
                    health.record(result, rise, fall);
                    is_changing = health.streak > 0;
                }
                None => *health = Some(Health::from_first_result(result)),
            });

            // All probes start together. A random first gap spreads them over the interval.
            let gap = if last_result_at.is_none() && !jitter.is_zero() {
                interval.mul_f64(fastrand::f64())
            } else {
                interval - jitter + jitter.mul_f64(2.0 * fastrand::f64())
            };
            last_result_at = Some(Instant::now());
            due = (due + gap).max(Instant::now());
            sleep_until(due).await;
        }
    }

    /// Makes an attempt. If that has not ended when the last result `expires`, the endpoint is down
    /// until it has.
    async fn attempt_or_expire(
        &self,
        has_passed: bool,
        memory: &mut ProbeState,
        expires: Option<Instant>,
    ) -> Result<Reading, String> {
        let mut attempt = pin!(self.attempt(has_passed, memory));
        if let Some(expires) = expires {
            if let Ok(result) = timeout_at(expires, &mut attempt).await {
                return result;
            }
            self.update(|health| health.iter_mut().for_each(Health::expire));
        }
        attempt.await
    }

    /// Waits for a socket for as long as it takes.
    async fn attempt(&self, has_passed: bool, memory: &mut ProbeState) -> Result<Reading, String> {
        let Limits { passing_sockets, other_sockets, .. } = &*self.limits;
        let _permit = if has_passed { passing_sockets } else { other_sockets }.acquire().await;
        loop {
            let attempt = AssertUnwindSafe(self.target.attempt(self.tls.as_ref(), memory));
            match attempt.catch_unwind().await {
                Ok(Ok(reading)) => return Ok(reading),
                Ok(Err(AttemptError::Endpoint(reason))) => return Err(printable(&reason)),
                Ok(Err(AttemptError::Local)) => sleep(LOCAL_BACKOFF).await,
                // The probe must go on, or the endpoint would keep its state for good.
                Err(_panic) => return Err("the check has panicked; please report this".into()),
            }
        }
    }

    fn update(&self, edit: impl FnOnce(&mut Option<Health>)) {
        let mut latest = self.health.lock().unwrap_or_else(PoisonError::into_inner);
        let mut health = latest.take().map(|(health, _)| health);
        edit(&mut health);
        *latest = health.clone().map(|health| (health, Instant::now()));
        drop(latest);

        if let Some(health) = &health {
            // The panic is logged, and the next result gets another try.
            let _ = std::panic::catch_unwind(AssertUnwindSafe(|| (self.on_result)(health)));
        }
    }
}

#[cfg(test)]
mod tests {
    use windrose_model::{Address, CheckMethod, Protocol};

    use super::*;

    #[tokio::test]
    async fn a_result_that_is_not_renewed_counts_as_down() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let interval = Duration::from_millis(200);
        let method = CheckMethod {
            port: address.port(),
            timeout: interval,
            protocol: Protocol::Tcp,
            tls: None,
        };
        let target = Target { address: Address::Ip(address.ip()), method: Arc::new(method) };
        let timing = CheckTiming { interval, jitter: Duration::ZERO, rise: 1, fall: 1000 };

        let (sender, mut states) = tokio::sync::mpsc::unbounded_channel();
        let prober = Prober::new(1);
        let _probe = prober.start(target, timing, &TrustStore::default(), None, move |health| {
            drop(sender.send(health.clone()));
        });
        assert!(states.recv().await.unwrap().up);

        let _held_by_dead_endpoints = prober.limits.other_sockets.acquire().await.unwrap();
        assert!(states.recv().await.unwrap().up);

        let only_socket = prober.limits.passing_sockets.acquire().await.unwrap();
        let expired = states.recv().await.unwrap();
        assert!(!expired.up);
        assert_eq!(expired.error.unwrap(), "no result for three intervals");

        drop(only_socket);
        assert!(states.recv().await.unwrap().up);
    }
}
