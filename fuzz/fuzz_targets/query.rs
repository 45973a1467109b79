//! Any bytes get either no reply, or one that decodes and fits.

#![no_main]

use std::cell::RefCell;

use hickory_proto::op::Message;
use windrose_answer::Transport;
use windrose_in_memory::InMemory;

thread_local! {
    static SERVER: RefCell<InMemory> = {
        let zone = include_str!("../../tests/fixtures/varied.zone");
        let rest = concat!("dnssec = true\n", include_str!("../../tests/fixtures/varied.toml"));
        RefCell::new(InMemory::load(zone, rest).unwrap())
    };
}

libfuzzer_sys::fuzz_target!(|message: &[u8]| {
    SERVER.with_borrow_mut(|server| {
        for (transport, room) in [(Transport::Udp, 1232), (Transport::Tcp, 65_535)] {
            let reply = server.respond(message, transport);
            assert_eq!(reply.is_empty(), message.len() < 12 || message[2] >= 0x80);
            if !reply.is_empty() {
                assert!(reply.len() <= room && reply[..2] == message[..2]);
                Message::from_vec(reply).unwrap();
            }
        }
    });
});
