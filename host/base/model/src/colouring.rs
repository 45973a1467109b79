//! `[colouring]`, and the rules for spare addresses.

use std::time::Duration;

use serde::{Deserialize, Serialize};

const MINUTE: Duration = Duration::from_secs(60);
const DAY: Duration = Duration::from_secs(86_400);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Colouring {
    pub is_hierarchical: bool,
    /// The longest TTL of a spare address.
    pub ttl: Duration,
    /// A resolver that stays away for this long loses its lease.
    pub abandon: Duration,
    /// How long a lease or a round lasts.
    pub colour: Duration,
    /// How long an address rests after its last answer has expired.
    pub quarantine: Duration,
    /// Requests a second that count as load.
    pub min_load: f64,
    pub max_age: Duration,
    pub prefixes: usize,
}

impl Default for Colouring {
    fn default() -> Self {
        let (ttl, abandon, colour, quarantine) = (MINUTE, 5 * MINUTE, 10 * MINUTE, 5 * MINUTE);
        Self {
            is_hierarchical: false,
            ttl,
            abandon,
            colour,
            quarantine,
            min_load: 0.1,
            max_age: 7 * DAY,
            prefixes: 1_000_000,
        }
    }
}
