//! Conversions between the units of time that this crate uses.

use std::time::Duration;

pub(crate) fn millis(duration: Duration) -> u64 {
    duration.as_millis() as u64
}

pub(crate) fn seconds(milliseconds: u64) -> u32 {
    (milliseconds / 1000) as u32
}
