//! Repeats a check at its interval, and keeps its result.

use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures_lite::FutureExt;
use rustls::ClientConfig;
use tokio::runtime::Handle;
use tokio::sync::SemaphorePermit;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep_until, timeout_at};
use windrose_model::CheckTiming;

use crate::admission::{Admission, Lateness, Queues};
use crate::attempt::{AttemptError, ProbeState, Reading};
use crate::socket_pools::SocketPools;
use crate::{Health, Target, TrustStore, printable};

/// The longest wait before trying again, after an attempt that this machine could not run.
const LOCAL_BACKOFF: Duration = Duration::from_secs(1);

/// The latest state, with its time.
type Latest = Arc<Mutex<Option<(Health, Instant)>>>;

/// Starts probes.
pub struct Prober {
    runtime: Handle,
    limits: Arc<Limits>,
}

struct Limits {
    admission: Admission,
    sockets: SocketPools,
}

/// What is known of an endpoint when its probe starts.
pub enum InitialState {
    /// The first result decides alone.
    Unknown,
    /// The same, but the attempt queues with those of other live, or dead, endpoints.
    LastKnown { up: bool },
    /// The probe goes on from this state, with `rise` and `fall`.
    Inherited(Health),
}

/// What a probe says after each attempt, and while it cannot make one.
pub enum ProbeReport<'a> {
    State(&'a Health),
    /// There is no state, because the first attempt could not be run, for this reason.
    NeverRun(&'a str),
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
    on_report: F,
}

impl Prober {
    /// Creates a prober on the current runtime. At most `sockets` attempts are under way at once.
    pub fn new(sockets: usize) -> Self {
        Self::on_runtime(Handle::current(), sockets)
    }

    /// Creates a prober whose probes run on another runtime.
    pub fn on_runtime(runtime: Handle, sockets: usize) -> Self {
        let limits = Limits { admission: Admission::new(), sockets: SocketPools::new(sockets) };
        Self { runtime, limits: Arc::new(limits) }
    }

    /// Starts a probe. Its first attempt is at once.
    pub fn start(
        &self,
        target: Target,
        timing: CheckTiming,
        trust: &TrustStore,
        initial: InitialState,
        on_report: impl Fn(ProbeReport) + Send + Sync + 'static,
    ) -> Probe {
        let (is_live, inherited) = match initial {
            InitialState::Unknown => (None, None),
            InitialState::LastKnown { up } => (Some(up), None),
            InitialState::Inherited(health) => (Some(health.up), Some(health)),
        };
        let health = Arc::new(Mutex::new(inherited.map(|health| (health, Instant::now()))));
        let task = Task {
            tls: target.method.tls.as_ref().and_then(|tls| trust.client_config(tls)),
            target,
            timing,
            limits: Arc::clone(&self.limits),
            queues: self.limits.admission.queues_for(timing.interval),
            health: Arc::clone(&health),
            on_report,
        };
        Probe { health, task: self.runtime.spawn(task.run(is_live)).abort_handle() }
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

impl<F: Fn(ProbeReport)> Task<F> {
    async fn run(self, mut is_live: Option<bool>) {
        let CheckTiming { interval, jitter, rise, fall } = self.timing;
        let mut memory = ProbeState::default();
        let mut due = Instant::now();
        let mut last_attempt_ended = due;
        let mut has_result = false;
        let mut is_changing = false;

        loop {
            let socket = self.wait_for_turn(is_live, is_changing, last_attempt_ended).await;
            if has_result {
                self.limits.admission.record_delay(due.elapsed());
            }
            let result = self.attempt(&mut memory).await;
            drop(socket);
            last_attempt_ended = Instant::now();

            let result = match result {
                Ok(reading) => Ok(reading),
                Err(AttemptError::Endpoint(reason)) => Err(printable(&reason)),
                Err(AttemptError::Local(cause)) => {
                    if !self.report_not_run(&printable(&cause)) {
                        self.report(ProbeReport::NeverRun(&printable(&cause)));
                    }
                    due = last_attempt_ended + interval.min(LOCAL_BACKOFF);
                    sleep_until(due).await;
                    continue;
                }
            };
            self.update(|state| {
                let health = match state {
                    Some(health) => {
                        health.record(result, rise, fall);
                        health
                    }
                    None => state.insert(Health::from_first_result(result)),
                };
                is_changing = health.streak > 0;
                is_live = Some(health.up || is_changing);
            });

            // All probes start together. A random first gap spreads them over the interval.
            let gap = if !has_result && !jitter.is_zero() {
                interval.mul_f64(fastrand::f64())
            } else {
                interval - jitter + jitter.mul_f64(2.0 * fastrand::f64())
            };
            has_result = true;
            due = (due + gap).max(Instant::now());
            sleep_until(due).await;
        }
    }

    /// Waits for the processor and for a socket, however long that takes. Meanwhile it repeats the
    /// last state, before anyone could take its age for the silence of a lost agent.
    async fn wait_for_turn(
        &self,
        is_live: Option<bool>,
        is_changing: bool,
        last_report: Instant,
    ) -> Option<SemaphorePermit<'_>> {
        let mut turn = pin!(async {
            self.queues.wait_for_turn(is_changing).await;
            self.limits.sockets.acquire(is_live).await.ok()
        });

        let patience = self.timing.max_result_age(&self.target.method) * 2 / 3;
        let mut deadline = last_report + patience;
        loop {
            if let Ok(socket) = timeout_at(deadline, &mut turn).await {
                return socket;
            }
            self.report_not_run("it is waiting behind other checks");
            deadline = Instant::now() + patience;
        }
    }

    async fn attempt(&self, memory: &mut ProbeState) -> Result<Reading, AttemptError> {
        // The probe must go on, or the endpoint would keep its state for good.
        let attempt = AssertUnwindSafe(self.target.attempt(self.tls.as_ref(), memory));
        let panicked = |_| AttemptError::Local("the check has panicked; please report this".into());
        attempt.catch_unwind().await.map_err(panicked)?
    }

    /// Repeats the state with the reason why it is not new, and returns whether there is one.
    fn report_not_run(&self, cause: &str) -> bool {
        self.update(|state| state.iter_mut().for_each(|health| health.record_not_run(cause)))
    }

    /// Edits the state and reports it, and returns whether there is one.
    fn update(&self, edit: impl FnOnce(&mut Option<Health>)) -> bool {
        let mut latest = self.health.lock().unwrap_or_else(PoisonError::into_inner);
        let mut health = latest.take().map(|(health, _)| health);
        edit(&mut health);
        *latest = health.clone().map(|health| (health, Instant::now()));
        drop(latest);

        health.inspect(|health| self.report(ProbeReport::State(health))).is_some()
    }

    fn report(&self, report: ProbeReport) {
        // The panic is logged, and the next report gets another try.
        let _ = std::panic::catch_unwind(AssertUnwindSafe(|| (self.on_report)(report)));
    }
}

#[cfg(test)]
mod tests {
    use windrose_model::{Address, CheckMethod, Protocol};

    use super::*;

    #[tokio::test]
    async fn a_check_that_gets_no_socket_keeps_its_state_and_says_so() {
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
        let timing = CheckTiming { interval, jitter: Duration::ZERO, rise: 1, fall: 1 };

        let (sender, mut states) = tokio::sync::mpsc::unbounded_channel();
        let prober = Prober::new(1);
        let report = move |report: ProbeReport| {
            if let ProbeReport::State(health) = report {
                drop(sender.send(health.clone()));
            }
        };
        let _probe =
            prober.start(target, timing, &TrustStore::default(), InitialState::Unknown, report);
        assert_eq!(states.recv().await.unwrap().error, None);

        let only_socket = prober.limits.sockets.acquire(Some(true)).await;
        for _ in 0..3 {
            let state = states.recv().await.unwrap();
            assert!(state.up && state.streak == 0);
            assert_eq!(state.not_run_cause(), Some("it is waiting behind other checks"));
        }

        drop(only_socket);
        while states.recv().await.unwrap().error.is_some() {}
        assert!(prober.lateness().is_late());
    }
}
