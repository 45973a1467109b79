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
    /// The same in a signed zone, where it has the form of [`Self::NoData`].
    CompactNoName,
    Referral,
    Truncated,
    /// A DNAME would make a name that is too long.
    NameTooLong,
    /// A service has nothing that it may answer with.
    NoEndpoint,
    /// A secondary zone has not been transferred yet, or has expired.
    NoZone,
    /// There is no time to sign the answer, and the client is already on TCP.
    TooBusy,
    OutsideZones,
    Notified,
    /// A NOTIFY that is not ours to take, or a question for signatures alone.
    Declined,
    /// A query without a question has been given a cookie.
    Cookie,
    BadCookie,
    /// Over the rate limit: told to come back over TCP, or given no reply.
    Slipped,
    Limited,
    /// A question for a type that is never asked for.
    BadType,
    Transfer,
    Unsupported,
    Malformed,
    BadSubnet,
    BadVersion,
    /// No reply: the message is a response, or shorter than a header.
    Ignored,
}

impl Outcome {
    pub const ALL: [Self; 31] = [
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
        Self::CompactNoName,
        Self::Referral,
        Self::Truncated,
        Self::NameTooLong,
        Self::NoEndpoint,
        Self::NoZone,
        Self::TooBusy,
        Self::OutsideZones,
        Self::Notified,
        Self::Declined,
        Self::Cookie,
        Self::BadCookie,
        Self::Slipped,
        Self::Limited,
        Self::BadType,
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
            Self::CompactNoName => "compact_no_name",
            Self::Referral => "referral",
            Self::Truncated => "truncated",
            Self::NameTooLong => "name_too_long",
            Self::NoEndpoint => "no_endpoint",
            Self::NoZone => "no_zone",
            Self::TooBusy => "too_busy",
            Self::OutsideZones => "outside_zones",
            Self::Notified => "notified",
            Self::Declined => "declined",
            Self::Cookie => "cookie",
            Self::BadCookie => "bad_cookie",
            Self::Slipped => "slipped",
            Self::Limited => "limited",
            Self::BadType => "bad_type",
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
            | Self::CompactNoName
            | Self::Notified
            | Self::Cookie
            | Self::Slipped
            | Self::Referral
            | Self::Truncated => Rcode::NoError,
            Self::NoName | Self::CachedNoName => Rcode::NxDomain,
            Self::NameTooLong => Rcode::YxDomain,
            Self::NoEndpoint | Self::NoZone | Self::TooBusy | Self::CachedFailure => {
                Rcode::ServFail
            }
            Self::OutsideZones | Self::Declined | Self::Transfer => Rcode::Refused,
            Self::Unsupported => Rcode::NotImp,
            Self::Malformed | Self::BadSubnet | Self::BadType => Rcode::FormErr,
            Self::BadVersion => Rcode::BadVers,
            Self::BadCookie => Rcode::BadCookie,
            Self::Proxied | Self::Forwarded | Self::Limited | Self::Ignored => return None,
        })
    }

    #[inline]
    pub(crate) fn explanation(self) -> Option<ExtendedError> {
        let (code, text) = match self {
            Self::NoEndpoint => (ExtendedErrorCode::Other, "no endpoint is available"),
            Self::BadSubnet => (ExtendedErrorCode::Other, "bad client subnet"),
            Self::NoZone => (ExtendedErrorCode::NotReady, "the zone has no valid copy"),
            Self::TooBusy => (ExtendedErrorCode::Other, "too many signatures"),
            Self::BadType => (ExtendedErrorCode::InvalidQueryType, ""),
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
    pub signatures: Counter,
    /// Replies that were truncated or failed for want of time to sign them.
    pub unsigned_replies: Counter,
    /// Queries lost to a bug in the server.
    pub panics: Counter,
}

impl Counters {
    pub fn queries(&self) -> u64 {
        self.outcomes.iter().map(Counter::get).sum()
    }
}
