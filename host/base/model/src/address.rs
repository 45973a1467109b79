//! Parses domain names and endpoint addresses as operators write them.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use windrose_dns::{Name, name};

use crate::text_form::serde_as_text;

/// Parses a name in any case, with or without its final dot. International labels become punycode.
pub fn parse_name(text: &str) -> Result<Name, String> {
    let text = text.trim();
    if text.contains("://") {
        return Err("it is a URL".into());
    }

    let ascii = if text.is_ascii() {
        text.into()
    } else {
        idna::domain_to_ascii(text)
            .map_err(|_| "it has characters that are not allowed in international names")?
    };
    let is_invalid =
        |character: &char| !character.is_ascii_alphanumeric() && !"-_.*/\\".contains(*character);
    if let Some(character) = ascii.chars().find(is_invalid) {
        return Err(format!("it contains {character:?}"));
    }
    Name::parse(&ascii).map_err(|error| error.to_string())
}

/// The IP address or host name that an endpoint answers with.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Address {
    Ip(IpAddr),
    /// A host name, which is answered as a CNAME unless the service is flattened.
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

        let host = parse_name(text)?;
        if text.contains(['/', '*']) {
            return Err("it is a range, not one address".into());
        }
        if !is_host_name(&host) {
            return Err("it is neither an IP address nor a full host name".into());
        }
        Ok(Self::Host(host))
    }
}

/// Returns whether the name has two labels or more, of which the last starts with a letter, and is
/// not a range. This keeps a mistyped IP address from passing for a host name.
pub(crate) fn is_host_name(host: &Name) -> bool {
    let is_range = name::labels(host).flatten().any(|byte| b"/*".contains(byte));
    let top_label = name::labels(host).skip(1).last();
    !is_range && top_label.is_some_and(|label| label[0].is_ascii_alphabetic())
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
    fn a_mistyped_address_is_not_a_host_name() {
        let typos = ["192.0.2.300", "192.0.2", "192.0.02.1", "192.0.2.1:80", "192.0.2.0/24", "www"];
        for text in typos.into_iter().chain(["2001:db8:::1", "192.0.2.1a", "http://a.example"]) {
            assert!(text.parse::<Address>().is_err(), "{text}");
        }
        assert_eq!("CDN.example.".parse::<Address>().unwrap().to_string(), "cdn.example");
        assert_eq!("[2001:DB8::01]".parse::<Address>().unwrap().to_string(), "2001:db8::1");
    }
}
