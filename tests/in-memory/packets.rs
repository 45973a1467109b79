//! Properties of the replies to generated packets, with hickory-proto as the reference decoder.

use std::cell::RefCell;

use hickory_proto::op::Message;
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder};
use proptest::prelude::*;
use windrose_answer::Transport;
use windrose_harness::arbitrary::{query_packets, seeded_runner};
use windrose_in_memory::InMemoryServer;

const HEADER_BYTES: usize = 12;

fn has_qr_flag(message: &[u8]) -> bool {
    message[2] & 0x80 != 0
}

#[test]
fn every_reply_decodes_fits_and_matches_its_query() {
    let zone = include_str!("../fixtures/varied.zone");
    let config = concat!("dnssec = true\n", include_str!("../fixtures/varied.toml"));
    let server = RefCell::new(InMemoryServer::load(zone, config).unwrap());

    let result = seeded_runner().run(&(query_packets(), any::<bool>()), |(packet, is_tcp)| {
        let transport = if is_tcp { Transport::Tcp } else { Transport::Udp };
        let mut server = server.borrow_mut();
        let reply = server.respond(&packet, transport);

        prop_assert_eq!(reply.is_empty(), packet.len() < HEADER_BYTES || has_qr_flag(&packet));
        if reply.is_empty() {
            return Ok(());
        }

        let mut decoder = BinDecoder::new(reply);
        let decoded = Message::read(&mut decoder).unwrap();
        prop_assert!(decoder.is_empty(), "the reply has trailing bytes");
        prop_assert!(reply[..2] == packet[..2], "the reply has another ID");
        prop_assert!(has_qr_flag(reply));

        if let Ok(query) = Message::from_vec(&packet) {
            prop_assert!(is_tcp || reply.len() <= query.max_payload().min(1232).into());
            prop_assert!(decoded.queries.is_empty() || decoded.queries == query.queries);
        }
        Ok(())
    });
    result.unwrap();
}
