//! The DNS wire format. Decoding a query and encoding a reply do not allocate.

#![forbid(unsafe_code)]

mod codes;
pub mod edns;
mod error;
mod header;
mod message;
pub mod name;
mod query;
mod reply;

pub use codes::{CLASS_ANY, CLASS_IN, Rcode, RecordType};
pub use error::{BufferFull, QueryError};
pub use header::{HEADER_LEN, Section};
pub use message::{Message, Record, append_additional, encode_question};
pub use name::{Name, NameBuf, NameError};
pub use query::Query;
pub use reply::{Checkpoint, Reply};

/// The length of the largest message, which only TCP can carry.
pub const MAX_MESSAGE: usize = 65_535;
/// The largest TTL (RFC 2181 §8).
pub const MAX_TTL: u32 = i32::MAX as u32;

/// Returns the Unix time in seconds, as used in signatures and cookies.
pub fn unix_time() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}
