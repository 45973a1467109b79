//! A range of addresses with a common prefix.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use crate::text_form::serde_as_text;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Network {
    /// Zero beyond the prefix.
    address: IpAddr,
    prefix: u8,
}

impl Network {
    /// The network of this length around an address.
    pub fn new(address: IpAddr, prefix: u8) -> Self {
        Self { address, prefix: if address.is_ipv4() { 32 } else { 128 } }.truncate(prefix)
    }

    pub fn contains(self, address: IpAddr) -> bool {
        Self::new(address, self.prefix) == self
    }

    pub fn address(self) -> IpAddr {
        self.address
    }

    pub fn prefix_len(self) -> u8 {
        self.prefix
    }

    /// The network of at most this prefix length that holds this one.
    pub fn truncate(self, prefix: u8) -> Self {
        let prefix = prefix.min(self.prefix);
        Self { address: Self { prefix, ..self }.host(0), prefix }
    }

    /// The address in it whose other bits are those of `bits`.
    pub fn host(self, bits: u128) -> IpAddr {
        match self.address {
            IpAddr::V4(address) => {
                let free = u32::MAX.unbounded_shr(self.prefix.into());
                Ipv4Addr::from_bits(address.to_bits() & !free | bits as u32 & free).into()
            }
            IpAddr::V6(address) => {
                let free = u128::MAX.unbounded_shr(self.prefix.into());
                Ipv6Addr::from_bits(address.to_bits() & !free | bits & free).into()
            }
        }
    }
}

/// A bare address is a network of one. The error is a predicate for the text.
impl FromStr for Network {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (address, prefix) =
            text.trim().split_once('/').map_or((text.trim(), None), |(a, b)| (a, Some(b)));
        let address: IpAddr = address
            .parse()
            .map_err(|_| "is neither an address nor a network such as 192.0.2.0/24")?;
        let longest = if address.is_ipv4() { 32 } else { 128 };
        let prefix = prefix.map_or(Some(longest), |it| it.parse().ok().filter(|&it| it <= longest));
        Ok(Self::new(address, prefix.ok_or("has an impossible prefix length")?))
    }
}

serde_as_text!(Network);

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.address, self.prefix)
    }
}
