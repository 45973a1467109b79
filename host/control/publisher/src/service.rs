//! One service while it is served.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock, Weak};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use windrose_clients::ClientDb;
use windrose_events::{EventLog, event};
use windrose_health::{HealthListener, ServiceHealth};
use windrose_history::{Event, EventKind};
use windrose_model::Service;
use windrose_policy::Digest;
use windrose_state::clock::unix_ms;
use windrose_state::{Drains, Version};
use windrose_steer::{self as steer, AnswerCounters, EndpointState, Policies};

use crate::retired::Retired;

/// What every service needs in order to publish.
pub(crate) struct Context {
    pub(crate) drains: ArcSwap<Drains>,
    pub(crate) retired: Retired,
    pub(crate) events: Arc<EventLog>,
    pub(crate) workers: usize,
    /// Until this time on the workers' clock, queries wait for their service's first check results.
    pub(crate) defer_until_ms: AtomicU64,
    /// Until this is set, those for a service with persistence also wait for the stored entries.
    pub(crate) has_affinity_entries: AtomicBool,
}

/// What a [`ServiceRuntime`] is built from.
pub struct ServiceParts {
    pub config: Arc<Service>,
    /// The versions that the configuration has, by role.
    pub configured: [Version; 2],
    pub policies: Policies,
    pub health: ServiceHealth,
}

/// Joins a service's health, drains and policies into what the workers answer from.
pub struct ServiceRuntime {
    pub name: String,
    /// What the workers see.
    pub served: Arc<steer::Service>,
    /// The versions that the configuration has, by role.
    pub configured: [Version; 2],
    pub health: ServiceHealth,
    context: Arc<Context>,
    layout: OnceLock<u64>,
    /// Held while publishing, so that an older state cannot overwrite a newer one.
    published: Mutex<Published>,
}

struct Published {
    /// Whether this is the runtime in force, whose changes are events.
    is_active: bool,
    endpoints: Vec<Availability>,
    last_change: Option<LastChange>,
}

#[derive(Clone, Copy, PartialEq)]
struct Availability {
    is_up: bool,
    is_drained: bool,
}

/// When an endpoint of a service last went out of service or came back.
#[derive(Clone)]
pub struct LastChange {
    pub unix_ms: u64,
    /// How often each endpoint had been answered by then.
    pub answers: Vec<u64>,
}

impl Availability {
    /// What a new endpoint is taken to have been, so that it makes an event only if it is down.
    const IN_SERVICE: Self = Self { is_up: true, is_drained: false };

    fn of(state: &EndpointState) -> Self {
        Self { is_up: state.up || state.unmeasured, is_drained: state.drained }
    }
}

impl ServiceRuntime {
    /// Creates a runtime that follows its checks, but that no worker sees yet.
    pub(crate) fn new(
        ServiceParts { config, configured, policies, health }: ServiceParts,
        client_db: &Arc<ClientDb>,
        previous: Option<&Self>,
        context: &Arc<Context>,
    ) -> Arc<Self> {
        let previous = previous.map(|previous| &*previous.served);
        let counters = counters_after(previous, &config, context.workers);
        let name = config.name.to_string();
        let states = endpoint_states(&name, &config, &health, context);
        let served =
            steer::Service::new(config, &states, policies, counters, Arc::clone(client_db));

        // Until the demand accounts have caught up, policies must not find every endpoint idle.
        if let Some(previous) = previous.filter(|old| old.config.has_same_endpoints(&served.config))
        {
            served.load.store(previous.load.load_full());
        }
        let has_load = !served.load.load().endpoints.is_empty();

        let endpoints = states.iter().map(Availability::of).collect();
        let runtime = Arc::new(Self {
            name,
            served: Arc::new(served),
            configured,
            health,
            context: Arc::clone(context),
            layout: OnceLock::new(),
            published: Mutex::new(Published { is_active: false, endpoints, last_change: None }),
        });

        // A result may have come between reading the states and subscribing.
        runtime.health.subscribe(&(Arc::downgrade(&runtime) as Weak<dyn HealthListener>));
        let mut published = runtime.published.lock();
        let deferral = runtime.deferral();
        if has_load || runtime.states() != states {
            runtime.publish_locked(&mut published, runtime.served.policies());
        } else {
            runtime.served.defer_until(deferral);
        }
        drop(published);
        runtime
    }

    pub fn config(&self) -> &Arc<Service> {
        &self.served.config
    }

    /// Returns the present state of each endpoint.
    pub fn states(&self) -> Vec<EndpointState> {
        endpoint_states(&self.name, self.config(), &self.health, &self.context)
    }

    /// Brings the workers' view up to date with the health, the drains and the load.
    pub fn publish(&self) {
        self.publish_locked(&mut self.published.lock(), self.served.policies());
    }

    /// Has the workers run other policies from their next query.
    pub fn publish_policies(&self, policies: Policies) {
        self.publish_locked(&mut self.published.lock(), policies);
    }

    pub fn last_change(&self) -> Option<LastChange> {
        self.published.lock().last_change.clone()
    }

