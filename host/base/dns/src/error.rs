//! Errors from decoding a query and from encoding a reply.

/// The reason that a query cannot be answered normally.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum QueryError {
    Malformed,
    /// The ECS option is invalid or appears twice.
    BadEcs,
    UnknownOpcode,
    UnknownEdnsVersion,
    /// The query has no question, and only asks for a server cookie (RFC 7873 §5.4).
    CookieOnly,
}

/// A record did not fit. The reply contains part of it until it is rewound or truncated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BufferFull;
