//! Facts about the client, fetched from the host as they are read.

use crate::bindings::windrose::policy::client;
use crate::{GroupDemand, Location, RoundTrip, Site};

/// The client being answered. A fact is `None` where the server has no source for it.
#[derive(Clone, Copy)]
pub struct Client(pub(crate) ());

impl Client {
    /// Identifies the client group, with evenly spread bits. It is the same on every node.
    #[inline]
    pub fn group(self) -> u64 {
        client::group()
    }

    /// Where the client is.
    pub fn location(self) -> Option<Location> {
        client::location()
    }

    /// The ISO 3166-1 code, such as `*b"DE"`.
    pub fn country(self) -> Option<[u8; 2]> {
        client::country().map(u16::to_be_bytes)
    }

    /// The continent's code, such as `*b"EU"`.
    pub fn continent(self) -> Option<[u8; 2]> {
        client::continent().map(u16::to_be_bytes)
    }

    /// The number of the client's autonomous system.
    pub fn asn(self) -> Option<u32> {
        client::asn()
    }

    /// The round trip between the client and `site`.
    pub fn latency(self, site: &Site) -> Option<RoundTrip> {
        client::latency(site.id)
    }

    /// The request rate behind the client group.
    pub fn demand(self) -> Option<GroupDemand> {
        client::demand()
    }
}
