//! Waits for a condition by polling.

use std::time::{Duration, Instant};

/// How long a test waits for anything. It is generous, so that a busy machine fails no test.
pub const TEST_TIMEOUT: Duration = Duration::from_secs(60);

const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// Polls `condition` until it is true, and panics after [`TEST_TIMEOUT`].
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < TEST_TIMEOUT, "timed out waiting until {what}");
        std::thread::sleep(POLL_INTERVAL);
    }
}
