//! Extended DNS errors (RFC 8914).

/// The codes of RFC 8914 §4 that the server sends.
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

/// Why a query failed, for whoever reads the reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ExtendedError {
    pub code: ExtendedErrorCode,
    /// Kept short, so that an error is never much larger than the query that drew it.
    pub text: &'static str,
}
