//! EDNS (RFC 6891) and its options.

mod cookie;
mod ecs;
mod extended_error;

pub use cookie::{Cookie, ServerCookie};
pub use ecs::ClientSubnet;
pub use extended_error::{ExtendedError, ExtendedErrorCode};

use crate::QueryError;

/// The UDP payload size that every client accepts (RFC 1035 §2.3.4, RFC 6891 §6.2.5).
pub const MIN_PAYLOAD: u16 = 512;

pub(crate) const NSID: u16 = 3;
/// The option code of EDNS Client Subnet.
pub const ECS: u16 = 8;
pub(crate) const COOKIE: u16 = 10;
pub(crate) const EXTENDED_ERROR: u16 = 15;
/// The code of Windrose's forwarding path option, from the range for local use. The lowest bit of
/// its first byte marks a prefetch.
pub const FORWARDING_PATH: u16 = 65_434;

/// A query's OPT record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Edns {
    /// The largest UDP reply that the client accepts. It is at least 512.
    pub udp_payload: u16,
    /// The DO flag (RFC 3225).
    pub dnssec_ok: bool,
    /// The CO flag: the client accepts NXDOMAIN with a compact denial (RFC 9824 §5.1).
    pub compact_ok: bool,
    pub ecs: Option<ClientSubnet>,
    pub cookie: Option<Cookie>,
    /// Whether the client asked for the name server identifier (RFC 5001).
    pub wants_nsid: bool,
    /// Whether a Windrose forwarder sent the query as a prefetch.
    pub is_prefetch: bool,
}

impl Edns {
    /// Decodes the OPT record's CLASS and TTL fields, ignoring unknown flags (RFC 6891 §6.1.4).
    #[inline]
    pub(crate) fn new(class: u16, ttl: [u8; 4]) -> Self {
        let dnssec_ok = ttl[2] & 0x80 != 0;
        Self {
            udp_payload: class.max(MIN_PAYLOAD),
            dnssec_ok,
            compact_ok: dnssec_ok && ttl[2] & 0x40 != 0,
            ecs: None,
            cookie: None,
            wants_nsid: false,
            is_prefetch: false,
        }
    }

    /// Decodes the OPT record's RDATA, ignoring unknown options (RFC 6891 §6.1.2).
    #[inline]
    pub(crate) fn read_options(&mut self, mut rdata: &[u8]) -> Result<(), QueryError> {
        while !rdata.is_empty() {
            let (&[code_high, code_low, len_high, len_low], rest) =
                rdata.split_first_chunk().ok_or(QueryError::Malformed)?;
            let length = usize::from(u16::from_be_bytes([len_high, len_low]));
            let (value, rest) = rest.split_at_checked(length).ok_or(QueryError::Malformed)?;

            match u16::from_be_bytes([code_high, code_low]) {
                // With two ECS options, it is unknown which one the reply would be cached under.
                ECS if self.ecs.is_some() => return Err(QueryError::BadEcs),
                ECS => self.ecs = Some(ClientSubnet::decode(value).ok_or(QueryError::BadEcs)?),
                // RFC 7873 §5.2: only the first COOKIE option counts.
                COOKIE if self.cookie.is_none() => {
                    self.cookie = Some(Cookie::decode(value).ok_or(QueryError::Malformed)?);
                }
                NSID => self.wants_nsid = true,
                FORWARDING_PATH => {
                    self.is_prefetch = value.first().is_some_and(|flags| flags & 1 == 1)
                }
                _ => {}
            }
            rdata = rest;
        }
        Ok(())
    }
}
