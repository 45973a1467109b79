//! The handle of the publisher, and its tasks.

use std::any::Any;
use std::collections::HashSet;
use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};
use windrose_answer::SharedState;
use windrose_api::ControlError;
use windrose_clients::ClientDb;
use windrose_events::EventLog;
use windrose_health::{HealthChanges, HealthListener, Urgency};
use windrose_model::Service;
use windrose_state::Drains;
use windrose_steer::AnswerCounters;
use windrose_supervisor::{Heartbeat, Supervisor, blocking};

use crate::retired::Retired;
use crate::service::Context;
use crate::{Deployment, ServiceParts, ServiceRuntime};

/// Changes of load are published together, at most this long after they were measured.
const ROUTINE_DELAY: Duration = Duration::from_millis(250);
/// After this many services with a new load, the publisher looks for urgent changes.
const ROUTINE_BATCH: usize = 64;
const FREE_INTERVAL: Duration = Duration::from_millis(50);

/// Holds the deployment in force, and keeps the workers' view of it current.
pub struct Publisher {
    shared: Arc<SharedState>,
    deployment: ArcSwapOption<Deployment>,
    context: Arc<Context>,
    health_changes: Arc<HealthChanges>,
    /// Held while the drains or the deployment are swapped, so that no drain misses a new service.
    swapping: Mutex<()>,
    /// Counters that a change has replaced. A worker may count in one for a moment longer.
    replaced_counters: Mutex<Vec<(Arc<Service>, Arc<AnswerCounters>)>>,
}

impl Publisher {
    /// Starts the publisher's thread and tasks.
    pub fn start(
        supervisor: &Supervisor,
        shared: &Arc<SharedState>,
        health_changes: Arc<HealthChanges>,
        events: &Arc<EventLog>,
    ) -> io::Result<Arc<Self>> {
        let context = Context {
            drains: ArcSwap::default(),
            retired: Retired::default(),
            events: Arc::clone(events),
            workers: shared.counters.len(),
            defer_until_ms: AtomicU64::new(0),
            has_affinity_entries: AtomicBool::new(false),
        };
        let publisher = Arc::new(Self {
            shared: Arc::clone(shared),
            deployment: ArcSwapOption::empty(),
            context: Arc::new(context),
            health_changes,
            swapping: Mutex::default(),
            replaced_counters: Mutex::default(),
        });

        let runtime = supervisor.start_runtime("publisher")?;
        supervisor.spawn_critical(&runtime, "publisher", &publisher, Self::publish_health);
        supervisor.spawn("memory", &publisher, Self::free_retired);
        Ok(publisher)
    }

    /// Returns the snapshot, the counters and the clock that the workers share.
    pub fn shared(&self) -> &Arc<SharedState> {
        &self.shared
    }

    /// Returns the deployment in force, or an error until the first one is.
    pub fn deployment(&self) -> Result<Arc<Deployment>, ControlError> {
        self.deployment.load_full().ok_or(ControlError::Starting)
    }

    /// Returns the drains in force.
    pub fn drains(&self) -> Arc<Drains> {
        self.context.drains.load_full()
    }

    /// Puts other drains in force, and publishes the services that they affect.
    pub fn set_drains(&self, drains: Arc<Drains>) {
        let _swapping = self.swapping.lock();
        let previous = self.context.drains.swap(Arc::clone(&drains));
        if let Some(deployment) = self.deployment.load_full() {
            publish_drained(&deployment, &previous, &drains);
        }
    }

    /// For this long from now, has the queries for a service wait while its checks have no first
    /// results, or its affinity entries are being read. Call it before the first services are staged.
    pub fn defer_queries_for(&self, duration: Duration) {
        let until_ms = self.shared.now_ms() + duration.as_millis() as u64;
        self.context.defer_until_ms.store(until_ms, SeqCst);
    }

    /// Stops deferring queries for want of the stored affinity entries.
    pub fn affinity_entries_read(&self) {
        self.context.has_affinity_entries.store(true, SeqCst);
        if let Ok(deployment) = self.deployment() {
            let persistent = deployment
                .services
                .iter()
                .filter(|found| found.config().steering.persist.is_some());
            persistent.for_each(|service| service.publish());
        }
    }

    /// Builds the runtime of a new or changed service. Workers see it after [`Self::deploy`].
    pub fn stage_service(
        &self,
        parts: ServiceParts,
        client_db: &Arc<ClientDb>,
        previous: Option<&ServiceRuntime>,
    ) -> Arc<ServiceRuntime> {
        ServiceRuntime::new(parts, client_db, previous, &self.context)
    }

