//! The monotonic clock, by way of the runtime, so that tests can control it.

use std::time::Instant;

pub(crate) fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}
