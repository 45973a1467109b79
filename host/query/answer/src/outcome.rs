//! The categories in which messages are counted and logged.

use windrose_dns::Rcode;
use windrose_dns::edns::{ExtendedError, ExtendedErrorCode};

/// How a message was handled. Every received message has exactly one outcome.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// Answered from zone data.
    Static,
    /// Answered with a service's endpoints.
    Steered,
    /// Answered with a step of a reflection.
    Reflected,
    /// Proxied to the owner of the client's partition.
    Proxied,
    /// Answered from the forwarder's cache.
    Cached,
    /// Answered with a cached NXDOMAIN.
    CachedNxDomain,
    /// Answered with a cached SERVFAIL, because the upstreams failed recently.
    CachedFailure,
    /// Passed to the forwarder, which sends the reply.
    Forwarded,
    NoData,
    NxDomain,
    /// The name does not exist in a signed zone, and the reply looks like NODATA (RFC 9824).
    CompactNxDomain,
    Referral,
    Truncated,
    /// DNAME substitution would make the name too long.
    NameTooLong,
    /// The service has no eligible endpoint.
    NoEndpoint,
    /// The secondary zone has not been transferred yet, or has expired.
    ZoneUnavailable,
    /// The signing budget is spent, and truncation cannot help because the client is using TCP.
    SigningOverloaded,
    /// The name or class is not served here.
    OutsideZones,
    /// A NOTIFY was accepted.
    Notified,
    /// A NOTIFY was not accepted, or the query was for type RRSIG in a signed zone.
    Declined,
    /// A query without a question was given a server cookie.
    Cookie,
    BadCookie,
    /// Over the rate limit, and sent a truncated reply.
    Slipped,
    /// Over the rate limit, and dropped.
    RateLimited,
    /// The QTYPE is not valid in a question.
    BadType,
    /// A zone transfer was refused.
    Transfer,
    /// The opcode or QTYPE is not implemented.
    Unsupported,
    Malformed,
    BadEcs,
    /// The EDNS version is not implemented.
    BadVersion,
    /// Dropped, because the message is a response or is shorter than a header.
    Ignored,
}

impl Outcome {
    /// Every outcome, in the order of their discriminants.
    pub const ALL: [Self; 31] = [
        Self::Static,
        Self::Steered,
        Self::Reflected,
        Self::Proxied,
        Self::Cached,
        Self::CachedNxDomain,
        Self::CachedFailure,
        Self::Forwarded,
        Self::NoData,
        Self::NxDomain,
        Self::CompactNxDomain,
        Self::Referral,
        Self::Truncated,
        Self::NameTooLong,
        Self::NoEndpoint,
        Self::ZoneUnavailable,
        Self::SigningOverloaded,
        Self::OutsideZones,
        Self::Notified,
        Self::Declined,
        Self::Cookie,
        Self::BadCookie,
        Self::Slipped,
        Self::RateLimited,
        Self::BadType,
        Self::Transfer,
        Self::Unsupported,
        Self::Malformed,
        Self::BadEcs,
        Self::BadVersion,
        Self::Ignored,
    ];

    /// Returns the name used in metrics and logs.
    pub fn label(self) -> &'static str {
        match self {
            Self::Static => "static",
            Self::Steered => "steered",
            Self::Reflected => "reflected",
            Self::Proxied => "proxied",
            Self::Cached => "cached",
            Self::CachedNxDomain => "cached_no_name",
            Self::CachedFailure => "cached_failure",
            Self::Forwarded => "forwarded",
            Self::NoData => "no_data",
            Self::NxDomain => "no_name",
            Self::CompactNxDomain => "compact_no_name",
            Self::Referral => "referral",
            Self::Truncated => "truncated",
            Self::NameTooLong => "name_too_long",
            Self::NoEndpoint => "no_endpoint",
            Self::ZoneUnavailable => "no_zone",
            Self::SigningOverloaded => "too_busy",
            Self::OutsideZones => "outside_zones",
            Self::Notified => "notified",
            Self::Declined => "declined",
            Self::Cookie => "cookie",
            Self::BadCookie => "bad_cookie",
            Self::Slipped => "slipped",
            Self::RateLimited => "limited",
            Self::BadType => "bad_type",
            Self::Transfer => "transfer",
            Self::Unsupported => "unsupported",
            Self::Malformed => "malformed",
            Self::BadEcs => "bad_subnet",
            Self::BadVersion => "bad_version",
            Self::Ignored => "ignored",
        }
    }

    /// Returns the RCODE, or `None` if the responder sends no reply itself.
    #[inline]
    pub fn rcode(self) -> Option<Rcode> {
        Some(match self {
            Self::Static
            | Self::Steered
            | Self::Reflected
            | Self::Cached
            | Self::NoData
            | Self::CompactNxDomain
            | Self::Notified
            | Self::Cookie
            | Self::Slipped
            | Self::Referral
            | Self::Truncated => Rcode::NoError,
            Self::NxDomain | Self::CachedNxDomain => Rcode::NxDomain,
            Self::NameTooLong => Rcode::YxDomain,
            Self::NoEndpoint
            | Self::ZoneUnavailable
            | Self::SigningOverloaded
            | Self::CachedFailure => Rcode::ServFail,
            Self::OutsideZones | Self::Declined | Self::Transfer => Rcode::Refused,
            Self::Unsupported => Rcode::NotImp,
            Self::Malformed | Self::BadEcs | Self::BadType => Rcode::FormErr,
            Self::BadVersion => Rcode::BadVers,
            Self::BadCookie => Rcode::BadCookie,
            Self::Proxied | Self::Forwarded | Self::RateLimited | Self::Ignored => return None,
        })
    }

    /// Returns the extended DNS error to include in the reply.
    #[inline]
    pub(crate) fn extended_error(self) -> Option<ExtendedError> {
        let (code, text) = match self {
            Self::NoEndpoint => (ExtendedErrorCode::Other, "no endpoint is available"),
            Self::BadEcs => (ExtendedErrorCode::Other, "bad client subnet"),
            Self::ZoneUnavailable => (ExtendedErrorCode::NotReady, "the zone has no valid copy"),
            Self::SigningOverloaded => (ExtendedErrorCode::Other, "too many signatures"),
            Self::BadType => (ExtendedErrorCode::InvalidQueryType, ""),
            Self::OutsideZones => (ExtendedErrorCode::NotAuthoritative, ""),
            Self::Transfer | Self::Unsupported => (ExtendedErrorCode::NotSupported, ""),
            _ => return None,
        };
        Some(ExtendedError { code, text })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_is_in_counter_order() {
        for (index, outcome) in Outcome::ALL.into_iter().enumerate() {
            assert_eq!(outcome as usize, index, "{outcome:?}");
        }
    }
}
