//! Starts tasks and their threads, and reports on them.

use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle};
use tokio::sync::SetOnce;
use tokio_util::sync::CancellationToken;

use crate::Heartbeat;
use crate::task::Task;

const TICK: Duration = Duration::from_secs(1);
/// A task is stalled after this many ticks without progress. It is long, because a false alarm on
/// an overloaded machine would fail `/healthz` when a restart helps least.
const STALL_TICKS: u32 = 120;

/// The owner of every long-running task. Dropping it stops them all.
pub struct Supervisor {
    tasks: Arc<Mutex<Vec<Arc<Task>>>>,
    tick: Duration,
    stall_ticks: u32,
    shutdown: CancellationToken,
    fatal: Arc<SetOnce<String>>,
}

/// The state of one task.
#[derive(Debug)]
pub struct TaskStatus {
    pub name: &'static str,
    pub restarts: u64,
    /// Why the task failed, until it has recovered.
    pub error: Option<String>,
}

impl Supervisor {
    /// Starts the watchdog's thread.
    pub fn start() -> io::Result<Self> {
        Self::with_watchdog(TICK, STALL_TICKS)
    }

    fn with_watchdog(tick: Duration, stall_ticks: u32) -> io::Result<Self> {
        let tasks = Arc::default();
        let watched = Arc::downgrade(&tasks);
        if !windrose_simulated::is_active() {
            std::thread::Builder::new()
                .name("watchdog".into())
                .spawn(move || watch(&watched, tick))?;
        }

        let shutdown = CancellationToken::new();
        Ok(Self { tasks, tick, stall_ticks, shutdown, fatal: Arc::default() })
    }

    /// Starts a thread with a runtime of its own, for work that must neither hold up other tasks
    /// nor wait behind them.
    pub fn start_runtime(&self, name: &'static str) -> io::Result<Handle> {
        if windrose_simulated::is_active() {
            return Ok(Handle::current());
        }

        let (sender, receiver) = std::sync::mpsc::channel();
        let shutdown = self.shutdown.clone();
        std::thread::Builder::new().name(name.into()).spawn(move || {
            match Builder::new_current_thread().enable_all().build() {
                Ok(runtime) => {
                    let _ = sender.send(Ok(runtime.handle().clone()));
                    runtime.block_on(shutdown.cancelled());
                    runtime.shutdown_background();
                }
                Err(error) => drop(sender.send(Err(error))),
            }
        })?;
        receiver.recv().map_err(io::Error::other)?
    }

