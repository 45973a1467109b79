//! Colouring, which finds a resolver's clients by giving it a spare address: the `[colouring]`
//! section.

use std::time::Duration;

use serde::{Deserialize, Serialize};

const MINUTE: Duration = Duration::from_secs(60);
const DAY: Duration = Duration::from_secs(86_400);

/// The settings for colouring.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Colouring {
    /// Whether a spare address is given to a set of resolvers, which is split in each round.
    pub is_hierarchical: bool,
    /// The longest TTL of a spare address.
    pub ttl: Duration,
    /// How long a resolver may send no query before it loses its lease.
    pub abandon: Duration,
    /// How long a lease or a round lasts.
    pub colour: Duration,
    /// How long an address stays unused after its last answer has expired.
    pub quarantine: Duration,
    /// The lowest request rate, per second, that counts as load.
    pub min_load: f64,
    /// How long a learned mapping is kept.
    pub max_age: Duration,
    /// The most client prefixes that are mapped to resolvers.
    pub prefixes: usize,
}

impl Default for Colouring {
    fn default() -> Self {
        Self {
            is_hierarchical: false,
            ttl: MINUTE,
            abandon: 5 * MINUTE,
            colour: 10 * MINUTE,
            quarantine: 5 * MINUTE,
            min_load: 0.1,
            max_age: 7 * DAY,
            prefixes: 1_000_000,
        }
    }
}
