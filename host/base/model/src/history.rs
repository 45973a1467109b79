//! The history database: the `[history]` section.

use std::time::Duration;

use serde::{Deserialize, Serialize};

const HOUR: Duration = Duration::from_secs(3600);

/// The settings for recording history.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    pub enabled: bool,
    /// How long the values by minute, by hour and by day are kept.
    pub retention: [Duration; 3],
    /// Whether a node in a fleet stores the other nodes' history along with its own.
    pub collect: bool,
}

impl Default for History {
    fn default() -> Self {
        Self {
            enabled: true,
            retention: [25, 35 * 24, 400 * 24].map(|hours| HOUR * hours),
            collect: true,
        }
    }
}
