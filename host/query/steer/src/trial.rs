//! A trial of a candidate policy alongside the live policy, with statistics for both.

use std::fmt;

use serde::{Deserialize, Serialize};
use windrose_clients::mix64;
use windrose_model::Service;
use windrose_policy::Digest;

use crate::worker_counters::PerWorkerCounters;
use crate::{BoundRule, Choice, Counter};

/// A shadow call is charged one microsecond for this much fuel. This limits a worker to about 1%
/// of its time in shadow calls.
const SHADOW_FUEL_PER_MICROSECOND: u64 = 20;
/// The minimum charge, which limits a worker to 1,000 shadow calls per second.
const SHADOW_MIN_CHARGE_US: u64 = 1_000;
/// How far charges may run ahead of the clock, so that a short burst of queries is compared in
/// full.
const SHADOW_BURST_US: u64 = 100_000;

// Columns of a trial's own counters.
const AGREEMENTS: usize = 0;
const SHADOW_CHARGED_UNTIL_US: usize = 1;

// Columns of `TrialStats`. There are two per endpoint, starting at `FIRST_ENDPOINT`.
const DECISIONS: usize = 0;
const FUEL: usize = 1;
const TTL_SUM: usize = 2;
const FIRST_ENDPOINT: usize = 3;

/// How a candidate takes part in decisions.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum TrialMode {
    /// The candidate is called, but its result is never used.
    Shadow,
    /// The candidate answers this percentage of client groups.
    Canary(f64),
}

impl fmt::Display for TrialMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Shadow => f.write_str("shadow"),
            Self::Canary(percent) => write!(f, "{percent}% canary"),
        }
    }
}

/// The options that the operator gave for a trial.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct TrialOptions {
    pub mode: TrialMode,
    /// The number of faults after which the candidate is no longer called.
    pub max_faults: u32,
}

/// A running trial.
pub struct Trial {
    pub candidate: BoundRule,
    pub options: TrialOptions,
    pub live_stats: TrialStats,
    pub candidate_stats: TrialStats,
    counters: PerWorkerCounters,
    /// Keeps the same clients from being in the canary of every service.
    salt: u64,
}

impl Trial {
    /// Starts a trial with empty statistics.
    pub fn new(
        service: &Service,
        candidate: BoundRule,
        options: TrialOptions,
        workers: usize,
    ) -> Self {
        let columns = FIRST_ENDPOINT + 2 * service.pool.endpoints.len();
        Self {
            candidate,
            options,
            live_stats: TrialStats(PerWorkerCounters::new(columns, workers)),
            candidate_stats: TrialStats(PerWorkerCounters::new(columns, workers)),
            counters: PerWorkerCounters::new(SHADOW_CHARGED_UNTIL_US + 1, workers),
            salt: Digest::of(service.name.to_string().as_bytes()).prefix(),
        }
    }

    /// Returns whether the candidate has reached its fault limit.
    pub fn has_failed(&self) -> bool {
        self.candidate.faults() >= self.options.max_faults.into()
    }

    /// Returns the number of shadow decisions in which both policies gave the same result.
    pub fn agreements(&self) -> u64 {
        self.counters.total(AGREEMENTS)
    }

    /// Returns whether a canary of this size includes the client group. The result is the same on
    /// every worker, node and release, and a larger canary includes all of a smaller one.
    pub(crate) fn is_in_canary(&self, percent: f64, group: u64) -> bool {
        let hash = mix64(group ^ self.salt) >> 32;
        (hash as f64) < percent / 100.0 * 2f64.powi(32)
    }

    /// Returns whether the worker may make another shadow call.
    pub(crate) fn has_shadow_budget(&self, worker: Option<usize>, now_ms: u64) -> bool {
        let charged_until = self.counters.get(worker, SHADOW_CHARGED_UNTIL_US);
        charged_until.map_or(0, Counter::get) < now_ms * 1000 + SHADOW_BURST_US
    }

    /// Charges a shadow call to the worker's budget.
    pub(crate) fn charge_shadow(&self, worker: Option<usize>, now_ms: u64, fuel: u64) {
        if let Some(charged_until) = self.counters.get(worker, SHADOW_CHARGED_UNTIL_US) {
            let idle_us = (now_ms * 1000).saturating_sub(charged_until.get());
            let charge_us = (fuel / SHADOW_FUEL_PER_MICROSECOND).max(SHADOW_MIN_CHARGE_US);
            charged_until.add(idle_us + charge_us);
        }
    }

    /// Counts an agreement if the two choices are equivalent.
    pub(crate) fn compare(&self, worker: Option<usize>, live: &Choice, shadow: &Choice) {
        // Resolvers shuffle records, so their order does not matter.
        let is_same = live.ttl == shadow.ttl
            && live.endpoints.len() == shadow.endpoints.len()
            && live.endpoints.iter().all(|pick| shadow.endpoints.contains(pick));
        self.counters.add(worker, AGREEMENTS, is_same.into());
    }
}

/// The statistics of one policy in a trial. In a selection trial, the TTLs are 0.
pub struct TrialStats(PerWorkerCounters);

impl TrialStats {
    /// Returns the number of decisions.
    pub fn decisions(&self) -> u64 {
        self.0.total(DECISIONS)
    }

    /// Returns the fuel used by all decisions.
    pub fn fuel(&self) -> u64 {
        self.0.total(FUEL)
    }

    /// Returns the sum of the TTLs of all decisions.
    pub fn ttl_sum(&self) -> u64 {
        self.0.total(TTL_SUM)
    }

    /// Returns how many decisions picked the endpoint with this index, and the sum of their TTLs.
    pub fn endpoint(&self, index: usize) -> (u64, u64) {
        let column = FIRST_ENDPOINT + 2 * index;
        (self.0.total(column), self.0.total(column + 1))
    }

    /// Records a decision. `endpoints` are indices into the service's endpoints.
    pub(crate) fn record(
        &self,
        worker: Option<usize>,
        endpoints: impl Iterator<Item = u16>,
        ttl: u32,
        fuel: u64,
    ) {
        self.0.add(worker, DECISIONS, 1);
        self.0.add(worker, FUEL, fuel);
        self.0.add(worker, TTL_SUM, ttl.into());

        for index in endpoints {
            let column = FIRST_ENDPOINT + 2 * usize::from(index);
            self.0.add(worker, column, 1);
            self.0.add(worker, column + 1, ttl.into());
        }
    }
}
