//! Repeats attempts, and keeps what they say.

use std::pin::pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use rustls::ClientConfig;
use tokio::sync::Semaphore;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};
use windrose_model::CheckTiming;

use crate::attempt::{Failure, Memory, Reading};
use crate::{Health, Target, Trust, printable};

/// Before trying again for a socket.
const LOCAL_PAUSE: Duration = Duration::from_millis(100);

/// A result, with when it came.
type Latest = Arc<Mutex<Option<(Health, Instant)>>>;

/// Starts probes on the current tokio runtime.
pub struct Prober {
    /// For endpoints that failed their last attempt or have had none, and for those that passed.
    /// Dead endpoints hold a socket for their whole time-out, and must not starve the living.
    sockets: Arc<[Semaphore; 2]>,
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
    sockets: Arc<[Semaphore; 2]>,
    health: Latest,
    changed: F,
}

impl Prober {
    /// At most `sockets` attempts are under way at once.
    pub fn new(sockets: usize) -> Self {
        Self { sockets: Arc::new([(); 2].map(|()| Semaphore::new(sockets.div_ceil(2)))) }
    }

    /// The first attempt starts at once. It decides alone unless there is an `inherited` state.
    /// `changed` is called after each result, with the new state.
    pub fn start(
        &self,
        target: Target,
        timing: CheckTiming,
        trust: &Trust,
        inherited: Option<Health>,
        changed: impl Fn(&Health) + Send + Sync + 'static,
    ) -> Probe {
        let tls = target.method.tls.as_ref().and_then(|tls| trust.config(tls));
        let (sockets, health) = (
            Arc::clone(&self.sockets),
            Arc::new(Mutex::new(inherited.map(|it| (it, Instant::now())))),
        );
        let task = Task { target, timing, tls, sockets, health: Arc::clone(&health), changed };
        Probe { health, task: tokio::spawn(task.run()).abort_handle() }
    }
}

impl Probe {
    /// With its age. None until the first result.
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
        let shelf_life = self.timing.max_result_age(&self.target.method);
        let (mut due, mut stale_at) = (Instant::now(), None);
        let (mut passed, mut memory) = (false, Memory::default());
        loop {
            let mut attempt = pin!(self.attempt(passed, &mut memory));
            let fresh = match stale_at {
                Some(deadline) => timeout_at(deadline, &mut attempt).await.ok(),
                None => Some((&mut attempt).await),
            };
            let result = match fresh {
                Some(result) => result,
                None => {
                    self.change(|health| health.iter_mut().for_each(Health::expire));
                    attempt.await
                }
            };
            passed = result.is_ok();
            self.change(|health| match health {
                Some(health) => health.record(result, rise, fall),
                None => *health = Some(Health::first(result)),
            });

            // All probes start together. A random first gap spreads them over the interval.
            let gap = match stale_at {
                None if !jitter.is_zero() => interval.mul_f64(fastrand::f64()),
                _ => interval - jitter + jitter.mul_f64(2.0 * fastrand::f64()),
            };
            stale_at = Some(Instant::now() + shelf_life);
            due = (due + gap).max(Instant::now());
            sleep_until(due).await;
        }
    }

    /// Waits as long as it takes for a socket.
    async fn attempt(&self, passed: bool, memory: &mut Memory) -> Result<Reading, String> {
        let _permit = self.sockets[usize::from(passed)].acquire().await;
        loop {
            match self.target.attempt(self.tls.as_ref(), memory).await {
                Ok(reading) => return Ok(reading),
                Err(Failure::Endpoint(reason)) => return Err(printable(&reason)),
                Err(Failure::Local) => sleep(LOCAL_PAUSE).await,
            }
        }
    }

    fn change(&self, edit: impl FnOnce(&mut Option<Health>)) {
        let mut latest = self.health.lock().unwrap_or_else(PoisonError::into_inner);
        let mut health = latest.take().map(|(health, _)| health);
        edit(&mut health);
        *latest = health.clone().map(|health| (health, Instant::now()));
        drop(latest);
        health.iter().for_each(&self.changed);
    }
}

#[cfg(test)]
mod tests {
    use windrose_model::{Address, CheckMethod, Protocol};

    use super::*;

    #[tokio::test]
    async fn a_result_that_is_not_renewed_counts_as_down() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, interval) = (listener.local_addr().unwrap(), Duration::from_millis(200));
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
        let _probe = prober.start(target, timing, &Trust::default(), None, move |now| {
            drop(sender.send(now.clone()));
        });
        assert!(states.recv().await.unwrap().up);

        let _held_by_the_dead = prober.sockets[0].acquire().await.unwrap();
        assert!(states.recv().await.unwrap().up);

        let only_socket = prober.sockets[1].acquire().await.unwrap();
        let stale = states.recv().await.unwrap();
        assert_eq!(
            (stale.up, stale.error.unwrap()),
            (false, "no result for three intervals".into())
        );
        drop(only_socket);
        assert!(states.recv().await.unwrap().up);
    }
}
