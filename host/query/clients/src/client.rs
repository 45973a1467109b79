//! The client of a query, and the group that it is steered with.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use windrose_dns::edns::ClientSubnet;
use windrose_model::Network;

const IPV4_GROUP_PREFIX: u8 = 24;
const IPV6_RESOLVER_GROUP_PREFIX: u8 = 48;
const IPV6_ECS_GROUP_PREFIX: u8 = 56;

/// Where a client's address comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AddressSource {
    /// The query's ECS option, which the sender may set to anything.
    Ecs,
    /// The source address of a datagram, which may be spoofed.
    Udp,
    /// The source address of a connection, which cannot be spoofed.
    Tcp,
}

/// A client and its group.
///
/// The group is the ECS prefix truncated to /24 or /56, or else the resolver's /24 or /48.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Client {
    pub address: IpAddr,
    pub source: AddressSource,
    group: u64,
    /// The length of a prefix around the query's ECS address in which ECS is used for every address,
    /// or for none. It is 0 if that does not depend on the address.
    boundary: u8,
}

impl Client {
    /// Returns the client of a query from `resolver`, whatever its ECS prefix is. See also
    /// [`ClientDb::identify`](crate::ClientDb::identify).
    ///
    /// An ECS prefix that is shorter than a group stands for its first address. The reply's scope
    /// may still be longer, which tells the resolver not to use the answer for the rest of the
    /// prefix (RFC 7871 §7.3.1).
    #[inline]
    pub fn new(resolver: IpAddr, is_connected: bool, ecs: Option<&ClientSubnet>) -> Self {
        match ecs.filter(|ecs| ecs.source_prefix_len() > 0) {
            Some(ecs) => Self::from_ecs(ecs.address()),
            None => {
                let address = resolver.to_canonical();
                let origin = if is_connected { AddressSource::Tcp } else { AddressSource::Udp };
                Self { address, source: origin, group: resolver_group(address), boundary: 0 }
            }
        }
    }

    /// Returns the client whose resolver sent this address in an ECS option.
    #[inline]
    pub fn from_ecs(address: IpAddr) -> Self {
        Self {
            address,
            source: AddressSource::Ecs,
            group: group_of(address, IPV6_ECS_GROUP_PREFIX),
            boundary: 0,
        }
    }

    #[inline]
    pub(crate) fn with_boundary(self, boundary: u8) -> Self {
        Self { boundary, ..self }
    }

    /// Returns whether the query has an ECS prefix, even one for which the resolver stands in.
    #[inline]
    pub fn has_ecs(self) -> bool {
        self.source == AddressSource::Ecs || self.boundary > 0
    }

    /// Returns the group, with its prefix in the high bits and the prefix length in the low byte.
    #[inline]
    pub fn group(self) -> u64 {
        self.group
    }

    /// Returns the key by which policies know the group.
    ///
    /// Changing this function would move every client of the `hash` policy.
    #[inline]
    pub fn key(self) -> u64 {
        mix64(self.group)
    }

    /// Returns the group's key in the host's tables, in the namespace that `salt` identifies.
    #[inline]
    pub fn salted_key(self, salt: u64) -> u64 {
        mix64(self.key() ^ salt)
    }

    /// Returns the ECS scope of an answer that depends on the group.
    #[inline]
    pub fn group_scope(self) -> u8 {
        self.scope(self.group as u8)
    }

    /// Returns the ECS scope of an answer that is valid for `prefix_len` bits of the address.
    ///
    /// If the resolver stands in for an ECS prefix, the answer is valid wherever it does so.
    #[inline]
    pub fn scope(self, prefix_len: u8) -> u8 {
        match self.source {
            AddressSource::Ecs => prefix_len,
            _ if prefix_len == 0 => 0,
            _ => self.boundary,
        }
    }

    /// Returns the ECS scope of an answer that depends on a fact being unknown for `prefix_len` bits
    /// of the address. It leaves out the prefixes for which the resolver's facts are used.
    #[inline]
    pub(crate) fn scope_of_unknown(self, prefix_len: u8) -> u8 {
        if prefix_len == 0 { 0 } else { self.scope(prefix_len.max(self.boundary)) }
    }
}

/// Returns the group of a resolver at `address`, in the form of [`Client::group`].
///
/// Latency is stored by these groups.
#[inline]
pub fn resolver_group(address: IpAddr) -> u64 {
    group_of(address, IPV6_RESOLVER_GROUP_PREFIX)
}

/// Returns the network that a group stands for.
pub fn group_network(group: u64) -> Network {
    let prefix_len = group as u8;
    let address = if prefix_len == IPV4_GROUP_PREFIX {
        Ipv4Addr::from_bits((group >> 32) as u32).into()
    } else {
        Ipv6Addr::from_bits(u128::from(group) << 64).into()
    };

    Network::new(address, prefix_len)
}

/// Returns whether `group` has a prefix length that [`resolver_group`] gives.
pub(crate) fn is_resolver_group(group: u64) -> bool {
    matches!(group as u8, IPV4_GROUP_PREFIX | IPV6_RESOLVER_GROUP_PREFIX)
}

#[inline]
fn group_of(address: IpAddr, ipv6_prefix_len: u8) -> u64 {
    let (bits, prefix_len) = match address {
        IpAddr::V4(address) => (u64::from(address.to_bits()) << 32, IPV4_GROUP_PREFIX),
        IpAddr::V6(address) => ((address.to_bits() >> 64) as u64, ipv6_prefix_len),
    };

    bits & !(u64::MAX >> prefix_len) | u64::from(prefix_len)
}

/// Mixes bits with the finaliser of MurmurHash3, which maps distinct values to distinct results.
#[inline]
pub fn mix64(bits: u64) -> u64 {
    let bits = (bits ^ (bits >> 33)).wrapping_mul(0xff51_afd7_ed55_8ccd);
    let bits = (bits ^ (bits >> 33)).wrapping_mul(0xc4ce_b9fe_1a85_ec53);
    bits ^ (bits >> 33)
}

/// Hashes an IPv6 address to 32 bits.
///
/// The result is stored in latency tables and sent in reflection tokens, so it must not change.
#[inline]
pub fn hash_ipv6(address: Ipv6Addr) -> u32 {
    let bits = address.to_bits();
    mix64(mix64((bits >> 64) as u64) ^ bits as u64) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    fn network_of(client: Client) -> String {
        group_network(client.group()).to_string()
    }

    #[test]
    fn resolver_is_grouped_by_24_or_48_bits() {
        let resolver = |address: &str| Client::new(address.parse().unwrap(), false, None);

        assert_eq!(network_of(resolver("192.0.2.9")), "192.0.2.0/24");
        assert_eq!(network_of(resolver("::ffff:192.0.2.9")), "192.0.2.0/24");
        assert_eq!(network_of(resolver("2001:db8:1:2ff::1")), "2001:db8:1::/48");
        assert_eq!(resolver("192.0.2.9").group_scope(), 0);
    }

    #[test]
    fn ipv6_ecs_client_is_grouped_by_56_bits() {
        let client = Client::from_ecs("2001:db8:1:2ff::1".parse().unwrap());

        assert_eq!(network_of(client), "2001:db8:1:200::/56");
        assert_eq!(client.group_scope(), 56);
    }
}
