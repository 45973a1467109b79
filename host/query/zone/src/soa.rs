//! The numeric fields of an SOA record.

/// The size of the five 32-bit fields at the end of an SOA record's RDATA.
pub(crate) const TIMER_BYTES: usize = 20;

const WEEK: u32 = 7 * 86_400;
/// The upper limits of the timers, which are BIND's.
const MAX_REFRESH: u32 = 4 * WEEK;
const MAX_RETRY: u32 = 2 * WEEK;
const MAX_EXPIRE: u32 = 24 * WEEK;
/// With less, a copy could expire while its primary answers a refresh.
const MIN_EXPIRE: u32 = 5;

/// An SOA record's serial number, and its timers in seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SoaTimers {
    pub serial: u32,
    pub refresh: u32,
    pub retry: u32,
    pub expire: u32,
}

impl SoaTimers {
    /// Reads the fields from an SOA record's RDATA.
    pub fn from_rdata(rdata: &[u8]) -> Option<Self> {
        let (fields, _) = rdata.last_chunk::<TIMER_BYTES>()?.as_chunks();
        let [serial, refresh, retry, expire] =
            std::array::from_fn(|index| u32::from_be_bytes(fields[index]));
        Some(Self { serial, refresh, retry, expire })
    }

    /// Returns the timers that a secondary goes by. As in BIND, a copy does not expire before a
    /// refresh and one retry have been due.
    #[must_use]
    pub fn clamped(self) -> Self {
        let refresh = self.refresh.clamp(1, MAX_REFRESH);
        let retry = self.retry.clamp(1, MAX_RETRY);
        let expire = self.expire.clamp(MIN_EXPIRE.max(refresh + retry), MAX_EXPIRE);
        Self { refresh, retry, expire, ..self }
    }

    /// Compares serial numbers, which wrap around (RFC 1982 §3.2).
    pub fn is_newer_than(self, serial: u32) -> bool {
        self.serial.wrapping_sub(serial).cast_signed() > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timers_out_of_range_are_clamped() {
        let clamped = |[refresh, retry, expire]: [u32; 3]| {
            let timers = SoaTimers { serial: 1, refresh, retry, expire }.clamped();
            [timers.refresh, timers.retry, timers.expire]
        };
        assert_eq!(clamped([7200, 900, 1_209_600]), [7200, 900, 1_209_600]);
        assert_eq!(clamped([20, 5, 6]), [20, 5, 25]);
        assert_eq!(clamped([10, 3600, 60]), [10, 3600, 3610]);
        assert_eq!(clamped([0, 0, 0]), [1, 1, 5]);
        assert_eq!(clamped([u32::MAX; 3]), [4 * WEEK, 2 * WEEK, 24 * WEEK]);
    }

    #[test]
    fn serial_numbers_wrap_around() {
        let timers = SoaTimers { serial: 1, refresh: 0, retry: 0, expire: 0 };
        assert!(timers.is_newer_than(0) && timers.is_newer_than(u32::MAX));
        assert!(!timers.is_newer_than(1) && !timers.is_newer_than(2));
    }
}
