//! Takes the endpoints in turn, whatever their weights.

use serde::Deserialize;
use windrose_sdk::{Query, Select, State, policy};

const FORMAT: &str = "round-robin/1";

#[derive(Deserialize)]
struct RoundRobin {
    /// Where the previous reply began.
    #[serde(skip)]
    start: Option<usize>,
    #[serde(skip)]
    last: usize,
}

impl Select for RoundRobin {
    fn select(&mut self, query: &mut Query) -> usize {
        let count = query.endpoints().len();
        self.last = match self.start {
            // A reply's further picks follow its first, so each endpoint leads in its turn.
            Some(start) if query.is_picked(start) => (self.last + 1) % count,
            Some(start) => *self.start.insert((start + 1) % count),
            // Cores that all began at the top would crowd the first endpoint of a quiet service.
            None => *self.start.insert(query.random().below(count)),
        };
        self.last
    }

    fn save(&self) -> Option<State> {
        State::new(FORMAT, &self.start)
    }

    fn restore(&mut self, state: &State) {
        self.start = state.read(FORMAT);
    }
}

policy!(select = RoundRobin);
