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
        match subnet.filter(|subnet| subnet.prefix() > 0) {
            Some(subnet) => Self::in_subnet(subnet.address()),
            None => Self { scope: 0, ..Self::cut(resolver.to_canonical(), 48) },
        }
    }

    /// A client whose resolver sends a subnet with this address.
    #[inline]
    pub fn in_subnet(address: IpAddr) -> Self {
        Self::cut(address, 56)
    }

    #[inline]
    fn cut(address: IpAddr, ipv6_length: u8) -> Self {
        let (bits, length) = match address {
            IpAddr::V4(address) => (u64::from(address.to_bits()) << 32, 24),
            IpAddr::V6(address) => ((address.to_bits() >> 64) as u64, ipv6_length),
        };
        Self { group: bits & !(u64::MAX >> length) | u64::from(length), scope: length }
    }

    /// What policies know the group by. Changing this would move every client of `hash`.
    #[inline]
    pub(crate) fn key(self) -> u64 {
        scramble(self.group)
    }
}

/// The finaliser of MurmurHash3, which maps distinct values to distinct results.
#[inline]
pub(crate) fn scramble(bits: u64) -> u64 {
    let bits = (bits ^ (bits >> 33)).wrapping_mul(0xff51_afd7_ed55_8ccd);
    let bits = (bits ^ (bits >> 33)).wrapping_mul(0xc4ce_b9fe_1a85_ec53);
    bits ^ (bits >> 33)
}
