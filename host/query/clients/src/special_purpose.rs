//! The addresses that are not globally routable, from IANA's special-purpose registries (RFC 6890).

use std::net::IpAddr;
use std::sync::LazyLock;

use windrose_model::Network;

use crate::range_map::IpRangeMap;

/// The IPv6 list starts with all that is outside 2000::/3, and then names the usual parts of that.
const BLOCKS: &str = "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 \
                      192.0.0.0/24 192.0.2.0/24 192.88.99.0/24 192.168.0.0/16 198.18.0.0/15 \
                      198.51.100.0/24 203.0.113.0/24 224.0.0.0/4 240.0.0.0/4 \
                      ::/3 4000::/2 8000::/1 fc00::/7 fe80::/10 ff00::/8 \
                      2001::/23 2001:db8::/32 2002::/16 3fff::/20";

/// Each block has a value of its own, so that neighbours are not merged.
static BY_ADDRESS: LazyLock<IpRangeMap<u8>> =
    LazyLock::new(|| BLOCKS.split(' ').flat_map(str::parse::<Network>).zip(0..).collect());

/// Builds the table, so that no query has to.
pub(crate) fn prepare() {
    LazyLock::force(&BY_ADDRESS);
}

/// Returns whether an address is globally routable.
#[inline]
pub fn is_public(address: IpAddr) -> bool {
    classify(address).0
}

/// Returns whether an address is globally routable, and the length of the shortest prefix around it
/// that is all routable, or all in one block.
#[inline]
pub(crate) fn classify(address: IpAddr) -> (bool, u8) {
    let (block, prefix_len) = BY_ADDRESS.get(address);
    (block.is_none(), prefix_len)
}
