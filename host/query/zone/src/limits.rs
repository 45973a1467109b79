//! Size limits for one zone.

/// The combined size of the zone file and its includes.
pub const MAX_FILE_BYTES: usize = 1 << 30;
/// How deeply `$INCLUDE` may be nested.
pub const MAX_INCLUDE_DEPTH: usize = 16;
/// The number of files read. This bounds the work when files include each other many times.
pub const MAX_FILES: usize = 10_000;
/// The number of records from all `$GENERATE` lines, so that a small file is never much work.
pub const MAX_GENERATED_RECORDS: u64 = 1 << 21;
/// The number of records, including those that are ignored for being outside the zone.
pub const MAX_RECORDS: usize = 10_000_000;
/// The number of names, including empty non-terminals.
pub const MAX_NAMES: usize = 20_000_000;
/// The combined size of the names and the RDATA, in wire format.
pub const MAX_DATA_BYTES: usize = 1 << 30;
/// The size of one RRset in a reply. This leaves room in the largest message for the header, the
/// longest question and the OPT record.
pub const MAX_RRSET_BYTES: usize = 65_000;
/// The number of fields in one record.
pub(crate) const MAX_TOKENS: usize = 1 << 17;
/// The number of errors at which parsing stops, because the file is evidently not a zone file.
pub(crate) const MAX_ERRORS: usize = 10_000;
