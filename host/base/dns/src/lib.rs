//! The DNS wire format. Decoding a query and encoding a reply allocate nothing.

#![forbid(unsafe_code)]

mod codes;
pub mod edns;
mod message;
pub mod name;
mod query;
mod reply;

pub use codes::{CLASS_ANY, CLASS_IN, Rcode, RecordType};
pub use message::{Message, Record, append_additional, encode_question};
pub use name::{Name, NameBuf, NameError};
pub use query::{Defect, Query};
pub use reply::{Full, Mark, Reply, Section};

/// The length of a message's fixed header.
pub const HEADER_LEN: usize = 12;
/// The largest message, which only TCP can carry.
pub const MAX_MESSAGE: usize = 65_535;
/// The largest TTL (RFC 2181 §8).
pub const MAX_TTL: u32 = i32::MAX as u32;

/// Seconds since 1970, the clock of signatures and cookies.
pub fn unix_time() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}
