//! What a query travels in from one node to its partition's owner, and the reply back.
//!
//! It goes to the owner's DNS port, and begins as a response of an unassigned opcode would, so a server
//! that does not know it sends nothing back. The tag is SipHash-2-4 of all before it, in 128 bits.
//!
//! | Bytes | 2 | 1 | 1 | 8 | 16 | any | 16 |
//! | --- | --- | --- | --- | --- | --- | --- | --- |
//! | | `w`, the version | 0xf8 | kind | serial | source | message | tag |

use std::net::{IpAddr, Ipv6Addr};

use siphasher::sip128::SipHasher24;
use subtle::ConstantTimeEq;

pub type Key = [u8; 16];

const MARK: [u8; 3] = [b'w', 1, 0xf8];
pub const HEAD: usize = 28;
pub const TAG: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Datagram,
    /// The query has come over TCP.
    Connection,
    /// An empty one says that the sender is to answer by itself.
    Reply,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wrapper {
    pub kind: Kind,
    /// The reply repeats it.
    pub serial: u64,
    /// Where the query has come from.
    pub source: IpAddr,
}

impl Wrapper {
    /// Goes round the `length` bytes that `buffer` has after [`HEAD`], and returns the length of the whole.
    /// There must be room for the [`TAG`].
    pub fn seal(self, key: &Key, buffer: &mut [u8], length: usize) -> usize {
        let source = match self.source {
            IpAddr::V4(address) => address.to_ipv6_mapped(),
            IpAddr::V6(address) => address,
        };
        buffer[..3].copy_from_slice(&MARK);
        buffer[3] = self.kind as u8;
        buffer[4..12].copy_from_slice(&self.serial.to_be_bytes());
        buffer[12..HEAD].copy_from_slice(&source.octets());
        let (sealed, rest) = buffer.split_at_mut(HEAD + length);
        rest[..TAG].copy_from_slice(&tag(key, sealed));
        HEAD + length + TAG
    }

    /// Returns it with its message, if it was sealed with the key that `key_of` gives for its serial.
    #[inline]
    pub fn open(bytes: &[u8], key_of: impl FnOnce(u64) -> Option<Key>) -> Option<(Self, &[u8])> {
        let (sealed, given) = bytes.split_last_chunk::<TAG>()?;
        let (&kind, rest) = sealed.strip_prefix(&MARK)?.split_first()?;
        let (&serial, rest) = rest.split_first_chunk()?;
        let (&source, message) = rest.split_first_chunk::<16>()?;
        let kind = *[Kind::Datagram, Kind::Connection, Kind::Reply].get(usize::from(kind))?;
        let (serial, source) = (u64::from_be_bytes(serial), Ipv6Addr::from(source).to_canonical());
        bool::from(tag(&key_of(serial)?, sealed).ct_eq(given))
            .then_some((Self { kind, serial, source }, message))
    }
}

fn tag(key: &Key, bytes: &[u8]) -> [u8; TAG] {
    SipHasher24::new_with_key(key).hash(bytes).as_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_altered_or_shortened_wrapper_opens() {
        let (wrapper, mut bytes) = (
            Wrapper { kind: Kind::Connection, serial: 7, source: [192, 0, 2, 1].into() },
            [b'q'; HEAD + 2 + TAG],
        );
        assert_eq!(wrapper.seal(&[1; 16], &mut bytes, 2), bytes.len());
        assert_eq!(
            &bytes[..HEAD + 2],
            b"w\x01\xf8\x01\0\0\0\0\0\0\0\x07\0\0\0\0\0\0\0\0\0\0\xff\xff\xc0\0\x02\x01qq"
        );
        assert_eq!(Wrapper::open(&bytes, |_| Some([1; 16])), Some((wrapper, &b"qq"[..])));
        assert_eq!(Wrapper::open(&bytes, |_| Some([2; 16])), None);
        for at in 0..bytes.len() {
            let mut altered = bytes;
            altered[at] ^= 1;
            assert_eq!(
                [&altered[..], &bytes[..at]].map(|it| Wrapper::open(it, |_| Some([1; 16]))),
                [None; 2]
            );
        }
    }
}
