//! Checks that any input gets either no reply, or a valid reply within the size limit.

#![no_main]

use std::cell::RefCell;

use hickory_proto::op::Message;
use windrose_answer::Transport;
use windrose_in_memory::InMemoryServer;

thread_local! {
    static SERVER: RefCell<InMemoryServer> = {
        let zone = include_str!("../../tests/fixtures/varied.zone");
        let config = concat!("dnssec = true\n", include_str!("../../tests/fixtures/varied.toml"));
        RefCell::new(InMemoryServer::load(zone, config).unwrap())
    };
}

libfuzzer_sys::fuzz_target!(|message: &[u8]| {
    SERVER.with_borrow_mut(|server| {
        for (transport, max_len) in [(Transport::Udp, 1232), (Transport::Tcp, 65_535)] {
            let reply = server.respond(message, transport);
            assert_eq!(reply.is_empty(), message.len() < 12 || message[2] >= 0x80);
            if !reply.is_empty() {
                assert!(reply.len() <= max_len);
                assert_eq!(reply[..2], message[..2]);
                Message::from_vec(reply).unwrap();
            }
        }
    });
});