    /// Returns a hash that is the same on two nodes only if an index means the same endpoint of the
    /// same service on both.
    pub fn layout(&self) -> u64 {
        *self.layout.get_or_init(|| {
            let mut text = self.name.clone();
            for endpoint in &self.config().pool.endpoints {
                text += &format!(" {} {:?}", endpoint.address, endpoint.spares);
            }
            Digest::of(text.as_bytes()).prefix()
        })
    }

    /// Takes over from `previous`, so that only what differs from its last state makes events.
    pub(crate) fn activate(&self, previous: Option<&Self>) {
        let endpoints = &self.config().pool.endpoints;
        let mut baseline = vec![Availability::IN_SERVICE; endpoints.len()];
        let mut last_change = None;
        if let Some(previous) = previous {
            let mut old = previous.published.lock();
            old.is_active = false;
            if previous.config().has_same_endpoints(self.config()) {
                baseline.clone_from(&old.endpoints);
                last_change = old.last_change.clone();
            } else {
                let old_endpoints = &previous.config().pool.endpoints;
                for (endpoint, availability) in endpoints.iter().zip(&mut baseline) {
                    let index = old_endpoints.iter().position(|other| other.is_same(endpoint));
                    *availability = index.map_or(*availability, |index| old.endpoints[index]);
                }
            }
        }

        let published = &mut *self.published.lock();
        let states = self.states();
        let is_current =
            states.iter().map(Availability::of).eq(published.endpoints.iter().copied());
        *published = Published { is_active: true, endpoints: baseline, last_change };
        if is_current {
            self.record_changes(published, &states);
        } else {
            self.publish_locked(published, self.served.policies());
        }
    }

    /// Stops making events, because the service has been removed.
    pub(crate) fn deactivate(&self) {
        self.published.lock().is_active = false;
    }

    fn publish_locked(&self, published: &mut Published, policies: Policies) {
        // In this order, no query is let go before the result that it waited for is published.
        let deferral = self.deferral();
        let states = self.states();
        self.context.retired.add(self.served.publish(&states, policies));
        self.served.defer_until(deferral);
        self.record_changes(published, &states);
    }

    /// Returns the time until which queries are to wait, or 0.
    fn deferral(&self) -> u64 {
        let Context { defer_until_ms, has_affinity_entries, .. } = &*self.context;
        let until_ms = defer_until_ms.load(SeqCst);
        let lacks_entries =
            self.config().steering.persist.is_some() && !has_affinity_entries.load(SeqCst);
        if until_ms > 0 && (lacks_entries || self.health.awaits_first_results()) {
            until_ms
        } else {
            0
        }
    }

    fn record_changes(&self, published: &mut Published, states: &[EndpointState]) {
        let mut has_changed = false;
        for (index, (state, known)) in states.iter().zip(&mut published.endpoints).enumerate() {
            let before = std::mem::replace(known, Availability::of(state));
            has_changed |= before != *known;
            if published.is_active && before.is_up != known.is_up {
                self.context.events.record(self.health_event(index, known.is_up));
            }
        }

        if has_changed {
            let answers =
                (0..states.len()).map(|index| self.served.counters.answers(index)).collect();
            published.last_change = Some(LastChange { unix_ms: unix_ms(), answers });
        }
    }

    fn health_event(&self, index: usize, is_up: bool) -> Event {
        let endpoint = &self.config().pool.endpoints[index];
        let event = if is_up {
            event(EventKind::Up, "", "")
        } else {
            event(EventKind::Down, self.health.error(index).unwrap_or_default(), "")
        };
        Event {
            service: self.name.clone(),
            endpoint: endpoint.address.to_string(),
            site: endpoint.site.as_ref().map(|site| site.name.clone()).unwrap_or_default(),
            ..event
        }
    }
}

impl HealthListener for ServiceRuntime {
    fn health_changed(&self) {
        self.publish();
    }
}

fn endpoint_states(
    name: &str,
    config: &Service,
    health: &ServiceHealth,
    context: &Context,
) -> Vec<EndpointState> {
    let drains = context.drains.load();
    let mut states = health.states();
    for (state, endpoint) in states.iter_mut().zip(&config.pool.endpoints) {
        state.drained = drains.applies_to(name, endpoint);
    }
    states
}

/// Returns a service's counters, which go on through a change.
fn counters_after(
    previous: Option<&steer::Service>,
    config: &Service,
    workers: usize,
) -> Arc<AnswerCounters> {
    if let Some(previous) = previous.filter(|previous| previous.config.has_same_endpoints(config)) {
        return Arc::clone(&previous.counters);
    }

    let endpoints = &config.pool.endpoints;
    let mut counters = AnswerCounters::new(endpoints.len(), workers);
    if let Some(previous) = previous {
        let old_endpoints = &previous.config.pool.endpoints;
        counters.inherit(&previous.counters, |index| {
            old_endpoints.iter().position(|old| old.is_same(&endpoints[index]))
        });
    }
    Arc::new(counters)
}
