//! The client subnet option (RFC 7871).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClientSubnet {
    /// Zero beyond the prefix. IPv4 takes the first four bytes.
    octets: [u8; 16],
    is_v6: bool,
    prefix: u8,
}

impl ClientSubnet {
    #[inline]
    pub(crate) fn read(value: &[u8]) -> Option<Self> {
        // §6 has the scope 0 in queries. BIND refuses anything else, and so do we.
        let (&[0, family, prefix, 0], address) = value.split_first_chunk()? else { return None };
        // §7.2.1: an unknown family is FORMERR.
        let (is_v6, longest) = match family {
            1 => (false, 32),
            2 => (true, 128),
            _ => return None,
        };
        // §6: the address has just enough bytes, and no bit set beyond the prefix.
        if prefix > longest || address.len() != usize::from(prefix).div_ceil(8) {
            return None;
        }
        if prefix % 8 != 0 && address.last()? << (prefix % 8) != 0 {
            return None;
        }
        let mut octets = [0; 16];
        octets.get_mut(..address.len())?.copy_from_slice(address);
        Some(Self { octets, is_v6, prefix })
    }

    #[inline]
    pub fn address(&self) -> IpAddr {
        let [a, b, c, d, ..] = self.octets;
        if self.is_v6 {
            Ipv6Addr::from(self.octets).into()
        } else {
            Ipv4Addr::new(a, b, c, d).into()
        }
    }

    /// The source prefix length. 0 asks the server to use no subnet (§7.1.2).
    #[inline]
    pub fn prefix(&self) -> u8 {
        self.prefix
    }

    /// The length of the option's value.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        4 + usize::from(self.prefix).div_ceil(8)
    }

    /// The option's value in a reply, in its first `len()` bytes. Family, prefix and address
    /// are those of the query (§7.2.1).
    #[inline]
    pub(crate) fn echo(&self, scope: u8) -> [u8; 20] {
        let mut value = [0; 20];
        value[..4].copy_from_slice(&[0, 1 + u8::from(self.is_v6), self.prefix, scope]);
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
            let subnet = ClientSubnet::read(value).unwrap();
            assert_eq!(&subnet.echo(0)[..subnet.len()], value);
        }
    }

    #[test]
    fn invalid_options_are_refused() {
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
            assert_eq!(ClientSubnet::read(value), None, "{value:?}");
        }
    }
}
