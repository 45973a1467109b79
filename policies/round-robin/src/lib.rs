//! Takes the endpoints in turn. The variants are those of Colajanni and Yu.

use serde::Deserialize;
use windrose_sdk::{Pool, Query, Select, Settings, State, policy};

const FORMAT: &str = "round-robin/2";
/// With two alarms, an endpoint above this utilisation counts for half.
const FIRST_ALARM: f64 = 0.6;
/// The restricted variant keeps hot groups to endpoints of this relative capacity.
const LARGE: f64 = 0.8;

#[derive(Deserialize)]
#[serde(default)]
struct RoundRobin {
    variant: String,
    /// With 1, an endpoint in alarm is passed over.
    alarms: u8,
    #[serde(skip)]
    heeds_capacity: bool,
    /// Whether hot groups have a turn of their own.
    #[serde(skip)]
    has_two_turns: bool,
    /// For normal groups and for hot ones: the chance that each endpoint takes its turn.
    #[serde(skip)]
    chances: [Vec<f64>; 2],
    /// Where the previous reply of each began.
    #[serde(skip)]
    starts: [Option<usize>; 2],
    #[serde(skip)]
    last: usize,
}

impl Default for RoundRobin {
    fn default() -> Self {
        let (heeds_capacity, has_two_turns, chances, starts, last) = Default::default();
        Self {
            variant: "drr".into(),
            alarms: 1,
            heeds_capacity,
            has_two_turns,
            chances,
            starts,
            last,
        }
    }
}

impl Select for RoundRobin {
    fn configure(&mut self, _: &Settings) -> Result<(), String> {
        self.variant.make_ascii_lowercase();
        (self.heeds_capacity, self.has_two_turns) = match &*self.variant {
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
        (self.alarms <= 2).then_some(()).ok_or("`alarms` must be 0, 1 or 2".into())
    }

    fn update(&mut self, pool: &Pool) {
        let capacities = pool.relative_capacities();
        let chance = |at: usize, alarms: u8, smallest: f64| {
            let (endpoint, whole) =
                (&pool.endpoints[at], if self.heeds_capacity { capacities[at] } else { 1.0 });
            match alarms {
                _ if capacities[at] < smallest - 1e-9 => 0.0,
                1.. if endpoint.alarm => 0.0,
                2 if endpoint.utilisation > Some(FIRST_ALARM) => whole / 2.0,
                _ => whole,
            }
        };
        self.chances =
            [0.0, if self.variant == "restricted" { LARGE } else { 0.0 }].map(|smallest| {
                // When a rule leaves no endpoint, it gives way.
                let rules = [(self.alarms, smallest), (self.alarms, 0.0), (0, smallest)];
                let scaled = rules.into_iter().find_map(|(alarms, smallest)| {
                    let chances: Vec<_> =
                        (0..capacities.len()).map(|at| chance(at, alarms, smallest)).collect();
                    // With the best chance at 1, a pick takes no more than one lap.
                    let best = chances.iter().fold(0.0, |best, &it| it.max(best));
                    (best > 0.0).then(|| chances.iter().map(|it| it / best).collect())
                });
                scaled.unwrap_or_else(|| vec![1.0; capacities.len()])
            });
    }

    fn select(&mut self, query: &mut Query) -> usize {
        let is_hot = self.has_two_turns
            && query.client().demand().is_some_and(|it| it.rate * f64::from(it.groups) > it.total);
        let (chances, start) =
            (&self.chances[usize::from(is_hot)], &mut self.starts[usize::from(is_hot)]);
        // A reply's further picks follow its first, so each endpoint leads in its turn. Cores that
        // all began at the top would crowd the first endpoint of a quiet service.
        let mut at = if query.is_first() {
            start.unwrap_or_else(|| query.random().below(chances.len()))
        } else {
            self.last
        };
        for _ in chances {
            at = if at + 1 < chances.len() { at + 1 } else { 0 };
            if !query.is_picked(at)
                && (chances[at] >= 1.0 || query.random().fraction() < chances[at])
            {
                break;
            }
        }
        if query.is_first() {
            *start = Some(at);
        }
        self.last = at;
        at
    }

    fn save(&self) -> Option<State> {
        State::new(FORMAT, &self.starts)
    }

    fn restore(&mut self, state: &State) {
        self.starts = state.read(FORMAT).unwrap_or_default();
    }
}

policy!(select = RoundRobin);
