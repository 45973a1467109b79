//! A token: one DNS label that carries everything needed to answer a reflected query.

use std::net::Ipv4Addr;
use std::ops::Range;

use data_encoding::BASE32_DNSSEC;
use siphasher::sip128::SipHasher24;

/// A token is valid for this long. Resolvers give up on a query at about that time.
pub(crate) const LIFETIME_SECONDS: u32 = 10;

// The layout of a token before base32 encoding. Numbers are big-endian.
const FLAGS: usize = 0;
const SERVICE: Range<usize> = 1..9;
const TIME: Range<usize> = 9..13;
const ID: Range<usize> = 13..19;
const TTL: Range<usize> = 19..21;
const IPV4: Range<usize> = 21..25;
const IPV6_HASH: Range<usize> = 25..29;
const MAC: Range<usize> = 29..39;

const SECOND_HOP_BIT: u8 = 0;
const HAS_IPV4_BIT: u8 = 1;
const HAS_IPV6_BIT: u8 = 2;

const LABEL_LEN: usize = 63;

/// An encoded token in wire format, with its length octet.
pub type Label = [u8; 1 + LABEL_LEN];
pub(crate) type Key = [u8; 16];
type Bytes = [u8; MAC.end];

/// The contents of a reflection's label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token {
    /// Whether the site issued it, rather than the name server.
    pub(crate) is_second_hop: bool,
    /// The service's salt.
    pub service: u64,
    /// Seconds on the name server's clock, or for the second hop, milliseconds on the site's.
    pub(crate) time: u32,
    /// The reflection's 48-bit id.
    pub(crate) id: u64,
    pub(crate) ttl: u16,
    pub(crate) ipv4: Option<Ipv4Addr>,
    /// A hash of the IPv6 address, since the address itself would not fit.
    pub(crate) ipv6_hash: Option<u32>,
}

impl Token {
    /// Decodes a label, which is in lower case and has no length octet.
    ///
    /// This does not check the MAC, so anyone may have written the result.
    pub fn decode(label: &[u8]) -> Option<Self> {
        let bytes = decode_base32(label)?;
        let flag = |bit: u8| bytes[FLAGS] >> bit & 1 == 1;
        let field = |range: Range<usize>| {
            bytes[range].iter().fold(0, |value, &byte| value << 8 | u64::from(byte))
        };

        Some(Self {
            is_second_hop: flag(SECOND_HOP_BIT),
            service: field(SERVICE),
            time: field(TIME) as u32,
            id: field(ID),
            ttl: field(TTL) as u16,
            ipv4: flag(HAS_IPV4_BIT).then(|| Ipv4Addr::from_bits(field(IPV4) as u32)),
            ipv6_hash: flag(HAS_IPV6_BIT).then(|| field(IPV6_HASH) as u32),
        })
    }

    /// Returns whether a label is a token whose MAC was made with `key`.
    pub(crate) fn verify(label: &[u8], key: &Key) -> bool {
        let Some(bytes) = decode_base32(label) else { return false };

        // The comparison takes constant time: no branch depends on where the MACs differ.
        let expected = compute_mac(&bytes, key);
        let pairs = expected.iter().zip(&bytes[MAC]);
        pairs.fold(0, |difference, (left, right)| difference | (left ^ right)) == 0
    }

    pub(crate) fn encode(self, key: &Key) -> Label {
        let mut bytes = [0; MAC.end];
        bytes[FLAGS] = u8::from(self.is_second_hop) << SECOND_HOP_BIT
            | u8::from(self.ipv4.is_some()) << HAS_IPV4_BIT
            | u8::from(self.ipv6_hash.is_some()) << HAS_IPV6_BIT;
        bytes[SERVICE].copy_from_slice(&self.service.to_be_bytes());
        bytes[TIME].copy_from_slice(&self.time.to_be_bytes());
        bytes[ID].copy_from_slice(&self.id.to_be_bytes()[2..]);
        bytes[TTL].copy_from_slice(&self.ttl.to_be_bytes());
        bytes[IPV4].copy_from_slice(&self.ipv4.unwrap_or(Ipv4Addr::UNSPECIFIED).octets());
        bytes[IPV6_HASH].copy_from_slice(&self.ipv6_hash.unwrap_or(0).to_be_bytes());

        let mac = compute_mac(&bytes, key);
        bytes[MAC].copy_from_slice(&mac[..MAC.len()]);

        let mut label = [0; 1 + LABEL_LEN];
        label[0] = LABEL_LEN as u8;
        BASE32_DNSSEC.encode_mut(&bytes, &mut label[1..]);
        label
    }
}

fn decode_base32(label: &[u8]) -> Option<Bytes> {
    let mut bytes = [0; MAC.end];
    let is_valid = label.len() == LABEL_LEN && BASE32_DNSSEC.decode_mut(label, &mut bytes).is_ok();
    is_valid.then_some(bytes)
}

/// Returns the untruncated MAC of the bytes before the MAC field.
fn compute_mac(bytes: &Bytes, key: &Key) -> [u8; 16] {
    SipHasher24::new_with_key(key).hash(&bytes[..MAC.start]).as_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: Key = [1; 16];
    const TOKEN: Token = Token {
        is_second_hop: true,
        service: u64::MAX - 1,
        time: 7,
        id: 1 << 47,
        ttl: 30,
        ipv4: Some(Ipv4Addr::new(192, 0, 2, 1)),
        ipv6_hash: Some(9),
    };

    #[test]
    fn token_decodes_to_what_was_encoded() {
        assert_eq!(Token::decode(&TOKEN.encode(&KEY)[1..]), Some(TOKEN));
    }

    #[test]
    fn other_key_or_altered_label_fails_verification() {
        let label = TOKEN.encode(&KEY);
        assert!(Token::verify(&label[1..], &KEY));
        assert!(!Token::verify(&label[1..], &[2; 16]));

        for position in 1..label.len() {
            for byte in 0..=u8::MAX {
                let mut altered = label;
                altered[position] = byte.to_ascii_lowercase();
                assert_eq!(Token::verify(&altered[1..], &KEY), altered == label);
            }
        }
    }
}
