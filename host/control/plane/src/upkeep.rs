//! The standing tasks that keep the cores supplied.

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};
use windrose_policy::{Event, Level};

use crate::Control;
use crate::control::Current;
use crate::deployment::Deployment;

/// Changes of load are published together, at most this long after they are measured.
const LOAD_DELAY: Duration = Duration::from_millis(250);
/// A core that has used up its spare instance waits at most this long for another.
const TEND_EVERY: Duration = Duration::from_millis(50);
/// A failed trial that could not be ended, as on a full disk, is tried again after this many.
const RETRY_ROUNDS: u64 = 200;
/// Services published before the checks get a turn.
const SERVICES_A_TURN: usize = 64;

impl Control {
    /// Publishes the services that probes have news of, and no others.
    pub(crate) async fn publish_health(self: Arc<Self>) {
        let mut swept = Instant::now();
        loop {
            drop(timeout(LOAD_DELAY, self.news.for_cores.urgent.notified()).await);
            if swept.elapsed() >= LOAD_DELAY {
                self.hub.expire_reports();
                swept = Instant::now();
            }
            let current = self.current.lock().await;
            let Some(current) = current.as_ref() else { continue };
            let deployment = &current.deployment;
            let news = self.news.for_cores.take();
            let touched: BTreeSet<_> =
                news.into_iter().flat_map(|id| deployment.users(id)).copied().collect();
            self.publish_in_turns(current, touched.into_iter()).await;
        }
    }

    /// Does nothing if the deployment has been replaced.
    pub(crate) async fn publish_services(
        &self,
        deployment: &Weak<Deployment>,
        indices: Vec<usize>,
    ) {
        // A failover must not wait for all of them.
        for turn in indices.chunks(SERVICES_A_TURN) {
            let current = self.current.lock().await;
            if let Some(current) =
                current.as_ref().filter(|it| Arc::as_ptr(&it.deployment) == deployment.as_ptr())
            {
                self.publish_in_turns(current, turn.iter().copied()).await;
            }
        }
    }

    async fn publish_in_turns(&self, current: &Current, indices: impl Iterator<Item = usize>) {
        for (count, index) in indices.enumerate() {
            self.publish(&current.deployment.services[index], &current.drains, None);
            if (count + 1) % SERVICES_A_TURN == 0 {
                tokio::task::yield_now().await;
            }
        }
    }

    /// Does what the cores leave to others: logging, freeing, and building instances.
    pub(crate) async fn tend(self: Arc<Self>) {
        let (mut faults, mut ending_trials) = (0, tokio::spawn(async {}));
        for round in 0u64.. {
            sleep(TEND_EVERY).await;
            let faults_now = self.modules.runtime.faults();
            let tended = self.blocking(|control| {
                std::iter::from_fn(|| control.modules.runtime.next_event()).for_each(handle);
                control.free_retired();
                control.modules.tend();
            });
            drop(tended.await);
            // That waits its turn behind a reload, which must not hold up the rest.
            if (faults_now != faults || round % RETRY_ROUNDS == 0) && ending_trials.is_finished() {
                let control = Arc::clone(&self);
                ending_trials = tokio::spawn(async move { control.end_failed_trials().await });
                faults = faults_now;
            }
        }
    }
}

fn handle(event: Event) {
    match event {
        Event::Fault { binding, fault, pause } => {
            let (service, name) = (&binding.settings().service, binding.name());
            tracing::error!("{service}: policy {name} failed, and rests for {pause:?}: {fault}");
            if let Err(cause) = binding.isolate() {
                tracing::warn!(
                    "{service}: policy {name} cannot have instances of its own: {cause}"
                );
            }
            binding.set_last_fault(&fault);
        }
        Event::Log { binding, level, message } => {
            let line = format!(
                "{}: policy {} says: {message}",
                binding.settings().service,
                binding.name()
            );
            match level {
                Level::Debug => tracing::debug!("{line}"),
                Level::Info => tracing::info!("{line}"),
                Level::Warn => tracing::warn!("{line}"),
                Level::Error => tracing::error!("{line}"),
            }
        }
    }
}
