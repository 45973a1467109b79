//! Demand estimation: the `[demand]` section.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The settings for estimating demand and utilisation.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Demand {
    /// The utilisation above which an endpoint is in alarm.
    pub alarm: f64,
    /// The time over which utilisation is averaged.
    pub window: Duration,
    /// How long a client stays on an endpoint, on average.
    pub session: Duration,
    /// The most client groups that are tracked, for all services together.
    pub groups: usize,
}

impl Default for Demand {
    fn default() -> Self {
        Self {
            alarm: 0.75,
            window: Duration::from_secs(16),
            session: Duration::from_secs(300),
            groups: 200_000,
        }
    }
}
