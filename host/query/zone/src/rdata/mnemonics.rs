//! The names that may stand for numbers in RDATA.

use crate::numbers::decimal;

pub(super) const ALGORITHMS: &[(&str, u8)] = &[
    ("RSAMD5", 1),
    ("DH", 2),
    ("DSA", 3),
    ("RSASHA1", 5),
    ("NSEC3DSA", 6),
    ("NSEC3RSASHA1", 7),
    ("RSASHA256", 8),
    ("RSASHA512", 10),
    ("ECCGOST", 12),
    ("ECDSAP256SHA256", 13),
    ("ECDSAP384SHA384", 14),
    ("ED25519", 15),
    ("ED448", 16),
    ("INDIRECT", 252),
    ("PRIVATEDNS", 253),
    ("PRIVATEOID", 254),
];
pub(super) const DIGEST_TYPES: &[(&str, u8)] = &[
    ("SHA-1", 1),
    ("SHA1", 1),
    ("SHA-256", 2),
    ("SHA256", 2),
    ("GOST", 3),
    ("SHA-384", 4),
    ("SHA384", 4),
    ("GOST-2012", 5),
    ("SM3", 6),
];
pub(super) const CERTIFICATE_TYPES: &[(&str, u16)] = &[
    ("PKIX", 1),
    ("SPKI", 2),
    ("PGP", 3),
    ("IPKIX", 4),
    ("ISPKI", 5),
    ("IPGP", 6),
    ("ACPKIX", 7),
    ("IACPKIX", 8),
    ("URI", 253),
    ("OID", 254),
];
pub(super) const KEY_PROTOCOLS: &[(&str, u8)] =
    &[("NONE", 0), ("TLS", 1), ("EMAIL", 2), ("DNSSEC", 3), ("IPSEC", 4), ("ALL", 255)];
const KEY_FLAGS: &[(&str, u16)] = &[
    ("NOCONF", 0x4000),
    ("NOAUTH", 0x8000),
    ("NOKEY", 0xc000),
    ("USER", 0),
    ("ZONE", 0x0100),
    ("HOST", 0x0200),
    ("REVOKE", 0x0080),
    ("KSK", 0x0001),
];
pub(super) const DSYNC_SCHEMES: &[(&str, u8)] = &[("NOTIFY", 1)];
pub(super) const IP_PROTOCOLS: &[(&str, u8)] = &[("tcp", 6), ("udp", 17)];
/// The services that WKS records were used for. Any other is written as its port.
pub(super) const SERVICES: &[(&str, u16)] = &[
    ("echo", 7),
    ("discard", 9),
    ("systat", 11),
    ("daytime", 13),
    ("netstat", 15),
    ("qotd", 17),
    ("chargen", 19),
    ("ftp-data", 20),
    ("ftp", 21),
    ("ssh", 22),
    ("telnet", 23),
    ("smtp", 25),
    ("time", 37),
    ("whois", 43),
    ("domain", 53),
    ("tftp", 69),
    ("gopher", 70),
    ("finger", 79),
    ("http", 80),
    ("www", 80),
    ("kerberos", 88),
    ("pop3", 110),
    ("sunrpc", 111),
    ("auth", 113),
    ("nntp", 119),
    ("ntp", 123),
    ("netbios-ns", 137),
    ("netbios-dgm", 138),
    ("netbios-ssn", 139),
    ("imap", 143),
    ("snmp", 161),
    ("ldap", 389),
    ("https", 443),
];

/// Parses a number or its mnemonic.
pub(super) fn parse_code<T: Copy + TryFrom<u64>>(
    text: &[u8],
    mnemonics: &[(&str, T)],
) -> Option<T> {
    let named = mnemonics.iter().find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(text));
    named.map(|&(_, code)| code).or_else(|| decimal(text))
}

/// Parses a key's flags, which are numbers or mnemonics with `|` between them.
pub(super) fn parse_key_flags(text: &[u8]) -> Option<u16> {
    let mut flags = text.split(|&byte| byte == b'|');
    flags.try_fold(0, |all, flag| Some(all | parse_code(flag, KEY_FLAGS)?))
}
