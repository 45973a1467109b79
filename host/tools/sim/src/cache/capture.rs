//! Traces of whole messages: pcap, pcapng and dnstap.

use std::net::IpAddr;
use std::time::Duration;

use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use pcap_file::DataLink;
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::{Block, PcapNgReader};
use windrose_dns::{CLASS_IN, Message, RecordType};

use super::trace::{Query, Trace};

/// Returns false if the bytes are in none of these formats. Replies give the TTLs, and stand in for the
/// queries if there are none.
pub(super) fn read(bytes: &[u8], trace: &mut Trace) -> Result<bool, String> {
    let mut replies = Vec::new();
    let mut take = |time: Duration, client, bytes: &[u8]| {
        let Some(message) = Message::decode(bytes).filter(|it| it.opcode() == 0) else { return };
        let Some((name, record_type, CLASS_IN)) = message.question.clone() else { return };
        let records = message.records.iter().filter(|it| {
            it.record_type != RecordType::OPT && it.section != windrose_dns::Section::Additional
        });
        let question = trace.question(name, record_type, records.map(|it| it.ttl).min());
        let list = if message.is_response() { &mut replies } else { &mut trace.queries };
        list.push(Query { time: time.as_millis() as u64, client, question });
    };
    match bytes {
        [0, 0, 0, 0, 0, 0, _, _, 0, 0, 0, 2, ..] => windrose_log::read_dnstap(bytes, take)?,
        [0x0a, 0x0d, 0x0d, 0x0a, ..] => {
            let mut reader = PcapNgReader::new(bytes).map_err(|it| it.to_string())?;
            // A capture that was interrupted ends in the middle of a packet.
            while let Some(Ok((block, state))) = reader.next_block() {
                if let Block::EnhancedPacket(packet) = block
                    && let Some(interface) = state.interfaces().get(packet.interface_id as usize)
                {
                    unwrap(interface.linktype, &packet.data)?
                        .into_iter()
                        .for_each(|(client, it)| take(packet.timestamp, client, it));
                }
            }
        }
        [0xa1, 0xb2, ..] | [_, _, 0xb2, 0xa1, ..] => {
            let mut reader = PcapReader::new(bytes).map_err(|it| it.to_string())?;
            let link = reader.header().datalink;
            while let Some(Ok(packet)) = reader.next_packet() {
                unwrap(link, packet.data())?
                    .into_iter()
                    .for_each(|(client, it)| take(packet.timestamp(), client, it));
            }
        }
        _ => return Ok(false),
    }
    if trace.queries.is_empty() {
        trace.queries = replies;
    }
    Ok(true)
}

/// The client and the payload of a UDP datagram that may be DNS, on any port.
fn unwrap(link: DataLink, frame: &[u8]) -> Result<Option<(IpAddr, &[u8])>, String> {
    let after = |length| SlicedPacket::from_ip(frame.get(length..).unwrap_or_default());
    let packet = match u32::from(link) {
        1 => SlicedPacket::from_ethernet(frame),
        // Raw IP, BSD's loopback, and the two forms of Linux's "any" device.
        12 | 101 | 228 | 229 => after(0),
        0 | 108 => after(4),
        113 => after(16),
        276 => after(20),
        _ => {
            return Err(format!(
                "its link type {link:?} is not known; capture on an Ethernet device, or on any"
            ));
        }
    };
    let Ok(SlicedPacket { net: Some(net), transport: Some(TransportSlice::Udp(udp)), .. }) = packet
    else {
        return Ok(None);
    };
    let ends: [IpAddr; 2] = match net {
        NetSlice::Ipv4(it) => [it.header().source().into(), it.header().destination().into()],
        NetSlice::Ipv6(it) => [it.header().source().into(), it.header().destination().into()],
        NetSlice::Arp(_) => return Ok(None),
    };
    Ok(udp.payload().get(2).map(|flags| (ends[usize::from(flags >> 7)], udp.payload())))
}
