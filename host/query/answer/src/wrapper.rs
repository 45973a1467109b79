//! The format in which a node proxies a query to a partition's owner, and gets the reply.
//!
//! A proxied query is sent to the owner's DNS port. It starts like a response with an unassigned
//! opcode, so a server that does not know the format sends nothing back. The MAC is the 128-bit
//! SipHash-2-4 of everything before it.
//!
//! | Bytes | 2 | 1 | 1 | 8 | 16 | any | 16 |
//! | --- | --- | --- | --- | --- | --- | --- | --- |
//! | | `w`, the version | 0xf8 | kind | sequence | source | DNS message | MAC |

use std::net::{IpAddr, Ipv6Addr};

use siphasher::sip128::SipHasher24;
use subtle::ConstantTimeEq;

/// The key for the MAC.
pub type Key = [u8; 16];

const MAGIC: [u8; 3] = [b'w', 1, 0xf8];
/// The number of bytes before the DNS message.
pub const HEAD: usize = 28;
/// The number of bytes after the DNS message.
pub const TAG: usize = 16;

/// The type of a proxied message. The discriminant is its wire value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A query that the client sent over UDP. An empty one is a ping.
    Datagram = 0,
    /// A query that the client sent over TCP.
    Connection = 1,
    /// The owner's reply. An empty one tells the proxying node to answer the query itself.
    Reply = 2,
}

/// The header of a proxied message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wrapper {
    pub kind: Kind,
    /// A number that the reply repeats, which matches it to its query.
    pub serial: u64,
    /// The client's address.
    pub source: IpAddr,
}

impl Wrapper {
    /// Adds the proxy header and MAC around the message, and returns the total length.
    ///
    /// `buffer` must hold the message at offset [`HEAD`], with room for the MAC after it.
    pub fn seal(self, key: &Key, buffer: &mut [u8], message_len: usize) -> usize {
        let source = match self.source {
            IpAddr::V4(address) => address.to_ipv6_mapped(),
            IpAddr::V6(address) => address,
        };
        buffer[..3].copy_from_slice(&MAGIC);
        buffer[3] = self.kind as u8;
        buffer[4..12].copy_from_slice(&self.serial.to_be_bytes());
        buffer[12..HEAD].copy_from_slice(&source.octets());

        let (authenticated, rest) = buffer.split_at_mut(HEAD + message_len);
        rest[..TAG].copy_from_slice(&mac(key, authenticated));
        HEAD + message_len + TAG
    }

    /// Verifies the MAC, and returns the header and the DNS message. `key_for` returns the key
    /// for a sequence number.
    #[inline]
    pub fn open(bytes: &[u8], key_for: impl FnOnce(u64) -> Option<Key>) -> Option<(Self, &[u8])> {
        let (authenticated, received_mac) = bytes.split_last_chunk::<TAG>()?;
        let (&kind, rest) = authenticated.strip_prefix(&MAGIC)?.split_first()?;
        let (&sequence, rest) = rest.split_first_chunk()?;
        let (&source, message) = rest.split_first_chunk::<16>()?;

        let kind = match kind {
            0 => Kind::Datagram,
            1 => Kind::Connection,
            2 => Kind::Reply,
            _ => return None,
        };
        let sequence = u64::from_be_bytes(sequence);
        let header = Self { kind, serial: sequence, source: Ipv6Addr::from(source).to_canonical() };

        let is_authentic = bool::from(mac(&key_for(sequence)?, authenticated).ct_eq(received_mac));
        is_authentic.then_some((header, message))
    }
}

fn mac(key: &Key, bytes: &[u8]) -> [u8; TAG] {
    SipHasher24::new_with_key(key).hash(bytes).as_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: Key = [1; 16];

    fn sealed_example() -> (Wrapper, [u8; HEAD + 2 + TAG]) {
        let header = Wrapper { kind: Kind::Connection, serial: 7, source: [192, 0, 2, 1].into() };
        let mut bytes = [b'q'; HEAD + 2 + TAG];
        assert_eq!(header.seal(&KEY, &mut bytes, 2), bytes.len());
        (header, bytes)
    }

    #[test]
    fn sealed_message_has_the_documented_layout_and_opens() {
        let (header, bytes) = sealed_example();
        assert_eq!(
            &bytes[..HEAD + 2],
            b"w\x01\xf8\x01\0\0\0\0\0\0\0\x07\0\0\0\0\0\0\0\0\0\0\xff\xff\xc0\0\x02\x01qq"
        );
        assert_eq!(Wrapper::open(&bytes, |_| Some(KEY)), Some((header, &b"qq"[..])));
    }

    #[test]
    fn wrong_key_altered_byte_or_truncation_is_rejected() {
        let (_, bytes) = sealed_example();
        assert_eq!(Wrapper::open(&bytes, |_| Some([2; 16])), None);

        for offset in 0..bytes.len() {
            let mut altered = bytes;
            altered[offset] ^= 1;
            assert_eq!(Wrapper::open(&altered, |_| Some(KEY)), None);
            assert_eq!(Wrapper::open(&bytes[..offset], |_| Some(KEY)), None);
        }
    }
}
