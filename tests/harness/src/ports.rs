//! Finds ports for the servers that tests start.

use std::sync::atomic::{AtomicU32, Ordering};

const FIRST_PORT: u32 = 10_000;
const PORT_COUNT: u32 = 20_000;
const MAX_ATTEMPTS: usize = 1000;

/// Returns a port that is free for both UDP and TCP.
///
/// The port is below the kernel's ephemeral range and is not returned twice, so it stays free until
/// the caller binds it.
pub fn free_port() -> u16 {
    // A trial bind could leak the socket to a child process that another thread is forking.
    let socket_tables: String = ["tcp", "tcp6", "udp", "udp6"]
        .into_iter()
        .filter_map(|protocol| std::fs::read_to_string(format!("/proc/net/{protocol}")).ok())
        .collect();

    std::iter::repeat_with(next_candidate)
        .take(MAX_ATTEMPTS)
        .find(|port| !socket_tables.contains(&format!(":{port:04X} ")))
        .expect("a free port")
}

/// Returns the next port in sequence. Each test process starts at a different point of the range.
fn next_candidate() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);

    let start = std::process::id() * 997;
    let offset = NEXT.fetch_add(1, Ordering::Relaxed);
    (FIRST_PORT + (start + offset) % PORT_COUNT) as u16
}
