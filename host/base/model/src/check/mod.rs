//! `[check.NAME]`

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

mod method;
mod observers;

pub use method::*;
pub use observers::{ObserverSpec, Observers};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Check {
    /// In lower case.
    pub name: String,

    pub method: Arc<CheckMethod>,
    pub timing: CheckTiming,
    pub from: ObserverSpec,
    /// How many observers must find an endpoint down; none for most of them.
    pub quorum: Option<u32>,
    /// The name under which policies get its figure; none for the load.
    pub metric: Option<String>,
    /// What its figure is multiplied by.
    pub scale: f64,
}

impl Check {
    /// Creates a placeholder that refers to the check with this name. `Model::apply` resolves it.
    pub fn reference(name: &str) -> Self {
        Self { name: name.to_lowercase(), ..Self::of_loss(Duration::ZERO) }
    }

    /// The check behind `[loss]`.
    pub fn of_loss(interval: Duration) -> Self {
        let timeout = interval.max(Duration::from_secs(1)).min(Duration::from_secs(2));
        let method =
            Arc::new(CheckMethod { port: 0, timeout, protocol: Protocol::Loss, tls: None });
        let timing = CheckTiming { interval, jitter: interval / 10, rise: 1, fall: 1 };
        let (from, quorum, metric) = Default::default();
        Self { name: "loss".into(), method, timing, from, quorum, metric, scale: 1.0 }
    }
}
