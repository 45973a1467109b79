//! The RDATA fields of each record type.

use windrose_dns::RecordType;

use super::field::Field::{self, *};
use super::irregular;

#[derive(Clone, Copy)]
pub(super) struct Layout {
    /// The fields in order, each with its name in error messages.
    pub(super) fields: &'static [(&'static str, Field)],
    /// Valid RDATA to show in error messages.
    pub(super) example: &'static str,
}

/// Returns `None` for a type that can only be written in the generic format.
pub(super) fn for_type(record_type: RecordType) -> Option<Layout> {
    for_common_type(record_type).or_else(|| for_rare_type(record_type))
}

macro_rules! layouts {
    (
        $(#[$doc:meta])* $visibility:vis fn $function:ident;
        $($($name:ident)|+ => $example:literal, [$($label:literal $field:expr),+];)*
    ) => {
        $(#[$doc])*
        $visibility fn $function(record_type: RecordType) -> Option<Layout> {
            match record_type {
                $($(RecordType::$name)|+ => {
                    Some(Layout { fields: const { &[$(($label, $field)),+] }, example: $example })
                })*
                _ => None,
            }
        }
    };
}

layouts! {
    fn for_common_type;
    A => "192.0.2.1", ["address" Ipv4];
    AAAA => "2001:db8::1", ["address" Ipv6];
    NS | CNAME | DNAME | PTR | MB | MG | MR => "host.example.com.", ["target" Name];
    SOA => "ns1 hostmaster 1 6h 1h 1w 5m", [
        "name server" Name, "mailbox" Name, "serial" U32, "refresh" Duration, "retry" Duration,
        "expiry" Duration, "minimum" Duration
    ];
    MX | KX | RT | AFSDB => "10 host.example.com.", ["preference" U16, "target" Name];
    TXT | SPF => "\"text\"", ["text" Texts];
    SRV => "10 5 443 host.example.com.", ["priority" U16, "weight" U16, "port" U16, "target" Name];
    SVCB | HTTPS => "1 . alpn=h2", ["priority" U16, "target" Name, "parameters" SvcParams];
    CAA => "0 issue \"ca.example.net\"", ["flags" U8, "tag" Tag, "value" LongText];
    TLSA | SMIMEA => "3 1 1 HEX", ["usage" U8, "selector" U8, "matching type" U8, "data" Hex];
    SSHFP => "4 2 HEX", ["algorithm" U8, "fingerprint type" U8, "fingerprint" OptionalHex];
    DS | CDS | DLV => "12345 13 2 HEX", [
        "key tag" U16, "algorithm" Algorithm, "digest type" DigestType, "digest" Hex
    ];
    DNSKEY | CDNSKEY => "257 3 13 BASE64", [
        "flags" KeyFlags, "protocol" KeyProtocol, "algorithm" Algorithm, "key" Base64
    ];
    KEY => "512 3 13 BASE64", [
        "flags" KeyFlags, "protocol" KeyProtocol, "algorithm" Algorithm, "key" OptionalBase64
    ];
    NAPTR => "100 10 \"S\" \"SIP+D2U\" \"\" _sip._udp", [
        "order" U16, "preference" U16, "flags" Text, "service" Text, "expression" Text,
        "replacement" Name
    ];
    LOC => "52 22 23 N 4 53 32 E -2m 1m 10000m 10m", ["position" Location];
    HINFO => "\"CPU\" \"OS\"", ["CPU" Text, "OS" Text];
    RP | MINFO => "admin.example.com. info.example.com.", ["mailbox" Name, "second name" Name];
    URI => "10 1 \"https://example.com/\"", ["priority" U16, "weight" U16, "target" LongText];
    CERT => "PGP 0 0 BASE64", [
        "type" CertificateType, "key tag" U16, "algorithm" Algorithm, "certificate" Base64
    ];
    OPENPGPKEY | DHCID => "BASE64", ["data" Base64];
    CSYNC => "1 3 A NS", ["serial" U32, "flags" U16, "types" TypeBitmap];
    ZONEMD => "1 1 1 HEX", ["serial" U32, "scheme" U8, "algorithm" U8, "digest" Hex];
    EUI48 => "00-00-5e-00-53-2a", ["address" Eui(6)];
    EUI64 => "00-00-5e-ef-10-00-00-2a", ["address" Eui(8)];
    APL => "1:192.0.2.0/24 !2:2001:db8::/32", ["prefixes" Prefixes];
    IPSECKEY => "10 1 2 192.0.2.1 BASE64", [
        "precedence" U8, "gateway type" U8, "algorithm" U8, "gateway" Gateway, "key" Base64
    ];
    X25 => "\"311061700956\"", ["address" Text];
    PX => "10 example.com. prmd.example.", ["preference" U16, "domain" Name, "mapping" Name];
    RRSIG => "A 13 2 3600 20300101000000 20200101000000 12345 example.com. BASE64", [
        "type" Type, "algorithm" Algorithm, "label count" U8, "TTL" Duration, "expiry" Timestamp,
        "inception" Timestamp, "key tag" U16, "signer" Name, "signature" Base64
    ];
    NSEC => "next.example.com. A RRSIG", ["next name" Name, "types" TypeBitmap];
    NSEC3 => "1 0 0 - BASE32 A RRSIG", [
        "algorithm" U8, "flags" U8, "iterations" U16, "salt" Salt, "next hash" Base32, "types" TypeBitmap
    ];
    NSEC3PARAM => "1 0 0 -", ["algorithm" U8, "flags" U8, "iterations" U16, "salt" Salt];
}

layouts! {
    /// For compatibility, malformed generic data of these types is no error.
    pub(super) fn for_rare_type;
    MD | MF | NSAP_PTR => "host.example.com.", ["target" Name];
    WKS => "192.0.2.1 tcp 25 80", [
        "address" Ipv4, "protocol" IpProtocol, "ports" Irregular(&irregular::WKS_PORTS)
    ];
    ISDN => "\"150862028003217\" \"004\"", ["address" Text, "subaddress" OptionalText];
    NSAP => "0x47.0005.80", ["address" Irregular(&irregular::NSAP)];
    SIG => "A 13 2 3600 20300101000000 20200101000000 12345 example.com. BASE64", [
        "type" Type, "algorithm" Algorithm, "label count" U8, "TTL" Duration, "expiry" Timestamp,
        "inception" Timestamp, "key tag" U16, "signer" Name, "signature" Base64
    ];
    GPOS => "-32.68 116.86 10.0", ["longitude" Text, "latitude" Text, "altitude" Text];
    NXT => "next.example.com. A NXT", ["next name" Name, "types" Irregular(&irregular::NXT_TYPES)];
    EID | NIMLOC => "HEX", ["data" Hex];
    ATMA => "+61200000000", ["address" Irregular(&irregular::ATMA)];
    A6 => "64 ::1 prefix.example.com.", ["prefix length" Irregular(&irregular::A6)];
    SINK => "1 0 0 BASE64", ["meaning" U8, "coding" U8, "subcoding" U8, "data" OptionalBase64];
    HIP => "2 HEX BASE64 rvs.example.com.", ["algorithm" Irregular(&irregular::HIP)];
    NINFO | AVC | RESINFO | WALLET => "\"text\"", ["text" Texts];
    RKEY => "0 1 13 BASE64", [
        "flags" KeyFlags, "protocol" KeyProtocol, "algorithm" Algorithm, "key" Base64
    ];
    TALINK => "previous.example.com. next.example.com.", ["previous name" Name, "next name" Name];
    DSYNC => "CDS NOTIFY 53 host.example.com.", [
        "type" Type, "scheme" DsyncScheme, "port" U16, "target" Name
    ];
    HHIT | BRID => "BASE64", ["data" Base64];
    NID | L64 => "10 2001:db8:1140:1000", ["preference" U16, "value" Locator64];
    L32 => "10 192.0.2.0", ["preference" U16, "locator" Ipv4];
    LP => "10 host.example.com.", ["preference" U16, "target" Name];
    DOA => "0 1 2 \"text/plain\" BASE64", [
        "enterprise" U32, "type" U32, "location" U8, "media type" Text,
        "data" Irregular(&irregular::DOA_DATA)
    ];
    AMTRELAY => "10 0 1 192.0.2.1", ["precedence" U8, "relay" Irregular(&irregular::AMT_RELAY)];
    TA => "12345 13 2 HEX", [
        "key tag" U16, "algorithm" Algorithm, "digest type" DigestType, "digest" Hex
    ];
}
