//! `[history]`

use std::time::Duration;

use serde::{Deserialize, Serialize};

const HOUR: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    pub enabled: bool,
    /// How long the figures by minute, by hour and by day are kept.
    pub retention: [Duration; 3],
    /// Whether a node of a fleet keeps the others' history with its own.
    pub collect: bool,
}

impl Default for History {
    fn default() -> Self {
        Self {
            enabled: true,
            retention: [25, 35 * 24, 400 * 24].map(|it| HOUR * it),
            collect: true,
        }
    }
}