    /// Runs `task` on the current runtime, and restarts it whenever it fails.
    pub fn spawn<T, F>(&self, name: &'static str, owner: &Arc<T>, task: fn(Arc<T>, Heartbeat) -> F)
    where
        T: Send + Sync + 'static,
        F: Future<Output = ()> + Send + 'static,
    {
        self.spawn_on(&Handle::current(), self.register(name, false), owner, task);
    }

    /// Runs a task that failover depends on. It is restarted like any other, but if it stalls or
    /// keeps failing, [`Self::fatal_error`] returns.
    pub fn spawn_critical<T, F>(
        &self,
        runtime: &Handle,
        name: &'static str,
        owner: &Arc<T>,
        task: fn(Arc<T>, Heartbeat) -> F,
    ) where
        T: Send + Sync + 'static,
        F: Future<Output = ()> + Send + 'static,
    {
        self.spawn_on(runtime, self.register(name, true), owner, task);
    }

    /// Returns the state of every task.
    pub fn tasks(&self) -> Vec<TaskStatus> {
        self.tasks.lock().iter().map(|task| task.status()).collect()
    }

    /// Returns a line for each task that is not up.
    pub fn errors(&self) -> Vec<String> {
        let describe =
            |task: TaskStatus| Some(format!("the task {} has failed: {}", task.name, task.error?));
        self.tasks().into_iter().filter_map(describe).collect()
    }

    /// Waits until the process must end, and returns the reason.
    pub async fn fatal_error(&self) -> &str {
        self.fatal.wait().await
    }

    /// Stops every task and runtime.
    pub fn stop(&self) {
        self.shutdown.cancel();
        self.tasks.lock().clear();
    }

    fn register(&self, name: &'static str, is_critical: bool) -> Arc<Task> {
        let heartbeat = Heartbeat::new(self.tick, self.stall_ticks);
        let task = Arc::new(Task::new(name, is_critical, heartbeat, Arc::clone(&self.fatal)));
        self.tasks.lock().push(Arc::clone(&task));
        task
    }

    fn spawn_on<T, F>(
        &self,
        runtime: &Handle,
        task: Arc<Task>,
        owner: &Arc<T>,
        start: fn(Arc<T>, Heartbeat) -> F,
    ) where
        T: Send + Sync + 'static,
        F: Future<Output = ()> + Send + 'static,
    {
        let owner = Arc::clone(owner);
        let run = async move { task.run(|heartbeat| start(Arc::clone(&owner), heartbeat)).await };
        runtime.spawn(self.shutdown.clone().run_until_cancelled_owned(run));
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        self.stop();
    }
}

fn watch(tasks: &Weak<Mutex<Vec<Arc<Task>>>>, tick: Duration) {
    loop {
        std::thread::sleep(tick);
        let Some(tasks) = tasks.upgrade() else { return };
        for task in tasks.lock().iter() {
            task.check_progress();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;
    use std::sync::atomic::AtomicU32;
    use std::sync::atomic::Ordering::Relaxed;

    use tokio::time::{sleep, timeout};

    use super::*;
    use crate::blocking;

    const LIMIT: Duration = Duration::from_secs(20);

    fn impatient_supervisor() -> Supervisor {
        Supervisor::with_watchdog(Duration::from_millis(10), 20).unwrap()
    }

    async fn until(condition: impl Fn() -> bool) {
        let wait = async {
            while !condition() {
                sleep(Duration::from_millis(5)).await;
            }
        };
        timeout(LIMIT, wait).await.unwrap();
    }

    #[tokio::test]
    async fn a_task_that_panics_is_reported_and_restarted() {
        async fn panics_once(runs: Arc<AtomicU32>, heartbeat: Heartbeat) {
            let is_first = runs.fetch_add(1, Relaxed) == 0;
            blocking(move || assert!(!is_first, "a bug")).await;
            heartbeat.wait(pending()).await
        }

        let supervisor = Supervisor::start().unwrap();
        let runs = Arc::default();
        supervisor.spawn("history", &runs, panics_once);

        until(|| runs.load(Relaxed) == 2).await;
        assert_eq!(supervisor.errors(), ["the task history has failed: it panicked: a bug"]);
        until(|| supervisor.errors().is_empty()).await;
        assert_eq!(supervisor.tasks()[0].restarts, 1);
    }

    #[tokio::test]
    async fn a_task_that_returns_is_restarted() {
        let supervisor = Supervisor::start().unwrap();
        supervisor.spawn("keys", &Arc::new(()), |_, _| async {});

        until(|| supervisor.tasks()[0].restarts >= 2).await;
        assert_eq!(supervisor.errors(), ["the task keys has failed: it has ended"]);
    }

    #[tokio::test]
    async fn a_stalled_task_is_restarted_and_an_idle_one_is_not() {
        async fn idle(_: Arc<()>, heartbeat: Heartbeat) {
            heartbeat.wait(pending()).await
        }

        let supervisor = impatient_supervisor();
        supervisor.spawn("idle", &Arc::new(()), idle);
        supervisor.spawn("stuck", &Arc::new(()), |_, _| pending());

        until(|| supervisor.tasks()[1].restarts >= 2).await;
        let errors = supervisor.errors();
        assert_eq!(errors, ["the task stuck has failed: it has stopped making progress"]);
        assert_eq!(supervisor.tasks()[0].restarts, 0);
    }

    #[tokio::test]
    async fn a_task_that_hangs_again_after_its_restart_stays_down() {
        async fn fails_then_hangs(runs: Arc<AtomicU32>, heartbeat: Heartbeat) {
            heartbeat.sleep(Duration::from_millis(1)).await;
            if runs.fetch_add(1, Relaxed) > 0 {
                pending().await
            }
        }

        let supervisor = Supervisor::start().unwrap();
        let runs = Arc::default();
        supervisor.spawn("history", &runs, fails_then_hangs);

        until(|| runs.load(Relaxed) == 2).await;
        sleep(Duration::from_millis(2500)).await;
        assert_eq!(supervisor.errors().len(), 1);
    }

    #[tokio::test]
    async fn a_critical_task_that_keeps_panicking_ends_the_process() {
        let supervisor = Supervisor::start().unwrap();
        let runtime = supervisor.start_runtime("test").unwrap();
        supervisor
            .spawn_critical(&runtime, "publisher", &Arc::new(()), |_, _| async { panic!("a bug") });

        let error = timeout(LIMIT, supervisor.fatal_error()).await.unwrap();
        assert_eq!(error, "the task publisher has failed: it panicked: a bug");
    }

    #[tokio::test]
    async fn a_critical_task_whose_thread_is_blocked_ends_the_process() {
        let supervisor = impatient_supervisor();
        let runtime = supervisor.start_runtime("test").unwrap();
        let lock = Arc::new(tokio::sync::Mutex::new(()));
        let _held = lock.lock().await;
        supervisor.spawn_critical(&runtime, "publisher", &lock, |lock, _| async move {
            drop(futures_lite::future::block_on(lock.lock()));
        });

        let error = timeout(LIMIT, supervisor.fatal_error()).await.unwrap();
        assert!(error.ends_with("it has stopped making progress"), "{error}");
    }
}
