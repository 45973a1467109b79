//! Partitions: each part of the client address space is answered by the nodes that own it.

use std::time::Duration;

use hickory_proto::rr::RecordType;
use nix::sys::signal::Signal;
use windrose_answer::wrapper::{MAC_LEN, PROXY_HEADER_LEN, ProxyHeader, ProxyMessageKind};
use windrose_harness::{TestQuery, exchange, wait_until};

use crate::assert_contains;
use crate::rig::{Fleet, TestServer, WWW, service};

const PARTITIONS: &str = "[[partition]]\nname = \"a\"\nnetworks = \"10.0.0.0/8\"\n\
                          [[partition]]\nname = \"b\"\n\
                          networks = [\"10.2.0.0/16\", \"127.2.0.0/16\"]\n";

#[test]
fn a_query_is_proxied_to_its_owner_once_and_answered_locally_if_the_owner_is_silent() {
    let mut fleet = Fleet::<2>::new(
        &(format!("nsid = \"NODE\"\n{PARTITIONS}")
            + &service("persist = { idle = 600 }", &["192.0.2.1", "192.0.2.2"])),
    );
    for (node, name) in fleet.nodes.iter().zip(["a", "b"]) {
        node.edit("[fleet]", &format!("[fleet]\npartition = \"{name}\"\nproxy_timeout = \"2s\""));
    }
    // The nodes disagree on who owns this network, and each would proxy its queries to the other.
    fleet.nodes[0].edit("\"10.2.0.0/16\"", "\"10.2.0.0/16\", \"10.3.0.0/16\"");

    fleet.nodes.iter_mut().for_each(TestServer::start);
    wait_until("both know an owner", || {
        fleet.nodes.iter().all(|node| node.run("status").contains("is answered by"))
    });

    let [a, b] = &mut fleet.nodes;
    let cases = [
        ("+subnet=10.1.0.0/24 www.example.com", "(\"a\")"),
        ("+subnet=10.2.0.0/24 www.example.com", "(\"b\")"),
        ("+tcp +subnet=10.2.0.0/24 www.example.com", "(\"b\")"),
        ("-b 127.2.0.1 www.example.com", "(\"b\")"),
        ("+subnet=203.0.113.0/24 www.example.com", "(\"a\")"),
    ];
    for (query, owner) in cases {
        for node in [&a, &b] {
            assert_contains!(node.dig(&format!("+nsid {query}")), owner, "ANSWER: 1");
        }
    }
    assert_contains!(a.dig("+nsid +subnet=10.2.0.0/24 ns1.example.com"), "(\"a\")");
    assert_eq!([&a, &b].map(|node| node.metric("windrose_persist_entries")), [2.0; 2]);
    assert_eq!(
        a.dig("+short -b 127.2.0.1 www.example.com"),
        b.dig("+short +subnet=127.2.0.0/24 www.example.com")
    );
    assert_contains!(a.dig("+nsid +subnet=10.3.0.0/24 www.example.com"), "(\"b\")");

    // A proxied query whose MAC was made with the wrong key gets no reply.
    let query = TestQuery::new(WWW, RecordType::A).bytes();
    let mut forged = [&[0; PROXY_HEADER_LEN][..], &query, &[0; MAC_LEN]].concat();
    let wrapper =
        ProxyHeader { kind: ProxyMessageKind::UdpQuery, sequence: 1, source: [10, 2, 9, 9].into() };
    wrapper.seal(&[0; 16], &mut forged, query.len());
    assert_eq!(exchange(b.dns, &forged, Duration::from_millis(300)), None);
    wait_until("the forged query is counted as ignored", || {
        b.metric("windrose_outcomes_total{outcome=\"ignored\"}") >= 1.0
    });

    fleet.nats.kill();
    wait_until("b's heartbeats stop", || a.run("status").contains("UNREACHABLE"));
    assert_contains!(a.dig("+nsid +subnet=10.2.0.0/24 www.example.com"), "(\"b\")");

    b.process().signal(Signal::SIGSTOP);
    std::thread::scope(|scope| {
        for transport in ["+tcp", "+notcp"] {
            let a = &*a;
            scope.spawn(move || {
                assert_contains!(
                    a.dig(&format!("{transport} +nsid +subnet=10.2.0.0/24 www.example.com")),
                    "(\"a\")",
                    "ANSWER: 1"
                )
            });
        }
    });
    assert_eq!(a.metric("windrose_proxy_fallbacks_total"), 2.0);
    wait_until("a no longer proxies to b", || !a.run("status").contains("is answered by"));

    b.process().signal(Signal::SIGCONT);
    wait_until("b answers again", || {
        a.dig("+nsid +subnet=10.2.0.0/24 www.example.com").contains("(\"b\")")
    });
}
