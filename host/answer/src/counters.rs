//! How a query ended, and one core's counts of that.

use windrose_dns::Rcode;
use windrose_dns::edns::{ExtendedError, ExtendedErrorCode};
use windrose_steer::Counter;

/// Every message that arrives ends in exactly one of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Static,
    Steered,
    /// A step of a reflection.
    Reflected,
    /// Left to the owner of the client's partition.
    Proxied,
    Cached,
    CachedNoName,
    /// No upstream has answered a moment ago.
    CachedFailure,
    /// Left to the forwarder, which replies.
    Forwarded,
    NoData,
    NoName,
    Referral,
    Truncated,
    /// A DNAME would make a name that is too long.
    NameTooLong,
    /// A service has nothing that it may answer with.
    NoEndpoint,
    OutsideZones,
    Transfer,
    Unsupported,
    Malformed,
    BadSubnet,
    BadVersion,
    /// No reply: the message is a response, or shorter than a header.
    Ignored,
}

impl Outcome {
    pub const ALL: [Self; 21] = [
        Self::Static,
        Self::Steered,
        Self::Reflected,
        Self::Proxied,
        Self::Cached,
        Self::CachedNoName,
        Self::CachedFailure,
        Self::Forwarded,
        Self::NoData,
        Self::NoName,
        Self::Referral,
        Self::Truncated,
        Self::NameTooLong,
        Self::NoEndpoint,
        Self::OutsideZones,
        Self::Transfer,
        Self::Unsupported,
        Self::Malformed,
        Self::BadSubnet,
        Self::BadVersion,
        Self::Ignored,
    ];

    /// Its name in metrics.
    pub fn label(self) -> &'static str {
        match self {
            Self::Static => "static",
            Self::Steered => "steered",
            Self::Reflected => "reflected",
            Self::Proxied => "proxied",
            Self::Cached => "cached",
            Self::CachedNoName => "cached_no_name",
            Self::CachedFailure => "cached_failure",
            Self::Forwarded => "forwarded",
            Self::NoData => "no_data",
            Self::NoName => "no_name",
            Self::Referral => "referral",
            Self::Truncated => "truncated",
            Self::NameTooLong => "name_too_long",
            Self::NoEndpoint => "no_endpoint",
            Self::OutsideZones => "outside_zones",
            Self::Transfer => "transfer",
            Self::Unsupported => "unsupported",
            Self::Malformed => "malformed",
            Self::BadSubnet => "bad_subnet",
            Self::BadVersion => "bad_version",
            Self::Ignored => "ignored",
        }
    }

    /// None if there is no reply, or none yet.
    #[inline]
    pub fn rcode(self) -> Option<Rcode> {
        Some(match self {
            Self::Static
            | Self::Steered
            | Self::Reflected
            | Self::Cached
            | Self::NoData
            | Self::Referral
            | Self::Truncated => Rcode::NoError,
            Self::NoName | Self::CachedNoName => Rcode::NxDomain,
            Self::NameTooLong => Rcode::YxDomain,
            Self::NoEndpoint | Self::CachedFailure => Rcode::ServFail,
            Self::OutsideZones | Self::Transfer => Rcode::Refused,
            Self::Unsupported => Rcode::NotImp,
            Self::Malformed | Self::BadSubnet => Rcode::FormErr,
            Self::BadVersion => Rcode::BadVers,
            Self::Proxied | Self::Forwarded | Self::Ignored => return None,
        })
    }

    #[inline]
    pub(crate) fn explanation(self) -> Option<ExtendedError> {
        let (code, text) = match self {
            Self::NoEndpoint => (ExtendedErrorCode::Other, "no endpoint is available"),
            Self::BadSubnet => (ExtendedErrorCode::Other, "bad client subnet"),
            Self::OutsideZones => (ExtendedErrorCode::NotAuthoritative, ""),
            Self::Transfer | Self::Unsupported => (ExtendedErrorCode::NotSupported, ""),
            _ => return None,
        };
        Some(ExtendedError { code, text })
    }
}

/// Written by one core alone. The alignment keeps cores off each other's cache lines.
#[derive(Debug, Default)]
#[repr(align(128))]
pub struct Counters {
    /// By [`Outcome`].
    pub outcomes: [Counter; Outcome::ALL.len()],
    pub tcp_queries: Counter,
    pub tcp_accepted: Counter,
    pub tcp_closed: Counter,
    /// Connections closed to make room for new ones.
    pub tcp_evicted: Counter,
    /// UDP replies that the kernel would not take.
    pub send_errors: Counter,
    /// Proxied queries that were answered here after all.
    pub proxy_fallbacks: Counter,
    /// Queries lost to a bug in the server.
    pub panics: Counter,
}

impl Counters {
    pub fn queries(&self) -> u64 {
        self.outcomes.iter().map(Counter::get).sum()
    }
}
