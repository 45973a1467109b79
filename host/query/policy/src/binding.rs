//! One service's use of a policy, with its fault counts and backoff.

use std::sync::atomic::{AtomicI64, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::instance_pool::InstancePool;
use crate::module::unique_id;
use crate::slots::Slot;
use crate::{Fault, FaultKind, Module, Priority, Rejection, Settings, limits};

/// Which decision a policy makes.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    JsonSchema,
    strum::Display,
)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    #[strum(to_string = "selection")]
    Select,
    #[strum(to_string = "TTL")]
    Ttl,
}

impl Role {
    pub const ALL: [Self; 2] = [Self::Select, Self::Ttl];

    /// Returns the role's configuration key, which is also the name of its exported function.
    #[inline]
    pub fn key(self) -> &'static str {
        match self {
            Self::Select => "select",
            Self::Ttl => "ttl",
        }
    }

    /// Returns the name of the WIT interface that a policy exports for this role.
    pub(crate) fn interface(self) -> &'static str {
        match self {
            Self::Select => "selection",
            Self::Ttl => "ttl",
        }
    }

    pub(crate) fn other(self) -> Self {
        match self {
            Self::Select => Self::Ttl,
            Self::Ttl => Self::Select,
        }
    }
}

/// A module together with one service's settings. All workers share it.
pub struct Binding {
    pub(crate) id: u64,
    pub(crate) this: Weak<Binding>,
    /// The number by which the module's instances know the service.
    pub(crate) service_slot: Slot,
    pub(crate) module: Arc<Module>,
    pub(crate) role: Role,
    pub(crate) settings: Settings,
    /// The binding whose state each worker transfers to this one, while that binding is alive.
    pub(crate) predecessor: Weak<Binding>,
    /// The instances to use instead of the module's shared ones, once the binding is isolated.
    isolated_pool: OnceLock<Arc<InstancePool>>,
    /// What validation has added to the module's memory demand.
    memory_excess: AtomicI64,
    name: String,
    /// The time until which the policy is not called. A fault on one worker backs off all of them.
    backoff_until: AtomicU64,
    /// The number of backoffs since the policy last ran without a fault for a while.
    recent_backoffs: AtomicU32,
    faults: [AtomicU64; FaultKind::ALL.len()],
    /// The text of the last fault. Workers never take this lock.
    last_fault: Mutex<Option<String>>,
}

impl Binding {
    /// Binds `module` in one role. `name` is the operator's name for the policy.
    pub fn new(
        module: Arc<Module>,
        role: Role,
        name: String,
        settings: Settings,
        predecessor: Option<&Arc<Self>>,
    ) -> Result<Arc<Self>, Rejection> {
        if !module.has_role(role) {
            return Err(Rejection::WrongRole(role));
        }

        let predecessor = predecessor.filter(|_| module.is_stateful[role as usize]);
        Ok(Arc::new_cyclic(|this| Self {
            id: unique_id(),
            this: Weak::clone(this),
            service_slot: module.service_slots.allocate(),
            module,
            role,
            settings,
            predecessor: predecessor.map(Arc::downgrade).unwrap_or_default(),
            isolated_pool: OnceLock::new(),
            memory_excess: AtomicI64::new(0),
            name,
            backoff_until: AtomicU64::new(0),
            recent_backoffs: AtomicU32::new(0),
            faults: Default::default(),
            last_fault: Mutex::default(),
        }))
    }

    #[inline]
    pub fn name(&self) -> &str {
        &self.name
    }

    #[inline]
    pub fn role(&self) -> Role {
        self.role
    }

    #[inline]
    pub fn module(&self) -> &Arc<Module> {
        &self.module
    }

    #[inline]
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Returns the number of faults of one kind.
    pub fn faults(&self, kind: FaultKind) -> u64 {
        self.faults[kind as usize].load(Relaxed)
    }

    pub fn total_faults(&self) -> u64 {
        FaultKind::ALL.into_iter().map(|kind| self.faults(kind)).sum()
    }

    /// Returns the text of the fault that was last passed to [`Self::set_last_fault`].
    pub fn last_fault(&self) -> Option<String> {
        self.last_fault.lock().ok()?.clone()
    }

    /// Stores a fault for display. This takes a lock, so a worker must not call it.
    pub fn set_last_fault(&self, fault: &Fault) {
        if let Ok(mut last) = self.last_fault.lock() {
            *last = Some(fault.to_string());
        }
    }

    /// Permanently moves the binding out of the module's shared instances, so that its faults and
    /// leaks no longer destroy the state of other bindings. This is slow.
    pub fn isolate(&self, priority: Priority) -> Result<(), Rejection> {
        if self.isolated_pool.get().is_none() {
            drop(self.isolated_pool.set(self.module.isolated_pool(priority)?));
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn instance_pool(&self) -> &Arc<InstancePool> {
        self.isolated_pool.get().unwrap_or(&self.module.shared_pool)
    }

    /// Returns whether the policy is being skipped after a fault. `now` is in milliseconds.
    #[inline]
    pub fn is_in_backoff(&self, now: u64) -> bool {
        now < self.backoff_until.load(Relaxed)
    }

    /// Records by how many bytes the binding has taken more memory than it was granted.
    pub(crate) fn add_memory_excess(&self, excess: i64) {
        self.memory_excess.fetch_add(excess, Relaxed);
        self.module.memory_demand.add(self, excess);
    }

    /// Counts a fault, and returns how long the policy now backs off for.
    pub(crate) fn record_fault(&self, kind: FaultKind, now: u64) -> Duration {
        self.faults[kind as usize].fetch_add(1, Relaxed);

        let backoff_until = self.backoff_until.load(Relaxed);
        if now < backoff_until {
            // Another worker hit the same fault a moment ago.
            return Duration::from_millis(backoff_until - now);
        }

        let has_recovered = now - backoff_until > limits::MAX_BACKOFF_MS;
        let doublings = if has_recovered { 0 } else { self.recent_backoffs.load(Relaxed).min(16) };
        let backoff = (limits::INITIAL_BACKOFF_MS << doublings).min(limits::MAX_BACKOFF_MS);
        self.recent_backoffs.store(doublings + 1, Relaxed);
        self.backoff_until.store(now + backoff, Relaxed);
        Duration::from_millis(backoff)
    }
}

impl Drop for Binding {
    fn drop(&mut self) {
        self.module.memory_demand.remove(self.id, *self.memory_excess.get_mut());
    }
}
