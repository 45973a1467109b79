//! One service's use of a policy, and its record of faults.

use std::fmt;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::module::unique_id;
use crate::slots::Slot;
use crate::stock::Stock;
use crate::{Fault, FaultKind, Module, Rejection, Settings, limits};

/// Which decision a policy makes.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Select,
    Ttl,
}

impl Role {
    pub const ALL: [Self; 2] = [Self::Select, Self::Ttl];

    /// The role's key in the configuration.
    pub fn key(self) -> &'static str {
        match self {
            Self::Select => "select",
            Self::Ttl => "ttl",
        }
    }

    /// The interface that a policy exports for it.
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

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Select => "selection",
            Self::Ttl => "TTL",
        })
    }
}

/// A module with one service's settings. All cores share it.
pub struct Binding {
    pub(crate) id: u64,
    pub(crate) seat: Slot,
    pub(crate) module: Arc<Module>,
    pub(crate) role: Role,
    pub(crate) settings: Settings,
    /// Whose state each core passes on, for as long as someone keeps that binding.
    pub(crate) predecessor: Weak<Binding>,
    ward: OnceLock<Arc<Stock>>,
    name: String,
    /// The time until which the policy is not called. A fault on one core rests it on all.
    resting_until: AtomicU64,
    /// Faults since it last ran well for a while.
    strikes: AtomicU32,
    faults: [AtomicU64; FaultKind::ALL.len()],
    /// Cores leave this alone.
    last_fault: Mutex<Option<String>>,
}

impl Binding {
    /// `name` is what the operator calls the policy.
    pub fn new(
        module: Arc<Module>,
        role: Role,
        name: String,
        settings: Settings,
        predecessor: Option<&Arc<Self>>,
    ) -> Result<Arc<Self>, Rejection> {
        if !module.has(role) {
            return Err(Rejection::WrongRole(role));
        }
        let predecessor = predecessor.filter(|_| module.takes_state[role as usize]);
        Ok(Arc::new(Self {
            id: unique_id(),
            seat: module.seats.take(),
            module,
            role,
            settings,
            predecessor: predecessor.map(Arc::downgrade).unwrap_or_default(),
            ward: OnceLock::new(),
            name,
            resting_until: AtomicU64::new(0),
            strikes: AtomicU32::new(0),
            faults: Default::default(),
            last_fault: Mutex::default(),
        }))
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn role(&self) -> Role {
        self.role
    }

    pub fn module(&self) -> &Arc<Module> {
        &self.module
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn faults(&self, kind: FaultKind) -> u64 {
        self.faults[kind as usize].load(Relaxed)
    }

    pub fn total_faults(&self) -> u64 {
        FaultKind::ALL.into_iter().map(|kind| self.faults(kind)).sum()
    }

    pub fn last_fault(&self) -> Option<String> {
        self.last_fault.lock().ok()?.clone()
    }

    pub fn set_last_fault(&self, fault: &Fault) {
        if let Ok(mut last) = self.last_fault.lock() {
            *last = Some(fault.to_string());
        }
    }

    /// Moves it out of the instances that the module's other bindings use, for good, so that its
    /// faults and leaks no longer cost them their state. This is slow.
    pub fn isolate(&self) -> Result<(), Rejection> {
        if self.ward.get().is_none() {
            drop(self.ward.set(self.module.ward()?));
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn stock(&self) -> &Arc<Stock> {
        self.ward.get().unwrap_or(&self.module.shared)
    }

    /// Whether the policy is being left out after a fault.
    #[inline]
    pub fn is_resting(&self, now: u64) -> bool {
        now < self.resting_until.load(Relaxed)
    }

    /// Counts a fault and returns how long the policy now rests.
    pub(crate) fn strike(&self, kind: FaultKind, now: u64) -> Duration {
        self.faults[kind as usize].fetch_add(1, Relaxed);
        let rested_until = self.resting_until.load(Relaxed);
        if now < rested_until {
            // Another core met the same fault a moment ago.
            return Duration::from_millis(rested_until - now);
        }
        let forgiven = now - rested_until > limits::LONGEST_PAUSE_MS;
        let strikes = if forgiven { 0 } else { self.strikes.load(Relaxed).min(16) };
        let pause = (limits::FIRST_PAUSE_MS << strikes).min(limits::LONGEST_PAUSE_MS);
        self.strikes.store(strikes + 1, Relaxed);
        self.resting_until.store(now + pause, Relaxed);
        Duration::from_millis(pause)
    }
}
