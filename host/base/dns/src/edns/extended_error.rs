//! Extended DNS errors (RFC 8914).

/// The INFO-CODEs of RFC 8914 §4 that the server sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExtendedErrorCode {
    Other = 0,
    Stale = 3,
    CachedError = 13,
    NotReady = 14,
    Prohibited = 18,
    StaleNxDomain = 19,
    NotAuthoritative = 20,
    NotSupported = 21,
    NetworkError = 23,
    InvalidQueryType = 30,
}

/// An extended error, which tells the client why its query failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ExtendedError {
    pub code: ExtendedErrorCode,
    /// The EXTRA-TEXT. Keep it short, so that the reply is never much larger than the query.
    pub text: &'static str,
}
