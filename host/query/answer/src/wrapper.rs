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
pub type ProxyKey = [u8; 16];

const MAGIC: [u8; 3] = [b'w', 1, 0xf8];
/// The number of bytes before the DNS message.
pub const PROXY_HEADER_LEN: usize = 28;
/// The number of bytes after the DNS message.
pub const MAC_LEN: usize = 16;

/// The type of a proxied message. The discriminant is its wire value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProxyMessageKind {
    /// A query that the client sent over UDP. An empty one is a ping.
    UdpQuery = 0,
    /// A query that the client sent over TCP.
    TcpQuery = 1,
    /// The owner's reply. An empty one tells the proxying node to answer the query itself.
    Reply = 2,
}

/// The header of a proxied message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ProxyHeader {
    pub kind: ProxyMessageKind,
    /// A number that the reply repeats, which matches it to its query.
    pub sequence: u64,
    /// The client's address.
    pub source: IpAddr,
}

impl ProxyHeader {
    /// Adds the proxy header and MAC around the message, and returns the total length.
    ///
    /// `buffer` must hold the message at offset [`HEAD`], with room for the MAC after it.
    pub fn seal(self, key: &ProxyKey, buffer: &mut [u8], message_len: usize) -> usize {
        let source = match self.source {
            IpAddr::V4(address) => address.to_ipv6_mapped(),
            IpAddr::V6(address) => address,
        };
        buffer[..3].copy_from_slice(&MAGIC);
        buffer[3] = self.kind as u8;
        buffer[4..12].copy_from_slice(&self.sequence.to_be_bytes());
        buffer[12..PROXY_HEADER_LEN].copy_from_slice(&source.octets());

        let (authenticated, rest) = buffer.split_at_mut(PROXY_HEADER_LEN + message_len);
        rest[..MAC_LEN].copy_from_slice(&mac(key, authenticated));
        PROXY_HEADER_LEN + message_len + MAC_LEN
    }

    /// Verifies the MAC, and returns the header and the DNS message. `key_for` returns the key
    /// for a sequence number.
    #[inline]
    pub fn open(
        bytes: &[u8],
        key_for: impl FnOnce(u64) -> Option<ProxyKey>,
    ) -> Option<(Self, &[u8])> {
        let (authenticated, received_mac) = bytes.split_last_chunk::<MAC_LEN>()?;
        let (&kind, rest) = authenticated.strip_prefix(&MAGIC)?.split_first()?;
        let (&sequence, rest) = rest.split_first_chunk()?;
        let (&source, message) = rest.split_first_chunk::<16>()?;

        let kind = match kind {
            0 => ProxyMessageKind::UdpQuery,
            1 => ProxyMessageKind::TcpQuery,
            2 => ProxyMessageKind::Reply,
            _ => return None,
        };
        let sequence = u64::from_be_bytes(sequence);
        let header = Self { kind, sequence, source: Ipv6Addr::from(source).to_canonical() };

        let is_authentic = bool::from(mac(&key_for(sequence)?, authenticated).ct_eq(received_mac));
        is_authentic.then_some((header, message))
    }
}

fn mac(key: &ProxyKey, bytes: &[u8]) -> [u8; MAC_LEN] {
    SipHasher24::new_with_key(key).hash(bytes).as_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: ProxyKey = [1; 16];

    fn sealed_example() -> (ProxyHeader, [u8; PROXY_HEADER_LEN + 2 + MAC_LEN]) {
        let header = ProxyHeader {
            kind: ProxyMessageKind::TcpQuery,
            sequence: 7,
            source: [192, 0, 2, 1].into(),
        };
        let mut bytes = [b'q'; PROXY_HEADER_LEN + 2 + MAC_LEN];
        assert_eq!(header.seal(&KEY, &mut bytes, 2), bytes.len());
        (header, bytes)
    }

    #[test]
    fn sealed_message_has_the_documented_layout_and_opens() {
        let (header, bytes) = sealed_example();
        assert_eq!(
            &bytes[..PROXY_HEADER_LEN + 2],
            b"w\x01\xf8\x01\0\0\0\0\0\0\0\x07\0\0\0\0\0\0\0\0\0\0\xff\xff\xc0\0\x02\x01qq"
        );
        assert_eq!(ProxyHeader::open(&bytes, |_| Some(KEY)), Some((header, &b"qq"[..])));
    }

    #[test]
    fn wrong_key_altered_byte_or_truncation_is_rejected() {
        let (_, bytes) = sealed_example();
        assert_eq!(ProxyHeader::open(&bytes, |_| Some([2; 16])), None);

        for offset in 0..bytes.len() {
            let mut altered = bytes;
            altered[offset] ^= 1;
            assert_eq!(ProxyHeader::open(&altered, |_| Some(KEY)), None);
            assert_eq!(ProxyHeader::open(&bytes[..offset], |_| Some(KEY)), None);
        }
    }
}
