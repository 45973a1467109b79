//! One question to one server.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::atomic::Ordering::Relaxed;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use windrose_cache::{Key, Subnet};
use windrose_dns::{
    CLASS_IN, Message, Rcode, RecordType, append_additional, edns, encode_question, name,
};

use crate::Tallies;
use crate::trail::Trail;

/// What no path fragments.
const PAYLOAD: u16 = 1232;
const DATAGRAM: usize = 4096;
const RD: u16 = 0x0100;
const CD: u16 = 0x0010;
const DO: u32 = 0x8000;

/// Asks again over TCP after a truncated reply, and without EDNS of a server that does not know it.
pub(crate) async fn ask(
    server: SocketAddr,
    key: &Key,
    trail: &Trail,
    counts: &Tallies,
) -> io::Result<Message> {
    let reply = exchange(server, key, Some(trail), counts).await?;
    let lacks_edns = reply.rcode() == Rcode::FormErr as u16 && reply.opt().is_none();
    if lacks_edns && !key.variant.dnssec_ok {
        exchange(server, key, None, counts).await
    } else {
        Ok(reply)
    }
}

async fn exchange(
    server: SocketAddr,
    key: &Key,
    trail: Option<&Trail>,
    counts: &Tallies,
) -> io::Result<Message> {
    let id = getrandom::u32().map_err(|it| io::Error::other(it.to_string()))? as u16;
    let query = encode(id, key, trail);
    let read = |bytes: &[u8]| Message::decode(bytes).filter(|it| answers(it, id, key));
    let reply = over_udp(server, &query, |bytes| {
        read(bytes).or_else(|| {
            counts.mismatched.fetch_add(1, Relaxed);
            None
        })
    });
    let reply = reply.await?;
    if !reply.is_truncated() {
        return Ok(reply);
    }
    let mut stream = TcpStream::connect(server).await?;
    stream.write_all(&[&(query.len() as u16).to_be_bytes(), &query[..]].concat()).await?;
    let mut bytes = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut bytes).await?;
    read(&bytes)
        .filter(|it| !it.is_truncated())
        .ok_or_else(|| io::Error::other("its reply over TCP does not fit the query"))
}

/// The socket is new, so the kernel gives it a random port; and connected, so it takes datagrams from that
/// server alone. Those that `read` does not take are passed over (RFC 5452 §9).
pub(crate) async fn over_udp<T>(
    server: SocketAddr,
    query: &[u8],
    read: impl Fn(&[u8]) -> Option<T>,
) -> io::Result<T> {
    let any: IpAddr =
        if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = std::net::UdpSocket::bind((any, 0))?;
    socket.connect(server)?;
    socket.set_nonblocking(true)?;
    socket.send(query)?;
    let (socket, mut buffer) = (UdpSocket::from_std(socket)?, Vec::with_capacity(DATAGRAM));
    loop {
        buffer.clear();
        socket.recv_buf(&mut buffer).await?;
        if let Some(reply) = read(&buffer) {
            return Ok(reply);
        }
    }
}

fn encode(id: u16, key: &Key, trail: Option<&Trail>) -> Vec<u8> {
    let flags = if key.variant.checking_disabled { RD | CD } else { RD };
    let mut query = encode_question(id, flags, &key.name, key.variant.record_type);
    if let Some(trail) = trail {
        let options = subnet(key)
            .map(|it| (edns::SUBNET, it))
            .into_iter()
            .chain([(edns::TRAIL, trail.to_bytes())]);
        let option = |(code, value): (u16, Vec<u8>)| {
            [[code, value.len() as u16].map(u16::to_be_bytes).as_flattened(), &value].concat()
        };
        let head = (RecordType::OPT, PAYLOAD, if key.variant.dnssec_ok { DO } else { 0 });
        append_additional(&mut query, name::ROOT, head, &Vec::from_iter(options.flat_map(option)));
    }
    query
}

/// The value of the client subnet option.
fn subnet(key: &Key) -> Option<Vec<u8>> {
    let network = key.variant.subnet.map(Subnet::network)?;
    let (family, octets) = match network.address() {
        IpAddr::V4(address) => (1, address.octets().to_vec()),
        IpAddr::V6(address) => (2, address.octets().to_vec()),
    };
    Some(
        [
            &[0, family, network.prefix_len(), 0],
            &octets[..usize::from(network.prefix_len()).div_ceil(8)],
        ]
        .concat(),
    )
}

fn answers(reply: &Message, id: u16, key: &Key) -> bool {
    // A server that could not read the query cannot repeat it, and such a reply is never stored.
    let has_question = reply.question.as_ref().map_or(
        reply.rcode() == Rcode::FormErr as u16,
        |(name, record_type, class)| {
            (name, *record_type, *class) == (&key.name, key.variant.record_type, CLASS_IN)
        },
    );
    // RFC 7871 §7.3: all but the scope is repeated.
    let has_subnet = reply.option(edns::SUBNET).zip(subnet(key)).is_none_or(|(theirs, ours)| {
        theirs.len() == ours.len() && (&theirs[..3], &theirs[4..]) == (&ours[..3], &ours[4..])
    });
    reply.is_response() && reply.id() == id && reply.opcode() == 0 && has_question && has_subnet
}
