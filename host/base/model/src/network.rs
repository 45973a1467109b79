//! IP networks in CIDR form.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use crate::text_form::serde_as_text;

/// An IP network, such as `192.0.2.0/24`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Network {
    /// The first address, whose host bits are zero.
    address: IpAddr,
    prefix: u8,
}

impl Network {
    /// Returns the network with this prefix length that contains the address. A prefix that is too
    /// long for the address family is shortened.
    pub fn new(address: IpAddr, prefix: u8) -> Self {
        Self { address, prefix: max_prefix_len(address) }.truncate(prefix)
    }

    pub fn contains(self, address: IpAddr) -> bool {
        Self::new(address, self.prefix) == self
    }

    /// Returns the first address.
    pub fn address(self) -> IpAddr {
        self.address
    }

    pub fn prefix_len(self) -> u8 {
        self.prefix
    }

    /// Returns the network of at most this prefix length that contains this one.
    pub fn truncate(self, prefix: u8) -> Self {
        let prefix = prefix.min(self.prefix);
        Self { address: Self { prefix, ..self }.host(0), prefix }
    }

    /// Returns the address in the network whose host bits are taken from `bits`.
    pub fn host(self, bits: u128) -> IpAddr {
        match self.address {
            IpAddr::V4(address) => {
                let host_mask = u32::MAX.unbounded_shr(self.prefix.into());
                Ipv4Addr::from_bits(address.to_bits() & !host_mask | bits as u32 & host_mask).into()
            }
            IpAddr::V6(address) => {
                let host_mask = u128::MAX.unbounded_shr(self.prefix.into());
                Ipv6Addr::from_bits(address.to_bits() & !host_mask | bits & host_mask).into()
            }
        }
    }
}

/// Parses CIDR form, or a bare address as a network of one. The error reads as a sentence when it
/// follows the text.
impl FromStr for Network {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let (address, prefix) = match text.split_once('/') {
            Some((address, prefix)) => (address, Some(prefix)),
            None => (text, None),
        };
        let address: IpAddr = address
            .parse()
            .map_err(|_| "is neither an address nor a network such as 192.0.2.0/24")?;

        let longest = max_prefix_len(address);
        let prefix = match prefix {
            Some(prefix) => prefix.parse().ok().filter(|&length| length <= longest),
            None => Some(longest),
        };
        Ok(Self::new(address, prefix.ok_or("has an impossible prefix length")?))
    }
}

fn max_prefix_len(address: IpAddr) -> u8 {
    if address.is_ipv4() { 32 } else { 128 }
}

serde_as_text!(Network);

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.address, self.prefix)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn host_bits_are_cleared() {
        let network: Network = "10.1.2.3/16".parse().unwrap();
        assert_eq!(network.to_string(), "10.1.0.0/16");
        assert_eq!(network.truncate(0).to_string(), "0.0.0.0/0");
        assert_eq!(network.truncate(24), network);
        assert_eq!(network.host(u128::MAX).to_string(), "10.1.255.255");
        assert!(!network.contains("::ffff:10.1.0.1".parse().unwrap()));
    }

    #[test]
    fn a_prefix_must_fit_the_family() {
        assert_eq!("::1".parse::<Network>().unwrap().prefix_len(), 128);
        assert!("192.0.2.0/33".parse::<Network>().is_err());
    }
}
