//! Health checks: the `[check.NAME]` sections.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

mod method;
mod observers;

pub use method::*;
pub use observers::{ObserverSpec, Observers};

/// A named health check, which services and meters refer to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Check {
    /// The name, in lower case.
    pub name: String,
    pub method: Arc<CheckMethod>,
    pub timing: CheckTiming,
    pub from: ObserverSpec,
    /// The number of observers that must find an endpoint down. The default is a majority.
    pub quorum: Option<u32>,
    /// The name under which policies get the check's value. Without one, the value is the load.
    pub metric: Option<String>,
    /// The factor by which the check's value is multiplied.
    pub scale: f64,
}

impl Check {
    /// Creates a placeholder that refers to the check with this name. `Model::apply` resolves it.
    pub fn reference(name: &str) -> Self {
        Self { name: name.to_lowercase(), ..Self::of_loss(Duration::ZERO) }
    }

    /// Returns the check that `[loss]` runs.
    pub fn of_loss(interval: Duration) -> Self {
        let timeout = interval.clamp(Duration::from_secs(1), Duration::from_secs(2));
        let method =
            Arc::new(CheckMethod { port: 0, timeout, protocol: Protocol::Loss, tls: None });
        let timing = CheckTiming { interval, jitter: interval / 10, rise: 1, fall: 1 };
        Self {
            name: "loss".into(),
            method,
            timing,
            from: ObserverSpec::default(),
            quorum: None,
            metric: None,
            scale: 1.0,
        }
    }
}
