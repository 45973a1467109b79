//! Who is asking.

use std::net::IpAddr;

use windrose_dns::edns::ClientSubnet;

/// A client group: the query's subnet cut to /24 or /56, or else the resolver's /24 or /48.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Client {
    /// The prefix in the high bits, and its length in the low byte.
    group: u64,
    /// The scope of an answer that depends on the group.
    pub(crate) scope: u8,
}

impl Client {
    /// A subnet shorter than a group stands for the first group in it. The scope is still the
    /// group's length, which tells a resolver not to use the answer for the subnet's other
    /// groups (RFC 7871 §7.3.1).
    #[inline]
    pub fn new(resolver: IpAddr, subnet: Option<&ClientSubnet>) -> Self {
        let subnet = subnet.filter(|subnet| subnet.prefix() > 0);
        let (bits, length) = match subnet.map_or(resolver.to_canonical(), ClientSubnet::address) {
            IpAddr::V4(address) => (u64::from(address.to_bits()) << 32, 24),
            IpAddr::V6(address) => {
                ((address.to_bits() >> 64) as u64, if subnet.is_some() { 56 } else { 48 })
            }
        };
        let group = bits & !(u64::MAX >> length) | u64::from(length);
        Self { group, scope: if subnet.is_some() { length } else { 0 } }
    }

    /// What policies know the group by. Changing this would move every client of `hash`.
    #[inline]
    pub(crate) fn key(self) -> u64 {
        // The finaliser of MurmurHash3, which maps distinct groups to distinct keys.
        let key = (self.group ^ (self.group >> 33)).wrapping_mul(0xff51_afd7_ed55_8ccd);
        let key = (key ^ (key >> 33)).wrapping_mul(0xc4ce_b9fe_1a85_ec53);
        key ^ (key >> 33)
    }
}
