//! EDNS (RFC 6891) and its options.

mod cookie;
mod extended_error;
mod subnet;

pub use cookie::{Cookie, ServerCookie};
pub use extended_error::{ExtendedError, ExtendedErrorCode};
pub use subnet::ClientSubnet;

use crate::Defect;

/// The smallest payload that every client takes (RFC 1035 §2.3.4, RFC 6891 §6.2.5).
pub const MIN_PAYLOAD: u16 = 512;

pub(crate) const NSID: u16 = 3;
pub const SUBNET: u16 = 8;
pub(crate) const COOKIE: u16 = 10;
pub(crate) const EXTENDED_ERROR: u16 = 15;
/// Our own, from the range for local use. The lowest bit of its first byte marks a predicted look-up.
pub const TRAIL: u16 = 65_434;

/// A query's OPT record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Edns {
    /// The largest UDP reply that the client takes; at least 512.
    pub payload: u16,
    pub dnssec_ok: bool,
    /// Whether the client takes NXDOMAIN with a compact denial (RFC 9824 §5.1).
    pub compact_ok: bool,
    pub subnet: Option<ClientSubnet>,
    pub cookie: Option<Cookie>,
    /// Whether the client asked which server it has reached (RFC 5001).
    pub wants_nsid: bool,
    /// Whether a forwarder of ours has sent it ahead of any client.
    pub is_predicted: bool,
}

impl Edns {
    /// Takes the record's class and TTL fields. Unknown flags are ignored (RFC 6891 §6.1.4).
    pub(crate) fn new(class: u16, ttl: [u8; 4]) -> Self {
        let dnssec_ok = ttl[2] & 0x80 != 0;
        Self {
            payload: class.max(MIN_PAYLOAD),
            dnssec_ok,
            compact_ok: dnssec_ok && ttl[2] & 0x40 != 0,
            subnet: None,
            cookie: None,
            wants_nsid: false,
            is_predicted: false,
        }
    }

    /// Unknown options are ignored (RFC 6891 §6.1.2).
    #[inline]
    pub(crate) fn read_options(&mut self, mut data: &[u8]) -> Result<(), Defect> {
        while !data.is_empty() {
            let (&[a, b, c, d], rest) = data.split_first_chunk().ok_or(Defect::Malformed)?;
            let length = usize::from(u16::from_be_bytes([c, d]));
            let (value, rest) = rest.split_at_checked(length).ok_or(Defect::Malformed)?;
            match u16::from_be_bytes([a, b]) {
                // With two subnets there is no telling which one a cache will file the reply under.
                SUBNET if self.subnet.is_some() => return Err(Defect::BadSubnet),
                SUBNET => self.subnet = Some(ClientSubnet::read(value).ok_or(Defect::BadSubnet)?),
                // RFC 7873 §5.2: only the first counts.
                COOKIE if self.cookie.is_none() => {
                    self.cookie = Some(Cookie::read(value).ok_or(Defect::Malformed)?)
                }
                NSID => self.wants_nsid = true,
                TRAIL => self.is_predicted = value.first().is_some_and(|it| it & 1 == 1),
                _ => {}
            }
            data = rest;
        }
        Ok(())
    }
}
