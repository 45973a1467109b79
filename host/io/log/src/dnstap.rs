//! dnstap: Protocol Buffers messages in Frame Streams.

use std::net::IpAddr;
use std::time::Duration;

use prost::Message as _;

use crate::Exchange;
use crate::file::Framing;

// A control frame consists of a zero, a length and a type. READY and START add the content type.
pub(crate) const READY_FRAME: &[u8] =
    b"\0\0\0\0\0\0\0\x22\0\0\0\x04\0\0\0\x01\0\0\0\x16protobuf:dnstap.Dnstap";
/// The type of the control frame with which a collector answers READY.
pub(crate) const CONTROL_ACCEPT: u32 = 1;
/// The START and STOP control frames.
pub(crate) const FRAMING: Framing = Framing {
    header: b"\0\0\0\0\0\0\0\x22\0\0\0\x02\0\0\0\x01\0\0\0\x16protobuf:dnstap.Dnstap",
    trailer: b"\0\0\0\0\0\0\0\x04\0\0\0\x03",
};

/// The only value of `Dnstap.Type`.
const MESSAGE: i32 = 1;

// Values of `Message.Type`.
const AUTH_QUERY: i32 = 1;
const AUTH_RESPONSE: i32 = 2;
const CLIENT_QUERY: i32 = 5;
const CLIENT_RESPONSE: i32 = 6;
const STUB_QUERY: i32 = 9;
const STUB_RESPONSE: i32 = 10;

// Values of `SocketFamily` and `SocketProtocol`.
const INET: i32 = 1;
const INET6: i32 = 2;
const UDP: i32 = 1;
const TCP: i32 = 2;

/// The RA flag, in the fourth byte of a DNS message.
const RECURSION_AVAILABLE: u8 = 0x80;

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
    #[prost(int32, tag = 2)]
    family: i32,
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

/// Appends a frame for the query, and another for its reply if there is one.
pub(crate) fn write(time: Duration, exchange: &Exchange, identity: &str, out: &mut Vec<u8>) {
    let is_recursive = exchange.reply.get(3).is_some_and(|flags| flags & RECURSION_AVAILABLE != 0);
    let (query_kind, response_kind) =
        if is_recursive { (CLIENT_QUERY, CLIENT_RESPONSE) } else { (AUTH_QUERY, AUTH_RESPONSE) };

    let message = Message {
        kind: query_kind,
        family: if exchange.client.is_ipv6() { INET6 } else { INET },
        protocol: if exchange.is_tcp { TCP } else { UDP },
        query_address: encode_address(exchange.client.ip()),
        response_address: encode_address(exchange.server.ip()),
        query_port: exchange.client.port().into(),
        response_port: exchange.server.port().into(),
        query_seconds: time.as_secs(),
        query_nanoseconds: time.subsec_nanos(),
        query: exchange.query.into(),
        ..Message::default()
    };
    let mut payload = Dnstap {
        identity: identity.into(),
        version: concat!("windrose ", env!("CARGO_PKG_VERSION")).into(),
        message: Some(message),
        kind: MESSAGE,
    };
    write_frame(&payload, out);

    if !exchange.reply.is_empty()
        && let Some(message) = &mut payload.message
    {
        message.kind = response_kind;
        message.query.clear();
        message.response = exchange.reply.into();
        message.response_seconds = Some(time.as_secs());
        message.response_nanoseconds = Some(time.subsec_nanos());
        write_frame(&payload, out);
    }
}

/// Calls `visit` with the time, the client address and the bytes of each DNS message between a
/// client and the server that wrote a dnstap file. A truncated last frame is ignored.
pub fn read_dnstap(
    mut file: &[u8],
    mut visit: impl FnMut(Duration, IpAddr, &[u8]),
) -> Result<(), String> {
    while let Some(frame) = next_data_frame(&mut file) {
        let payload =
            Dnstap::decode(frame).map_err(|error| format!("a frame is not dnstap: {error}"))?;
        let Some(message) = payload.message else { continue };
        let is_client_traffic = matches!(
            message.kind,
            AUTH_QUERY
                | AUTH_RESPONSE
                | CLIENT_QUERY
                | CLIENT_RESPONSE
                | STUB_QUERY
                | STUB_RESPONSE
        );
        if !is_client_traffic {
            continue;
        }
        let Some(client) = decode_address(&message.query_address) else { continue };

        let response_time = message.response_seconds.zip(message.response_nanoseconds);
        let (seconds, nanoseconds) =
            response_time.unwrap_or((message.query_seconds, message.query_nanoseconds));
        let time =
            Duration::from_secs(seconds).saturating_add(Duration::from_nanos(nanoseconds.into()));
        let bytes = if message.response.is_empty() { &message.query } else { &message.response };
        visit(time, client, bytes);
    }
    Ok(())
}

/// Consumes frames up to and including the next data frame, and returns its payload.
fn next_data_frame<'a>(file: &mut &'a [u8]) -> Option<&'a [u8]> {
    loop {
        let length = take_length(file)?;
        if length > 0 {
            return file.split_off(..length);
        }

        let control_length = take_length(file)?;
        file.split_off(..control_length)?;
    }
}

fn take_length(file: &mut &[u8]) -> Option<usize> {
    let bytes = file.split_off(..4)?.try_into().ok()?;
    Some(u32::from_be_bytes(bytes) as usize)
}

fn write_frame(payload: &Dnstap, out: &mut Vec<u8>) {
    out.extend((payload.encoded_len() as u32).to_be_bytes());
    // Encoding fails only for lack of space, and a `Vec` grows.
    _ = payload.encode(out);
}

fn encode_address(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    }
}

fn decode_address(octets: &[u8]) -> Option<IpAddr> {
    let ipv4 = <[u8; 4]>::try_from(octets).map(IpAddr::from);
    ipv4.or_else(|_| <[u8; 16]>::try_from(octets).map(IpAddr::from)).ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::exchange::tests::example;

    #[test]
    fn a_written_stream_is_read_back_without_its_truncated_last_frame() {
        let time = Duration::new(1_700_000_000, 5);
        let exchange = example();
        let mut file = FRAMING.header.to_vec();
        write(time, &exchange, "ns1", &mut file);
        write(time, &exchange, "ns1", &mut file);
        file.pop();

        let mut messages = Vec::new();
        read_dnstap(&file, |time, client, bytes| messages.push((time, client, bytes.to_vec())))
            .unwrap();

        let expected = [exchange.query, exchange.reply, exchange.query];
        assert_eq!(messages, expected.map(|bytes| (time, exchange.client.ip(), bytes.to_vec())));
    }
}
