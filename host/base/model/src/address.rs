//! Names and addresses as operators type them.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use windrose_dns::{Name, name};

use crate::text_form::serde_as_text;

/// Reads a name in any case, with or without its final dot. International labels become punycode.
pub fn parse_name(text: &str) -> Result<Name, String> {
    let text = text.trim();
    if text.contains("://") {
        return Err("it is a URL".into());
    }
    let ascii = match text.is_ascii() {
        true => text.into(),
        false => idna::domain_to_ascii(text)
            .map_err(|_| "it has characters that international names may not hold")?,
    };
    let stray = |c: &char| !c.is_ascii_alphanumeric() && !"-_.*/\\".contains(*c);
    if let Some(c) = ascii.chars().find(stray) {
        return Err(format!("it holds {c:?}"));
    }
    Name::parse(&ascii).map_err(|error| error.to_string())
}

/// What an endpoint answers with.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Address {
    Ip(IpAddr),
    /// Answered as a CNAME.
    Host(Name),
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let unbracketed = text.strip_prefix('[').and_then(|text| text.strip_suffix(']'));
        if let Ok(ip) = unbracketed.unwrap_or(text).parse() {
            return Ok(Self::Ip(ip));
        }
        if text.parse::<std::net::SocketAddr>().is_ok() {
            return Err("DNS cannot answer with a port, which belongs in the check".into());
        }
        // A mistyped address must not pass for a host name.
        let host = parse_name(text)?;
        let begins_with_letter = |label: &[u8]| label[0].is_ascii_alphabetic();
        match name::labels(&host).collect::<Vec<_>>()[..] {
            _ if text.contains(['/', '*']) => Err("it is a range, not one address".into()),
            [_, .., last] if begins_with_letter(last) => Ok(Self::Host(host)),
            _ => Err("it is neither an IP address nor a full host name".into()),
        }
    }
}

serde_as_text!(Address);

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(ip) => ip.fmt(f),
            Self::Host(host) => host.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn international_names_become_punycode() {
        assert_eq!(parse_name("BÜCHER.example.").unwrap().to_string(), "xn--bcher-kva.example");
        assert_eq!(parse_name("*.bücher.example").unwrap().to_string(), "*.xn--bcher-kva.example");
    }

    #[test]
    fn a_mistyped_address_is_no_host_name() {
        let slips = ["192.0.2.300", "192.0.2", "192.0.02.1", "192.0.2.1:80", "192.0.2.0/24", "www"];
        for text in slips.into_iter().chain(["2001:db8:::1", "192.0.2.1a", "http://a.example"]) {
            assert!(text.parse::<Address>().is_err(), "{text}");
        }
        assert_eq!("CDN.example.".parse::<Address>().unwrap().to_string(), "cdn.example");
        assert_eq!("[2001:DB8::01]".parse::<Address>().unwrap().to_string(), "2001:db8::1");
    }
}
