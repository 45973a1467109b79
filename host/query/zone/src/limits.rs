//! The most that one zone may hold.

/// Its file and all that it includes, together.
pub const FILE_BYTES: usize = 1 << 30;
pub const INCLUDE_DEPTH: usize = 16;
/// Bounds the work when files include each other many times over.
pub const FILES: usize = 10_000;
/// The records of all its `$GENERATE` lines, so that a small file is never much work.
pub const GENERATED: u64 = 1 << 21;
pub const RECORDS: usize = 10_000_000;
/// Names, those that only stand between others included.
pub const NAMES: usize = 20_000_000;
/// Names and record data in wire form.
pub const DATA_BYTES: usize = 1 << 30;
/// One name's records of one type, as they are sent. This leaves room in the largest message for
/// the header, the longest question and the OPT record.
pub const SET_BYTES: usize = 65_000;
/// The fields of one record.
pub(crate) const TOKENS: usize = 1 << 17;
/// With this many, the file is no zone file, and the rest of it is not read.
pub(crate) const ERRORS: usize = 10_000;
