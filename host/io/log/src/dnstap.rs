//! dnstap: protocol buffers in Frame Streams.

use std::net::IpAddr;
use std::time::Duration;

use prost::Message as _;

use crate::Exchange;
use crate::file::Framing;

/// A control frame is a zero, its length and its type. Some go on with a field: the content type.
pub(crate) const READY: &[u8] =
    b"\0\0\0\0\0\0\0\x22\0\0\0\x04\0\0\0\x01\0\0\0\x16protobuf:dnstap.Dnstap";
pub(crate) const ACCEPT: u32 = 1;
pub(crate) const FRAMING: Framing = Framing {
    head: b"\0\0\0\0\0\0\0\x22\0\0\0\x02\0\0\0\x01\0\0\0\x16protobuf:dnstap.Dnstap",
    tail: b"\0\0\0\0\0\0\0\x04\0\0\0\x03",
};

const MESSAGE: i32 = 1;
/// The type of each one's response is one more.
const AUTH_QUERY: i32 = 1;
const CLIENT_QUERY: i32 = 5;

#[derive(prost::Message)]
struct Dnstap {
    #[prost(string, tag = 1)]
    identity: String,
    #[prost(string, tag = 2)]
    version: String,
    #[prost(message, optional, tag = 14)]
    message: Option<Message>,
    #[prost(int32, required, tag = 15)]
    kind: i32,
}

#[derive(prost::Message)]
struct Message {
    #[prost(int32, required, tag = 1)]
    kind: i32,
    /// 1 for IPv4, and 2 for IPv6.
    #[prost(int32, tag = 2)]
    family: i32,
    /// 1 for UDP, and 2 for TCP.
    #[prost(int32, tag = 3)]
    protocol: i32,
    #[prost(bytes = "vec", tag = 4)]
    query_address: Vec<u8>,
    #[prost(bytes = "vec", tag = 5)]
    response_address: Vec<u8>,
    #[prost(uint32, required, tag = 6)]
    query_port: u32,
    #[prost(uint32, required, tag = 7)]
    response_port: u32,
    #[prost(uint64, required, tag = 8)]
    query_seconds: u64,
    #[prost(fixed32, required, tag = 9)]
    query_nanoseconds: u32,
    #[prost(bytes = "vec", tag = 10)]
    query: Vec<u8>,
    #[prost(uint64, optional, tag = 12)]
    response_seconds: Option<u64>,
    #[prost(fixed32, optional, tag = 13)]
    response_nanoseconds: Option<u32>,
    #[prost(bytes = "vec", tag = 14)]
    response: Vec<u8>,
}

/// Appends a frame for the query, and one for its reply.
pub(crate) fn write(time: Duration, exchange: &Exchange, identity: &str, out: &mut Vec<u8>) {
    let octets = |address| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    let message = Message {
        kind: if exchange.reply.get(3).is_some_and(|flags| flags & 0x80 != 0) {
            CLIENT_QUERY
        } else {
            AUTH_QUERY
        },
        family: 1 + i32::from(exchange.client.is_ipv6()),
        protocol: 1 + i32::from(exchange.is_tcp),
        query_address: octets(exchange.client.ip()),
        response_address: octets(exchange.server.ip()),
        query_port: exchange.client.port().into(),
        response_port: exchange.server.port().into(),
        query_seconds: time.as_secs(),
        query_nanoseconds: time.subsec_nanos(),
        query: exchange.query.into(),
        ..Message::default()
    };
    let version = concat!("windrose ", env!("CARGO_PKG_VERSION")).into();
    let mut whole =
        Dnstap { identity: identity.into(), version, message: Some(message), kind: MESSAGE };
    frame(&whole, out);
    if let Some(message) = whole.message.as_mut().filter(|_| !exchange.reply.is_empty()) {
        (message.kind, message.response) = (message.kind + 1, exchange.reply.into());
        message.response_seconds = Some(time.as_secs());
        message.response_nanoseconds = Some(time.subsec_nanos());
        message.query.clear();
        frame(&whole, out);
    }
}

/// Calls `take` with the time, the client and the bytes of each message between a client and the server that
/// has written a dnstap file. A last frame that is cut short is passed over.
pub fn read_dnstap(
    mut file: &[u8],
    mut take: impl FnMut(Duration, IpAddr, &[u8]),
) -> Result<(), String> {
    const CLIENTS_AND_STUBS: [i32; 6] = [1, 2, 5, 6, 9, 10];
    let word = |bytes: &mut &[u8]| {
        Some(u32::from_be_bytes(bytes.split_off(..4)?.try_into().ok()?) as usize)
    };
    while let Some(length) = word(&mut file) {
        let Some(frame) = (if length == 0 { word(&mut file) } else { Some(length) })
            .and_then(|it| file.split_off(..it))
        else {
            break;
        };
        let whole = (length > 0)
            .then(|| Dnstap::decode(frame))
            .transpose()
            .map_err(|it| format!("a frame is not dnstap: {it}"))?;
        let Some(it) =
            whole.and_then(|it| it.message).filter(|it| CLIENTS_AND_STUBS.contains(&it.kind))
        else {
            continue;
        };
        let client = <[u8; 4]>::try_from(&it.query_address[..])
            .map(IpAddr::from)
            .or(<[u8; 16]>::try_from(&it.query_address[..]).map(IpAddr::from));
        let (seconds, nanoseconds) = it
            .response_seconds
            .zip(it.response_nanoseconds)
            .unwrap_or((it.query_seconds, it.query_nanoseconds));
        let time =
            Duration::from_secs(seconds).saturating_add(Duration::from_nanos(nanoseconds.into()));
        client.into_iter().for_each(|client| {
            take(time, client, if it.response.is_empty() { &it.query } else { &it.response })
        });
    }
    Ok(())
}

fn frame(whole: &Dnstap, out: &mut Vec<u8>) {
    out.extend((whole.encoded_len() as u32).to_be_bytes());
    // A vector has room for anything.
    _ = whole.encode(out);
}