    /// Puts a deployment in force. `staged` has its services that the previous one lacks, and
    /// `replaced` has those that only the previous one has.
    pub fn deploy(
        &self,
        next: Arc<Deployment>,
        staged: &[Arc<ServiceRuntime>],
        replaced: &[Arc<ServiceRuntime>],
    ) {
        let previous = self.deployment.load_full();
        let drains_at_activation = self.drains();
        for service in staged {
            let old = previous.as_ref().and_then(|old| old.service(&service.config().name));
            service.activate(old.map(|old| &**old));
        }

        let swapping = self.swapping.lock();
        publish_drained(&next, &drains_at_activation, &self.drains());
        self.retire(self.shared.snapshot.swap(Arc::clone(&next.snapshot)));
        self.deployment.store(Some(Arc::clone(&next)));
        drop(swapping);

        for old in replaced {
            old.deactivate();
            let counters = &old.served.counters;
            let successor = next.service(&old.config().name);
            if !successor.is_some_and(|new| Arc::ptr_eq(&new.served.counters, counters)) {
                self.replaced_counters
                    .lock()
                    .push((Arc::clone(old.config()), Arc::clone(counters)));
            }
        }
        if let Some(previous) = previous {
            if !Arc::ptr_eq(&previous.snapshot.client_db, &next.snapshot.client_db) {
                self.retire(Arc::clone(&previous.snapshot.client_db) as _);
            }
            self.retire(previous);
        }
    }

    /// Keeps a replaced value until no worker reads it, and then frees it.
    pub fn retire(&self, value: Arc<dyn Any + Send + Sync>) {
        self.context.retired.add(value);
    }

    /// Calls `read` with the counters that changes have replaced. Those that no worker can add to
    /// any more are passed for the last time.
    pub fn read_replaced_counters(&self, mut read: impl FnMut(&Service, &AnswerCounters)) {
        let mut replaced = std::mem::take(&mut *self.replaced_counters.lock());
        replaced.retain(|(service, counters)| {
            let is_in_use = Arc::strong_count(counters) > 1;
            read(service, counters);
            is_in_use
        });
        self.replaced_counters.lock().append(&mut replaced);
    }

    async fn publish_health(self: Arc<Self>, heartbeat: Heartbeat) {
        // If this is a restart, the last run may have taken changes that it did not publish.
        if let Ok(deployment) = self.deployment() {
            deployment.services.iter().for_each(|service| service.publish());
        }

        let changes = &self.health_changes;
        let mut routine = Vec::new();
        let mut routine_taken = Instant::now();
        loop {
            heartbeat.beat();
            notify(changes.take(Urgency::Urgent));

            if routine.is_empty() && routine_taken.elapsed() >= ROUTINE_DELAY {
                routine = changes.take(Urgency::Routine);
                routine_taken = Instant::now();
            }
            notify(routine.drain(routine.len().saturating_sub(ROUTINE_BATCH)..));

            if routine.is_empty() {
                let wait = ROUTINE_DELAY.saturating_sub(routine_taken.elapsed());
                let _ = timeout(wait, changes.urgent()).await;
            }
        }
    }

    async fn free_retired(self: Arc<Self>, heartbeat: Heartbeat) {
        loop {
            heartbeat.sleep(FREE_INTERVAL).await;
            let context = Arc::clone(&self.context);
            blocking(move || context.retired.free_unused()).await;
        }
    }
}

fn notify(listeners: impl IntoIterator<Item = Weak<dyn HealthListener>>) {
    for listener in listeners.into_iter().filter_map(|listener| listener.upgrade()) {
        listener.health_changed();
    }
}

/// Publishes the services that have an endpoint which is drained in only one of the two.
fn publish_drained(deployment: &Deployment, before: &Drains, after: &Drains) {
    if std::ptr::eq(before, after) {
        return;
    }

    let differences = before.differences(after);
    let mut sites = HashSet::new();
    for target in &differences {
        match target.service() {
            Some(name) => {
                deployment.service_named(name).into_iter().for_each(|found| found.publish())
            }
            None => _ = sites.insert(target.name()),
        }
    }

    if !sites.is_empty() {
        for service in &deployment.services {
            let endpoints = service.config().pool.endpoints.iter();
            let mut used = endpoints.filter_map(|endpoint| endpoint.site.as_ref());
            if used.any(|site| sites.contains(&*site.name)) {
                service.publish();
            }
        }
    }
}
