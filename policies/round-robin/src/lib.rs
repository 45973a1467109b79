//! Takes the endpoints in turn. The variants are those of Colajanni and Yu.

use serde::Deserialize;
use windrose_sdk::{Pool, Query, Select, Settings, State, policy};

const FORMAT: &str = "round-robin/2";
/// With `alarms = 2`, the probability of an endpoint above this utilisation is halved.
const FIRST_ALARM: f64 = 0.6;
/// The restricted variant sends hot groups only to endpoints with at least this relative capacity.
const LARGE_CAPACITY: f64 = 0.8;

#[derive(Deserialize)]
#[serde(default)]
struct RoundRobin {
    variant: String,
    /// With 1, an endpoint in alarm is skipped.
    alarms: u8,
    #[serde(skip)]
    uses_capacity: bool,
    /// Whether hot groups (those above the mean demand) have their own rotation.
    #[serde(skip)]
    has_hot_rotation: bool,
    /// For normal groups and for hot ones: the probability that each endpoint takes its turn.
    #[serde(skip)]
    probabilities: [Vec<f64>; 2],
    /// For normal groups and for hot ones: the first pick of the previous reply.
    #[serde(skip)]
    starts: [Option<usize>; 2],
    #[serde(skip)]
    last: usize,
}

impl Default for RoundRobin {
    fn default() -> Self {
        Self {
            variant: "drr".into(),
            alarms: 1,
            uses_capacity: false,
            has_hot_rotation: false,
            probabilities: Default::default(),
            starts: [None; 2],
            last: 0,
        }
    }
}

impl Select for RoundRobin {
    fn configure(&mut self, _: &Settings) -> Result<(), String> {
        self.variant.make_ascii_lowercase();
        (self.uses_capacity, self.has_hot_rotation) = match &*self.variant {
            "drr" => (false, false),
            "drr2" => (false, true),
            "prr" => (true, false),
            "prr2" | "restricted" => (true, true),
            other => {
                return Err(format!(
                    "`variant` must be drr, drr2, prr, prr2 or restricted, not {other:?}"
                ));
            }
        };

        if self.alarms > 2 {
            return Err("`alarms` must be 0, 1 or 2".into());
        }
        Ok(())
    }

    fn update(&mut self, pool: &Pool) {
        let capacities = pool.relative_capacities();
        let probability = |position: usize, alarms: u8, min_capacity: f64| {
            let endpoint = &pool.endpoints[position];
            let base = if self.uses_capacity { capacities[position] } else { 1.0 };
            match alarms {
                _ if capacities[position] < min_capacity - 1e-9 => 0.0,
                1.. if endpoint.alarm => 0.0,
                2 if endpoint.utilisation > Some(FIRST_ALARM) => base / 2.0,
                _ => base,
            }
        };
        let probabilities_from = |min_capacity: f64| {
            // A rule that would exclude every endpoint is dropped.
            let rules = [(self.alarms, min_capacity), (self.alarms, 0.0), (0, min_capacity)];
            for (alarms, min_capacity) in rules {
                let probabilities: Vec<_> = (0..capacities.len())
                    .map(|position| probability(position, alarms, min_capacity))
                    .collect();
                // With the highest probability scaled to 1, a pick needs at most one pass.
                let highest = probabilities.iter().copied().fold(0.0, f64::max);
                if highest > 0.0 {
                    return probabilities.iter().map(|probability| probability / highest).collect();
                }
            }
            vec![1.0; capacities.len()]
        };

        let hot_min_capacity = if self.variant == "restricted" { LARGE_CAPACITY } else { 0.0 };
        self.probabilities = [0.0, hot_min_capacity].map(probabilities_from);
    }

    fn select(&mut self, query: &mut Query) -> usize {
        let is_hot = self.has_hot_rotation
            && query
                .client()
                .demand()
                .is_some_and(|demand| demand.rate * f64::from(demand.groups) > demand.total);
        let rotation = if is_hot { 1 } else { 0 };
        let probabilities = &self.probabilities[rotation];
        let start = &mut self.starts[rotation];

        // A reply's further picks follow its first, so each endpoint comes first in its turn. Each
        // worker starts at a random position, as otherwise they would all favour the first endpoint
        // of a service with few queries.
        let mut position = if query.is_first() {
            start.unwrap_or_else(|| query.random().below(probabilities.len()))
        } else {
            self.last
        };
        for _ in probabilities {
            position = if position + 1 < probabilities.len() { position + 1 } else { 0 };
            if !query.is_picked(position)
                && (probabilities[position] >= 1.0
                    || query.random().fraction() < probabilities[position])
            {
                break;
            }
        }

        if query.is_first() {
            *start = Some(position);
        }
        self.last = position;
        position
    }

    fn save(&self) -> Option<State> {
        State::new(FORMAT, &self.starts)
    }

    fn restore(&mut self, state: &State) {
        self.starts = state.read(FORMAT).unwrap_or_default();
    }
}

policy!(select = RoundRobin);
