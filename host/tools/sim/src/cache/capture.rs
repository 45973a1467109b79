//! Reads traces of whole DNS messages: pcap, pcapng and dnstap.

use std::net::IpAddr;
use std::time::Duration;

use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use pcap_file::DataLink;
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::{Block, PcapNgReader};
use windrose_dns::{CLASS_IN, Message, RecordType, Section};

use super::trace::{Query, Trace};

/// The QR bit, in the third byte of a DNS message.
const QR_BIT: u8 = 0x80;

/// Adds a capture's queries to `trace`. Returns `false` if the bytes are in none of these formats.
///
/// Replies provide the TTLs. If the capture has no queries, its replies take their place.
pub(super) fn read(bytes: &[u8], trace: &mut Trace) -> Result<bool, String> {
    let mut replies = Vec::new();
    let add_message = |time: Duration, client, bytes: &[u8]| {
        let message = Message::decode(bytes).filter(|message| message.opcode() == 0);
        let Some(message) = message else { return };
        let Some((name, record_type, CLASS_IN)) = message.question.clone() else { return };

        let question = trace.add_question(name, record_type, min_ttl(&message));
        let list = if message.is_response() { &mut replies } else { &mut trace.queries };
        list.push(Query { time: time.as_millis() as u64, client, question });
    };

    match bytes {
        [0, 0, 0, 0, 0, 0, _, _, 0, 0, 0, 2, ..] => windrose_log::read_dnstap(bytes, add_message)?,
        [0x0a, 0x0d, 0x0d, 0x0a, ..] => read_pcapng(bytes, add_message)?,
        [0xa1, 0xb2, ..] | [_, _, 0xb2, 0xa1, ..] => read_pcap(bytes, add_message)?,
        _ => return Ok(false),
    }

    if trace.queries.is_empty() {
        trace.queries = replies;
    }
    Ok(true)
}

/// Returns the lowest TTL in the answer and authority sections.
fn min_ttl(message: &Message) -> Option<u32> {
    message
        .records
        .iter()
        .filter(|record| record.record_type != RecordType::OPT)
        .filter(|record| record.section != Section::Additional)
        .map(|record| record.ttl)
        .min()
}

fn read_pcapng(bytes: &[u8], mut add: impl FnMut(Duration, IpAddr, &[u8])) -> Result<(), String> {
    let mut reader = PcapNgReader::new(bytes).map_err(|error| error.to_string())?;

    // An error ends the trace, since an interrupted capture stops in the middle of a packet.
    while let Some(Ok((block, state))) = reader.next_block() {
        if let Block::EnhancedPacket(packet) = block
            && let Some(interface) = state.interfaces().get(packet.interface_id as usize)
            && let Some((client, payload)) = udp_payload(interface.linktype, &packet.data)?
        {
            add(packet.timestamp, client, payload);
        }
    }
    Ok(())
}

fn read_pcap(bytes: &[u8], mut add: impl FnMut(Duration, IpAddr, &[u8])) -> Result<(), String> {
    let mut reader = PcapReader::new(bytes).map_err(|error| error.to_string())?;
    let link = reader.header().datalink;

    while let Some(Ok(packet)) = reader.next_packet() {
        if let Some((client, payload)) = udp_payload(link, packet.data())? {
            add(packet.timestamp(), client, payload);
        }
    }
    Ok(())
}

/// Returns the client and the payload of a UDP datagram that may be DNS, on any port.
fn udp_payload(link: DataLink, frame: &[u8]) -> Result<Option<(IpAddr, &[u8])>, String> {
    let ip_at = |offset| SlicedPacket::from_ip(frame.get(offset..).unwrap_or_default());
    let packet = match u32::from(link) {
        1 => SlicedPacket::from_ethernet(frame),
        // Raw IP.
        12 | 101 | 228 | 229 => ip_at(0),
        // BSD loopback.
        0 | 108 => ip_at(4),
        // The two versions of Linux cooked capture, from the "any" device.
        113 => ip_at(16),
        276 => ip_at(20),
        _ => {
            return Err(format!(
                "link type {link:?} is not supported; capture on an Ethernet device or on \"any\""
            ));
        }
    };
    let Ok(SlicedPacket { net: Some(net), transport: Some(TransportSlice::Udp(udp)), .. }) = packet
    else {
        return Ok(None);
    };

    let (source, destination): (IpAddr, IpAddr) = match net {
        NetSlice::Ipv4(ip) => (ip.header().source().into(), ip.header().destination().into()),
        NetSlice::Ipv6(ip) => (ip.header().source().into(), ip.header().destination().into()),
        NetSlice::Arp(_) => return Ok(None),
    };
    let Some(flags) = udp.payload().get(2) else { return Ok(None) };

    let client = if flags & QR_BIT == 0 { source } else { destination };
    Ok(Some((client, udp.payload())))
}
