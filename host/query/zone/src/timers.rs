//! The numbers of an SOA record.

/// All but the serial are seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Timers {
    pub serial: u32,
    pub refresh: u32,
    pub retry: u32,
    pub expire: u32,
}

impl Timers {
    pub fn of(soa: &[u8]) -> Option<Self> {
        let (words, _) = soa.last_chunk::<20>()?.as_chunks();
        let [serial, refresh, retry, expire] =
            std::array::from_fn(|it| u32::from_be_bytes(words[it]));
        Some(Self { serial, refresh, retry, expire })
    }

    /// RFC 1982 §3.2.
    pub fn is_newer_than(self, serial: u32) -> bool {
        self.serial.wrapping_sub(serial).cast_signed() > 0
    }
}
