//! Classes, RCODEs and RR types from the IANA registries.

use std::fmt;

/// The Internet class.
pub const CLASS_IN: u16 = 1;
/// The QCLASS that matches every class.
pub const CLASS_ANY: u16 = 255;

/// The response codes that the server sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rcode {
    NoError = 0,
    FormErr = 1,
    ServFail = 2,
    NxDomain = 3,
    NotImp = 4,
    Refused = 5,
    YxDomain = 6,
    BadVers = 16,
    BadCookie = 23,
}

impl fmt::Display for Rcode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_ascii_uppercase())
    }
}

/// An RR type or QTYPE.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RecordType(pub u16);

macro_rules! record_types {
    (@mnemonic $name:ident) => { stringify!($name) };
    (@mnemonic $name:ident $mnemonic:literal) => { $mnemonic };
    ($($name:ident $(as $mnemonic:literal)? = $code:literal,)*) => {
        impl RecordType {
            $(pub const $name: Self = Self($code);)*

            /// Every type that has a mnemonic.
            pub const NAMED: &[(&str, Self)] =
                &[$((record_types!(@mnemonic $name $($mnemonic)?), Self::$name)),*];
        }
    };
}

record_types! {
    A = 1, AAAA = 28, CNAME = 5, TXT = 16, MX = 15, PTR = 12, NS = 2, SRV = 33, SOA = 6,
    MB = 7, MG = 8, MR = 9, NULL = 10, WKS = 11, HINFO = 13, MINFO = 14, RP = 17, AFSDB = 18,
    X25 = 19, RT = 21, KEY = 25, PX = 26, LOC = 29, NAPTR = 35, KX = 36, CERT = 37, DNAME = 39,
    OPT = 41, APL = 42, DS = 43, SSHFP = 44, IPSECKEY = 45, RRSIG = 46, NSEC = 47, DNSKEY = 48,
    DHCID = 49, NSEC3 = 50, NSEC3PARAM = 51, TLSA = 52, SMIMEA = 53, HIP = 55, CDS = 59,
    CDNSKEY = 60, OPENPGPKEY = 61, CSYNC = 62, ZONEMD = 63, SVCB = 64, HTTPS = 65, SPF = 99,
    EUI48 = 108, EUI64 = 109, NXNAME = 128, TKEY = 249, TSIG = 250, IXFR = 251, AXFR = 252,
    MAILB = 253, MAILA = 254, ANY = 255, URI = 256, CAA = 257, DLV = 32769,
    MD = 3, MF = 4, ISDN = 20, NSAP = 22, NSAP_PTR as "NSAP-PTR" = 23, SIG = 24, GPOS = 27,
    NXT = 30, EID = 31, NIMLOC = 32, ATMA = 34, A6 = 38, SINK = 40, NINFO = 56, RKEY = 57,
    TALINK = 58, DSYNC = 66, HHIT = 67, BRID = 68, UINFO = 100, UID = 101, GID = 102, UNSPEC = 103,
    NID = 104, L32 = 105, L64 = 106, LP = 107, AVC = 258, DOA = 259, AMTRELAY = 260, RESINFO = 261,
    WALLET = 262, TA = 32768,
}

impl RecordType {
    /// Parses a mnemonic in any letter case, or the generic `TYPE123` form of RFC 3597.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let named = Self::NAMED.iter().find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(text));
        if let Some(&(_, record_type)) = named {
            return Some(record_type);
        }

        let (prefix, digits) = text.split_at_checked(4)?;
        if !prefix.eq_ignore_ascii_case(b"TYPE") || !digits.first()?.is_ascii_digit() {
            return None;
        }
        str::from_utf8(digits).ok()?.parse().ok().map(Self)
    }

    /// Returns whether this is a meta-type or QTYPE, which no zone can store (RFC 6895 §3.1).
    #[inline]
    pub fn is_meta(self) -> bool {
        matches!(self.0, 0 | 41 | 128..=255)
    }
}

impl fmt::Display for RecordType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Self::NAMED.iter().find(|(_, code)| code == self) {
            Some((name, _)) => f.write_str(name),
            None => write!(f, "TYPE{}", self.0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn record_types_parse_from_mnemonics_and_the_generic_form() {
        assert_eq!(RecordType::parse(b"aaaa"), Some(RecordType::AAAA));
        assert_eq!(RecordType::parse(b"type65280"), Some(RecordType(65_280)));
        assert_eq!(RecordType::parse(b"nsap-ptr"), Some(RecordType::NSAP_PTR));
        for text in ["TYPE", "TYPE+1", "TYPE65536", "KIND1"] {
            assert_eq!(RecordType::parse(text.as_bytes()), None, "{text}");
        }
    }
}
