//! Facts about the client, fetched from the host as they are read.

use crate::{GroupDemand, Location, RoundTrip, Site, host};

/// The client being answered. A fact is `None` where the server has no source for it.
#[derive(Clone, Copy)]
pub struct Client(pub(crate) ());

impl Client {
    /// Identifies the client group, with uniformly distributed bits. It is the same on every node.
    #[inline]
    pub fn group(self) -> u64 {
        host::group()
    }

    /// The `key` of the endpoint that any worker gave the group, in the last decision that called
    /// this method.
    pub fn previous(self) -> Option<u64> {
        host::previous()
    }

    /// The client's geographic location.
    pub fn location(self) -> Option<Location> {
        host::location()
    }

    /// The ISO 3166-1 code, such as `*b"DE"`.
    pub fn country(self) -> Option<[u8; 2]> {
        host::country().map(u16::to_be_bytes)
    }

    /// The continent's code, such as `*b"EU"`.
    pub fn continent(self) -> Option<[u8; 2]> {
        host::continent().map(u16::to_be_bytes)
    }

    /// The number of the client's autonomous system.
    pub fn asn(self) -> Option<u32> {
        host::asn()
    }

    /// The round-trip time (RTT) between the client and `site`.
    pub fn latency(self, site: &Site) -> Option<RoundTrip> {
        host::latency(site.id)
    }

    /// The estimated request rate of the client group.
    pub fn demand(self) -> Option<GroupDemand> {
        host::demand()
    }
}
