//! Values for this crate's tests.

use std::sync::Arc;
use std::time::Duration;

use windrose_model::{Address, CheckMethod, CheckTiming, Observers, Protocol};
use windrose_probe::{Health, Target};

use crate::CheckSpec;

/// Returns a TCP check with an interval and a timeout of one second.
pub(crate) fn spec(observers: Observers) -> CheckSpec {
    let second = Duration::from_secs(1);
    let method = CheckMethod { port: 1, timeout: second, protocol: Protocol::Tcp, tls: None };
    CheckSpec {
        target: Target { address: Address::Ip([127, 0, 0, 1].into()), method: Arc::new(method) },
        timing: CheckTiming { interval: second, jitter: Duration::ZERO, rise: 1, fall: 1 },
        observers,
        quorum: None,
    }
}

pub(crate) fn health(up: bool, value: f64) -> Health {
    Health { up, streak: 0, value: Some(value), error: None }
}
