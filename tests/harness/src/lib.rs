//! Starts programs and sends queries, for tests and benchmarks. All traffic stays on loopback.

#![forbid(unsafe_code)]

mod datagram;
mod folder;
mod growth;
mod mmdb;
mod process;
mod question;
pub mod wasm;

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

pub use datagram::{PendingQuery, exchange};
pub use folder::{TestDir, ZONE_HEAD};
pub use growth::assert_no_steady_growth;
pub use mmdb::{city, mmdb};
pub use process::Process;
pub use question::TestQuery;

/// Far longer than anything takes, so that a busy machine fails no test.
pub const TEST_TIMEOUT: Duration = Duration::from_secs(60);

/// Panics if `condition` does not come true in time.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < TEST_TIMEOUT, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A port that is free for UDP and TCP. It lies below those that the kernel gives to clients,
/// and is not returned twice, so it stays free until the caller uses it.
pub fn free_port() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let next =
        || 10_000 + (std::process::id() * 997 + NEXT.fetch_add(1, Ordering::Relaxed)) % 20_000;
    // Binding to find out could leave the port with a child that another thread is forking.
    let tables =
        ["tcp", "tcp6", "udp", "udp6"].map(|it| std::fs::read_to_string(format!("/proc/net/{it}")));
    let in_use: String = tables.into_iter().flatten().collect();
    let is_free = |port: &u16| !in_use.contains(&format!(":{port:04X} "));
    std::iter::repeat_with(next)
        .map(|port| port as u16)
        .take(1000)
        .find(is_free)
        .expect("a free port")
}
