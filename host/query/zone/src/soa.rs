//! The numeric fields of an SOA record.

/// The size of the five 32-bit fields at the end of an SOA record's RDATA.
pub(crate) const TIMER_BYTES: usize = 20;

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

    /// Compares serial numbers, which wrap around (RFC 1982 §3.2).
    pub fn is_newer_than(self, serial: u32) -> bool {
        self.serial.wrapping_sub(serial).cast_signed() > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn serial_numbers_wrap_around() {
        let timers = SoaTimers { serial: 1, refresh: 0, retry: 0, expire: 0 };
        assert!(timers.is_newer_than(0) && timers.is_newer_than(u32::MAX));
        assert!(!timers.is_newer_than(1) && !timers.is_newer_than(2));
    }
}
