//! The EDNS Client Subnet (ECS) option (RFC 7871).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// The ECS option of a query.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClientSubnet {
    /// The address, with all bits beyond the prefix zero. IPv4 uses the first four bytes.
    octets: [u8; 16],
    is_v6: bool,
    source_prefix_len: u8,
}

impl ClientSubnet {
    /// Decodes the option's value, or returns `None` if it is invalid.
    #[inline]
    pub(crate) fn decode(value: &[u8]) -> Option<Self> {
        // §6 requires a scope of 0 in queries. Like BIND, reject any other value.
        let (&[0, family, prefix, 0], address) = value.split_first_chunk()? else { return None };

        // §7.2.1: an unknown family is FORMERR.
        let (is_v6, max_prefix) = match family {
            1 => (false, 32),
            2 => (true, 128),
            _ => return None,
        };

        // §6: the address has no spare bytes, and no bit set beyond the prefix.
        if prefix > max_prefix || address.len() != usize::from(prefix).div_ceil(8) {
            return None;
        }
        if prefix % 8 != 0 && address.last()? << (prefix % 8) != 0 {
            return None;
        }

        let mut octets = [0; 16];
        octets.get_mut(..address.len())?.copy_from_slice(address);
        Some(Self { octets, is_v6, source_prefix_len: prefix })
    }

    /// Returns the network address.
    #[inline]
    pub fn address(&self) -> IpAddr {
        let [a, b, c, d, ..] = self.octets;
        if self.is_v6 {
            Ipv6Addr::from(self.octets).into()
        } else {
            Ipv4Addr::new(a, b, c, d).into()
        }
    }

    /// Returns the source prefix length. 0 asks the server not to use ECS (§7.1.2).
    #[inline]
    pub fn source_prefix_len(&self) -> u8 {
        self.source_prefix_len
    }

    /// Returns the length of the option's value.
    #[inline]
    pub(crate) fn encoded_len(&self) -> usize {
        4 + usize::from(self.source_prefix_len).div_ceil(8)
    }

    /// Encodes the option's value for a reply, in the first `encoded_len()` bytes. The family,
    /// source prefix length and address repeat the query's (§7.2.1).
    #[inline]
    pub(crate) fn encode(&self, scope: u8) -> [u8; 20] {
        let family = if self.is_v6 { 2 } else { 1 };
        let mut value = [0; 20];
        value[..4].copy_from_slice(&[0, family, self.source_prefix_len, scope]);
        value[4..].copy_from_slice(&self.octets);
        value
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn valid_options_are_echoed_unchanged() {
        let values: [&[u8]; 4] = [
            &[0, 1, 24, 0, 192, 0, 2],
            &[0, 1, 0, 0],
            &[0, 1, 17, 0, 10, 1, 0x80],
            &[0, 2, 32, 0, 0x20, 0x01, 0x0d, 0xb8],
        ];
        for value in values {
            let ecs = ClientSubnet::decode(value).unwrap();
            assert_eq!(&ecs.encode(0)[..ecs.encoded_len()], value);
        }
    }

    #[test]
    fn invalid_options_are_rejected() {
        let values: [&[u8]; 8] = [
            &[0, 3, 8, 0, 10],
            &[0, 0, 0, 0],
            &[0, 1, 24, 0, 192, 0, 2, 0],
            &[0, 1, 24, 0, 192, 0],
            &[0, 1, 23, 0, 192, 0, 3],
            &[0, 1, 33, 0, 1, 2, 3, 4, 0],
            &[0, 1, 8, 8, 10],
            &[0, 1, 0],
        ];
        for value in values {
            assert_eq!(ClientSubnet::decode(value), None, "{value:?}");
        }
    }
}
