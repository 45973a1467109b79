//! The wall clock, as it is stored and shown.

use std::sync::LazyLock;
use std::time::{Duration, Instant, UNIX_EPOCH};

/// The last second that RFC 3339 can write, at the end of the year 9999.
const LAST_SECOND: u64 = 253_402_300_799;

/// Returns the milliseconds since 1970.
pub fn unix_ms() -> u64 {
    windrose_simulated::unix_ms()
        .unwrap_or_else(|| UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64)
}

/// Returns the seconds since 1970 by the wall clock at the first call, and by the monotonic clock
/// since. Deadlines on it are not moved by a jump of the wall clock.
pub fn steady_seconds() -> u64 {
    static START: LazyLock<(Instant, u64)> = LazyLock::new(|| (Instant::now(), unix_ms()));

    let (started, started_ms) = *START;
    (started_ms + started.elapsed().as_millis() as u64) / 1000
}

/// Writes seconds since 1970 in the form of RFC 3339.
pub fn format_seconds(unix_seconds: u64) -> String {
    let time = UNIX_EPOCH + Duration::from_secs(unix_seconds.min(LAST_SECOND));
    humantime::format_rfc3339_seconds(time).to_string()
}

/// Writes milliseconds since 1970 in the form of RFC 3339, to the second.
pub fn format_ms(unix_ms: u64) -> String {
    format_seconds(unix_ms / 1000)
}
