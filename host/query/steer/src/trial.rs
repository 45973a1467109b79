//! A candidate that runs beside a service's live policy, and the record of both.

use std::fmt;

use serde::{Deserialize, Serialize};
use windrose_clients::scramble;
use windrose_model::Service;
use windrose_policy::Digest;

use crate::grid::Grid;
use crate::{Choice, Decider};

/// A shadow decision is charged a microsecond for this much fuel, and at least the minimum. A core
/// thus makes at most 1,000 a second, and spends about a hundredth of its time on them.
const SHADOW_FUEL_A_MICROSECOND: u64 = 20;
const SHADOW_MINIMUM_MICROSECONDS: u64 = 1_000;
/// How far a core may run ahead of that, so that a short burst of queries is compared whole.
const SHADOW_BURST_MICROSECONDS: u64 = 100_000;

/// The columns of a trial's own row.
const AGREED: usize = 0;
const SHADOW_DEBT_UNTIL: usize = 1;
/// The columns of a score. Two follow for each endpoint.
const DECISIONS: usize = 0;
const FUEL: usize = 1;
const TTLS: usize = 2;
const ENDPOINTS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// The candidate is asked too, and never heeded.
    Shadow,
    /// The candidate answers this percentage of client groups.
    Canary(f64),
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Shadow => f.write_str("shadow"),
            Self::Canary(percent) => write!(f, "{percent}% canary"),
        }
    }
}

/// What the operator asked of a trial.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Terms {
    pub mode: Mode,
    /// The candidate's last fault: at this many it is called no more.
    pub max_faults: u32,
}

pub struct Trial {
    pub candidate: Decider,
    pub terms: Terms,
    pub live_score: Score,
    pub candidate_score: Score,
    own: Grid,
    salt: u64,
}

impl Trial {
    pub fn new(service: &Service, candidate: Decider, terms: Terms, cores: usize) -> Self {
        let score = || Score(Grid::new(ENDPOINTS + 2 * service.pool.endpoints.len(), cores));
        // Without it the same clients would be the first to meet every service's candidates.
        let salt = Digest::of(service.name.to_string().as_bytes()).prefix();
        let own = Grid::new(SHADOW_DEBT_UNTIL + 1, cores);
        Self { candidate, terms, live_score: score(), candidate_score: score(), own, salt }
    }

    pub fn has_failed(&self) -> bool {
        self.candidate.faults() >= self.terms.max_faults.into()
    }

    /// In how many shadow decisions the two came to the same result.
    pub fn agreed(&self) -> u64 {
        self.own.total(AGREED)
    }

    /// Whether a canary of this size holds the group. It is the same on every core, node and
    /// release, and a larger canary holds all of a smaller one.
    pub(crate) fn holds(&self, percent: f64, group: u64) -> bool {
        ((scramble(group ^ self.salt) >> 32) as f64) < percent / 100.0 * 2f64.powi(32)
    }

    pub(crate) fn may_shadow(&self, core: Option<usize>, now: u64) -> bool {
        let debt_until = self.own.cell(core, SHADOW_DEBT_UNTIL).map_or(0, |it| it.get());
        debt_until < now * 1000 + SHADOW_BURST_MICROSECONDS
    }

    pub(crate) fn charge_shadow(&self, core: Option<usize>, now: u64, fuel: u64) {
        if let Some(debt_until) = self.own.cell(core, SHADOW_DEBT_UNTIL) {
            let cost = (fuel / SHADOW_FUEL_A_MICROSECOND).max(SHADOW_MINIMUM_MICROSECONDS);
            debt_until.add((now * 1000).saturating_sub(debt_until.get()) + cost);
        }
    }

    pub(crate) fn compare(&self, core: Option<usize>, a: &Choice, b: &Choice) {
        // Resolvers shuffle records, so their order is no difference.
        let is_same = a.ttl == b.ttl
            && a.endpoints.len() == b.endpoints.len()
            && a.endpoints.iter().all(|pick| b.endpoints.contains(pick));
        self.own.add(core, AGREED, is_same.into());
    }
}

/// One side's decisions in a trial. In a selection trial the TTLs are 0.
pub struct Score(Grid);

impl Score {
    pub fn decisions(&self) -> u64 {
        self.0.total(DECISIONS)
    }

    /// The sum over all decisions.
    pub fn fuel(&self) -> u64 {
        self.0.total(FUEL)
    }

    /// The sum over all decisions.
    pub fn ttls(&self) -> u64 {
        self.0.total(TTLS)
    }

    /// How many decisions picked the endpoint at this index of the service, and the sum of their
    /// TTLs.
    pub fn endpoint(&self, index: usize) -> (u64, u64) {
        (self.0.total(ENDPOINTS + 2 * index), self.0.total(ENDPOINTS + 2 * index + 1))
    }

    /// `endpoints` are indices into the service.
    pub(crate) fn add(
        &self,
        core: Option<usize>,
        endpoints: impl Iterator<Item = u16>,
        ttl: u32,
        fuel: u64,
    ) {
        for (column, count) in [(DECISIONS, 1), (FUEL, fuel), (TTLS, ttl.into())] {
            self.0.add(core, column, count);
        }
        for column in endpoints.map(|index| ENDPOINTS + 2 * usize::from(index)) {
            self.0.add(core, column, 1);
            self.0.add(core, column + 1, ttl.into());
        }
    }
}
