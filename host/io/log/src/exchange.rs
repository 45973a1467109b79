//! A query and its reply, and their encoding in the ring buffer from a worker to a log thread.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::Duration;

/// An upper bound on an encoded exchange: two messages of the largest size, and the other fields.
pub(crate) const MAX_ENCODED_BYTES: usize = 2 * windrose_dns::MAX_MESSAGE + 2048;

/// A query and its reply, as a worker passes them to the logs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Exchange<'a> {
    pub client: SocketAddr,
    pub server: SocketAddr,
    pub is_tcp: bool,
    pub query: &'a [u8],
    /// The reply, which is empty if none was sent.
    pub reply: &'a [u8],
    pub outcome: &'a str,
    /// The service's name in wire format. It, `reason` and `policy` are empty unless the query was
    /// steered.
    pub service: &'a [u8],
    pub reason: &'a str,
    pub policy: &'a str,
}

impl<'a> Exchange<'a> {
    /// Replaces the contents of `out` with a four-byte length and the encoded exchange. `time` is
    /// measured from the Unix epoch.
    pub(crate) fn encode(&self, time: Duration, out: &mut Vec<u8>) {
        out.clear();
        out.extend([0; 4]);
        out.extend((time.as_nanos() as u64).to_ne_bytes());
        out.push(self.is_tcp.into());

        for address in [self.client, self.server] {
            out.extend(match address.ip() {
                IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
                IpAddr::V6(ip) => ip.octets(),
            });
            out.extend(address.port().to_ne_bytes());
        }

        let [outcome, reason, policy] = [self.outcome, self.reason, self.policy].map(str::as_bytes);
        for field in [self.query, self.reply, self.service, outcome, reason, policy] {
            out.extend((field.len() as u32).to_ne_bytes());
            out.extend_from_slice(field);
        }

        let length = out.len() as u32 - 4;
        out[..4].copy_from_slice(&length.to_ne_bytes());
    }

    /// Decodes the bytes that follow the length.
    pub(crate) fn decode(mut bytes: &'a [u8]) -> Option<(Duration, Self)> {
        let bytes = &mut bytes;
        let time = Duration::from_nanos(u64::from_ne_bytes(take_array(bytes)?));

        // The fields are evaluated in the order written, which is that of the encoding.
        let exchange = Self {
            is_tcp: take_array(bytes)? == [1],
            client: take_address(bytes)?,
            server: take_address(bytes)?,
            query: take_field(bytes)?,
            reply: take_field(bytes)?,
            service: take_field(bytes)?,
            outcome: str::from_utf8(take_field(bytes)?).ok()?,
            reason: str::from_utf8(take_field(bytes)?).ok()?,
            policy: str::from_utf8(take_field(bytes)?).ok()?,
        };
        Some((time, exchange))
    }
}

fn take_array<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

fn take_address(bytes: &mut &[u8]) -> Option<SocketAddr> {
    let ip = Ipv6Addr::from(take_array::<16>(bytes)?).to_canonical();
    let port = u16::from_ne_bytes(take_array(bytes)?);
    Some(SocketAddr::new(ip, port))
}

fn take_field<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = u32::from_ne_bytes(take_array(bytes)?);
    bytes.split_off(..length as usize)
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub(crate) fn example() -> Exchange<'static> {
        Exchange {
            client: "192.0.2.1:4000".parse().unwrap(),
            server: "[2001:db8::53]:53".parse().unwrap(),
            is_tcp: true,
            query: b"query",
            reply: b"reply",
            outcome: "outcome",
            service: b"\x03www\0",
            reason: "reason",
            policy: "policy",
        }
    }

    #[test]
    fn an_exchange_survives_encoding() {
        let time = Duration::new(1_700_000_000, 5);
        let mut bytes = Vec::new();
        example().encode(time, &mut bytes);

        assert_eq!(Exchange::decode(&bytes[4..]), Some((time, example())));
    }
}
