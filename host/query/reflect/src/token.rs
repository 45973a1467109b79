//! All that it takes to answer a reflected query, in one label.

use std::net::{Ipv4Addr, Ipv6Addr};

use data_encoding::BASE32_DNSSEC;
use siphasher::sip128::SipHasher24;
use windrose_clients::scramble;

const BODY: usize = 29;
const SEAL: usize = 10;

/// With its length, as it stands in a name.
pub type Label = [u8; 64];
pub(crate) type Key = [u8; 16];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token {
    /// Whether the site has made it, and not the name server.
    pub(crate) is_second: bool,
    /// The service's salt.
    pub service: u64,
    /// Seconds on the name server's clock, or in a second token milliseconds on the site's.
    pub(crate) time: u32,
    /// 48 bits that name the reflection.
    pub(crate) number: u64,
    pub(crate) ttl: u16,
    pub(crate) ipv4: Option<Ipv4Addr>,
    /// A hash, as the address would not fit.
    pub(crate) ipv6: Option<u32>,
}

pub(crate) fn hash(address: Ipv6Addr) -> u32 {
    let bits = address.to_bits();
    scramble(scramble((bits >> 64) as u64) ^ bits as u64) as u32
}

impl Token {
    /// Anyone can write what this returns, unless it [`is_sealed`](Self::is_sealed). The label is in
    /// lower case, without its length.
    pub fn read(label: &[u8]) -> Option<Self> {
        let bytes = decode(label)?;
        let number = |range: std::ops::Range<usize>| {
            bytes[range].iter().fold(0, |sum, &it| sum << 8 | u64::from(it))
        };
        let flag = |bit: u8| bytes[0] >> bit & 1 == 1;
        Some(Self {
            is_second: flag(0),
            service: number(1..9),
            time: number(9..13) as u32,
            number: number(13..19),
            ttl: number(19..21) as u16,
            ipv4: flag(1).then(|| Ipv4Addr::from_bits(number(21..25) as u32)),
            ipv6: flag(2).then(|| number(25..29) as u32),
        })
    }

    pub(crate) fn is_sealed(label: &[u8], key: &Key) -> bool {
        // No branch depends on where the seals differ.
        let differences = |bytes: [u8; BODY + SEAL]| {
            seal(&bytes, key).iter().zip(&bytes[BODY..]).fold(0, |all, (a, b)| all | (a ^ b))
        };
        decode(label).map(differences) == Some(0)
    }

    pub(crate) fn write(self, key: &Key) -> Label {
        let mut bytes = [0; BODY + SEAL];
        bytes[0] = u8::from(self.is_second)
            | u8::from(self.ipv4.is_some()) << 1
            | u8::from(self.ipv6.is_some()) << 2;
        bytes[1..9].copy_from_slice(&self.service.to_be_bytes());
        bytes[9..13].copy_from_slice(&self.time.to_be_bytes());
        bytes[13..19].copy_from_slice(&self.number.to_be_bytes()[2..]);
        bytes[19..21].copy_from_slice(&self.ttl.to_be_bytes());
        bytes[21..25].copy_from_slice(&self.ipv4.map_or([0; 4], |it| it.octets()));
        bytes[25..29].copy_from_slice(&self.ipv6.unwrap_or(0).to_be_bytes());
        let (seal, mut label) = (seal(&bytes, key), [63; 64]);
        bytes[BODY..].copy_from_slice(&seal[..SEAL]);
        BASE32_DNSSEC.encode_mut(&bytes, &mut label[1..]);
        label
    }
}

fn decode(label: &[u8]) -> Option<[u8; BODY + SEAL]> {
    let mut bytes = [0; BODY + SEAL];
    (label.len() == 63 && BASE32_DNSSEC.decode_mut(label, &mut bytes).is_ok()).then_some(bytes)
}

fn seal(bytes: &[u8; BODY + SEAL], key: &Key) -> [u8; 16] {
    SipHasher24::new_with_key(key).hash(&bytes[..BODY]).as_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_reads_back_and_no_change_or_other_key_keeps_its_seal() {
        let token = Token {
            is_second: true,
            service: u64::MAX - 1,
            time: 7,
            number: 1 << 47,
            ttl: 30,
            ipv4: Some([192, 0, 2, 1].into()),
            ipv6: Some(9),
        };
        let label = token.write(&[1; 16]);
        assert_eq!(Token::read(&label[1..]), Some(token));
        assert!(
            Token::is_sealed(&label[1..], &[1; 16]) && !Token::is_sealed(&label[1..], &[2; 16])
        );
        for (at, byte) in
            (1..64).flat_map(|at| (0..=255u8).map(move |byte| (at, byte.to_ascii_lowercase())))
        {
            let mut altered = label;
            altered[at] = byte;
            assert_eq!(Token::is_sealed(&altered[1..], &[1; 16]), altered == label);
        }
    }
}
