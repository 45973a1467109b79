//! A query with its reply, and the bytes in which it travels from a core to a log's thread.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::Duration;

/// Room for two messages of the largest size, and the rest.
pub(crate) const LARGEST: usize = 2 * windrose_dns::MAX_MESSAGE + 2048;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Exchange<'a> {
    pub client: SocketAddr,
    pub server: SocketAddr,
    pub is_tcp: bool,
    pub query: &'a [u8],
    /// Empty if there is none.
    pub reply: &'a [u8],
    pub outcome: &'a str,
    /// In wire form. It and the next two are empty unless the query was steered.
    pub service: &'a [u8],
    pub reason: &'a str,
    pub policy: &'a str,
}

impl<'a> Exchange<'a> {
    /// `time` is since 1970. The first four bytes are the length of the rest.
    pub(crate) fn pack(&self, time: Duration, out: &mut Vec<u8>) {
        out.clear();
        out.extend([0; 4]);
        out.extend((time.as_nanos() as u64).to_ne_bytes());
        out.push(self.is_tcp.into());
        for end in [self.client, self.server] {
            out.extend(match end.ip() {
                IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
                IpAddr::V6(address) => address.octets(),
            });
            out.extend(end.port().to_ne_bytes());
        }
        let [outcome, reason, policy] = [self.outcome, self.reason, self.policy].map(str::as_bytes);
        for part in [self.query, self.reply, self.service, outcome, reason, policy] {
            out.extend((part.len() as u32).to_ne_bytes());
            out.extend_from_slice(part);
        }
        let length = out.len() as u32 - 4;
        out[..4].copy_from_slice(&length.to_ne_bytes());
    }

    /// Takes what follows the length.
    pub(crate) fn unpack(mut bytes: &'a [u8]) -> Option<(Duration, Self)> {
        fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
            bytes.split_off(..N)?.try_into().ok()
        }
        let time = Duration::from_nanos(u64::from_ne_bytes(take(&mut bytes)?));
        let is_tcp = take(&mut bytes)? == [1];
        let [client, server] = [(); 2].map(|()| {
            let address = Ipv6Addr::from(take::<16>(&mut bytes)?).to_canonical();
            Some(SocketAddr::new(address, u16::from_ne_bytes(take(&mut bytes)?)))
        });
        let [query, reply, service, texts @ ..] = [(); 6].map(|()| {
            let length = u32::from_ne_bytes(take(&mut bytes)?);
            bytes.split_off(..length as usize)
        });
        let [outcome, reason, policy] = texts.map(|it| str::from_utf8(it?).ok());
        let exchange = Self {
            client: client?,
            server: server?,
            is_tcp,
            query: query?,
            reply: reply?,
            outcome: outcome?,
            service: service?,
            reason: reason?,
            policy: policy?,
        };
        Some((time, exchange))
    }
}
