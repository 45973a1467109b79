//! Who is asking.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use windrose_dns::edns::ClientSubnet;
use windrose_model::Network;

/// Where a client's address comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// The query's client subnet, which is the sender's word.
    Subnet,
    /// The source of a datagram, which may be forged.
    Datagram,
    /// The source of a connection, which cannot be.
    Connection,
}

/// A client, with its group: the query's subnet cut to /24 or /56, or else the resolver's /24 or
/// /48.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Client {
    pub address: IpAddr,
    pub origin: Origin,
    group: u64,
}

impl Client {
    /// A subnet shorter than a group stands for the first address in it. A scope may still be
    /// longer, which tells a resolver not to use the answer for the rest (RFC 7871 §7.3.1).
    #[inline]
    pub fn new(resolver: IpAddr, is_connected: bool, subnet: Option<&ClientSubnet>) -> Self {
        match subnet.filter(|subnet| subnet.prefix() > 0) {
            Some(subnet) => Self::in_subnet(subnet.address()),
            None => {
                let address = resolver.to_canonical();
                let origin = if is_connected { Origin::Connection } else { Origin::Datagram };
                Self { address, origin, group: latency_group(address) }
            }
        }
    }

    /// A client whose resolver sends a subnet with this address.
    #[inline]
    pub fn in_subnet(address: IpAddr) -> Self {
        Self { address, origin: Origin::Subnet, group: cut(address, 56) }
    }

    /// The prefix in the high bits, and its length in the low byte.
    #[inline]
    pub fn group(self) -> u64 {
        self.group
    }

    /// What policies know the group by. Changing this would move every client of `hash`.
    #[inline]
    pub fn key(self) -> u64 {
        scramble(self.group)
    }

    /// What the host's tables know the group by, within whatever `salt` stands for.
    #[inline]
    pub fn salted_key(self, salt: u64) -> u64 {
        scramble(self.key() ^ salt)
    }

    /// The scope of an answer that depends on the group.
    #[inline]
    pub fn group_scope(self) -> u8 {
        self.scope(self.group as u8)
    }

    /// The scope of an answer that holds for this prefix of the address.
    #[inline]
    pub fn scope(self, prefix: u8) -> u8 {
        if self.origin == Origin::Subnet { prefix } else { 0 }
    }
}

/// The resolvers' group around an address, which latency is kept for. Its low byte is its length.
#[inline]
pub fn latency_group(address: IpAddr) -> u64 {
    cut(address, 48)
}

/// The network that a group stands for.
pub fn group_network(group: u64) -> Network {
    let address = match group as u8 {
        24 => Ipv4Addr::from_bits((group >> 32) as u32).into(),
        _ => Ipv6Addr::from_bits(u128::from(group) << 64).into(),
    };
    Network::new(address, group as u8)
}

#[inline]
fn cut(address: IpAddr, ipv6_length: u8) -> u64 {
    let (bits, length) = match address {
        IpAddr::V4(address) => (u64::from(address.to_bits()) << 32, 24),
        IpAddr::V6(address) => ((address.to_bits() >> 64) as u64, ipv6_length),
    };
    bits & !(u64::MAX >> length) | u64::from(length)
}

/// The finaliser of MurmurHash3, which maps distinct values to distinct results.
#[inline]
pub fn scramble(bits: u64) -> u64 {
    let bits = (bits ^ (bits >> 33)).wrapping_mul(0xff51_afd7_ed55_8ccd);
    let bits = (bits ^ (bits >> 33)).wrapping_mul(0xc4ce_b9fe_1a85_ec53);
    bits ^ (bits >> 33)
}
