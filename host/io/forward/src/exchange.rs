//! Sends one question to one server, and waits for the matching reply.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::atomic::Ordering::Relaxed;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use windrose_cache::Key;
use windrose_dns::{
    CLASS_IN, HEADER_LEN, Message, Rcode, RecordType, append_additional, edns, encode_question,
    name,
};

use crate::counters::Counters;
use crate::edns_fallback::Features;
use crate::path_option::PathOption;

/// The EDNS UDP payload size to advertise, which is small enough to avoid fragmentation.
const UDP_PAYLOAD_SIZE: u16 = 1232;
const RECEIVE_BUFFER_LEN: usize = 4096;
const RD_FLAG: u16 = 0x0100;
const CD_FLAG: u16 = 0x0010;
const DO_FLAG: u32 = 0x8000;

/// Queries a server over UDP, and over TCP if the reply is truncated.
pub(crate) async fn query_server(
    server: SocketAddr,
    key: &Key,
    path: &PathOption,
    features: Features,
    counters: &Counters,
) -> io::Result<Message> {
    let id = getrandom::u32().map_err(|error| io::Error::other(error.to_string()))? as u16;
    let ecs = encode_ecs(key).filter(|_| features.ecs);
    let query = encode_query(id, key, path, features);
    let decode = |bytes: &[u8]| {
        decode_reply(bytes).filter(|reply| matches_query(reply, id, key, ecs.as_deref()))
    };

    let accept = |bytes: &[u8]| {
        let reply = decode(bytes);
        if reply.is_none() {
            counters.mismatched.fetch_add(1, Relaxed);
        }
        reply
    };
    let reply = exchange_udp(server, &query, accept).await?;
    if !reply.is_truncated() {
        return Ok(reply);
    }

    decode(&exchange_tcp(server, &query).await?)
        .filter(|reply| !reply.is_truncated())
        .ok_or_else(|| io::Error::other("the reply over TCP does not match the query"))
}

/// Sends a query, and returns the first datagram that `accept` converts.
///
/// Other datagrams are ignored (RFC 5452 §9). The socket is new, so the kernel gives it a random
/// port, and it is connected, so it receives datagrams only from `server`.
pub(crate) async fn exchange_udp<T>(
    server: SocketAddr,
    query: &[u8],
    accept: impl Fn(&[u8]) -> Option<T>,
) -> io::Result<T> {
    let unspecified: IpAddr =
        if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = std::net::UdpSocket::bind((unspecified, 0))?;
    socket.connect(server)?;
    socket.set_nonblocking(true)?;
    socket.send(query)?;

    let socket = UdpSocket::from_std(socket)?;
    let mut buffer = Vec::with_capacity(RECEIVE_BUFFER_LEN);
    loop {
        buffer.clear();
        socket.recv_buf(&mut buffer).await?;
        if let Some(reply) = accept(&buffer) {
            return Ok(reply);
        }
    }
}

async fn exchange_tcp(server: SocketAddr, query: &[u8]) -> io::Result<Vec<u8>> {
    let mut stream = TcpStream::connect(server).await?;
    let length = (query.len() as u16).to_be_bytes();
    stream.write_all(&[&length, query].concat()).await?;

    let mut reply = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut reply).await?;
    Ok(reply)
}

fn encode_query(id: u16, key: &Key, path: &PathOption, features: Features) -> Vec<u8> {
    let flags = if key.variant.checking_disabled { RD_FLAG | CD_FLAG } else { RD_FLAG };
    let mut query = encode_question(id, flags, &key.name, key.variant.record_type);
    if !features.edns {
        return query;
    }

    let mut options = Vec::new();
    if let Some(ecs) = encode_ecs(key).filter(|_| features.ecs) {
        push_option(&mut options, edns::ECS, &ecs);
    }
    if features.path_option {
        push_option(&mut options, edns::FORWARDING_PATH, &path.to_bytes());
    }

    let edns_flags = if key.variant.dnssec_ok { DO_FLAG } else { 0 };
    let header = (RecordType::OPT, UDP_PAYLOAD_SIZE, edns_flags);
    append_additional(&mut query, name::ROOT, header, &options);
    query
}

fn push_option(options: &mut Vec<u8>, code: u16, value: &[u8]) {
    options.extend(code.to_be_bytes());
    options.extend((value.len() as u16).to_be_bytes());
    options.extend(value);
}

/// Returns the value of the ECS option for a key that has an ECS prefix.
fn encode_ecs(key: &Key) -> Option<Vec<u8>> {
    let network = key.variant.ecs?.network();
    let (family, octets) = match network.address() {
        IpAddr::V4(address) => (1, address.octets().to_vec()),
        IpAddr::V6(address) => (2, address.octets().to_vec()),
    };

    let mut value = vec![0, family, network.prefix_len(), 0];
    value.extend(&octets[..usize::from(network.prefix_len()).div_ceil(8)]);
    Some(value)
}

/// Returns whether a reply is an answer, NODATA or NXDOMAIN. No other is ever cached.
pub(crate) fn is_answer(reply: &Message) -> bool {
    reply.rcode() == Rcode::NoError as u16 || reply.rcode() == Rcode::NxDomain as u16
}

/// Decodes a reply. Of an error that is malformed, such as a header that keeps the query's counts,
/// only the ID and the flags are read.
fn decode_reply(bytes: &[u8]) -> Option<Message> {
    Message::decode(bytes).or_else(|| {
        let mut header = *bytes.first_chunk::<HEADER_LEN>()?;
        header[4..].fill(0);
        Message::decode(&header).filter(|reply| !is_answer(reply))
    })
}

fn matches_query(reply: &Message, id: u16, key: &Key, ecs: Option<&[u8]>) -> bool {
    let question_matches = match &reply.question {
        Some((name, record_type, class)) => {
            *name == key.name && *record_type == key.variant.record_type && *class == CLASS_IN
        }
        // A server that refuses a query need not echo it.
        None => !is_answer(reply),
    };

    // An ECS option must be echoed, apart from the scope in its fourth byte (RFC 7871 §7.3).
    let echo = reply.option(edns::ECS).filter(|_| is_answer(reply));
    let ecs_matches = echo.zip(ecs).is_none_or(|(echo, sent)| {
        echo.len() == sent.len() && echo[..3] == sent[..3] && echo[4..] == sent[4..]
    });

    reply.is_response()
        && reply.id() == id
        && reply.opcode() == 0
        && question_matches
        && ecs_matches
}
