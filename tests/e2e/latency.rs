//! Latency probes of resolvers, on loopback. The network lab tests the rest.

use std::net::{Ipv4Addr, UdpSocket};

use hickory_proto::rr::RecordType;
use nix::sys::signal::Signal;
use windrose_harness::{TestQuery, wait_until};

use crate::rig::{TestServer, WWW, named_service, service};

fn probing_server() -> TestServer {
    let rules = "[[client]]\nnetwork = \"127.1.0.0/16\"\nprobe = \"always\"\n\
                 [[client]]\nnetwork = \"127.2.0.0/16\"\nprobe = \"proved\"";
    let endpoints = ["192.0.2.1 site = \"fra\"", "192.0.2.2 site = \"iad\""];
    let services = service("select = \"fastest\"", &endpoints)
        + &named_service("api.example.com", "", &endpoints);
    let latency = "[latency]\nactive = true\nmethods = \"udp\"\nmax_age = \"365d\"";
    TestServer::new(
        "",
        &format!("site = \"fra\"\n[site.fra]\n[site.iad]\n{latency}\n{rules}\n{services}"),
    )
}

fn is_measured(server: &TestServer, resolver: &str) -> bool {
    !server
        .run(&format!("explain www.example.com --resolver {resolver}"))
        .contains("latency to fra: unknown")
}

#[test]
fn only_listed_or_proved_resolvers_are_probed_and_rtts_survive_a_restart() {
    let mut server = probing_server();
    server.start();

    for query in [
        "-b 127.3.0.1 +tcp www.example.com",
        "-b 127.2.1.1 www.example.com",
        "-b 127.1.1.1 +tcp +subnet=127.1.2.0/24 www.example.com",
        "-b 127.1.3.1 api.example.com",
        "-b 127.2.0.1 +tcp www.example.com",
        "-b 127.1.0.1 www.example.com",
    ] {
        assert!(!is_measured(&server, "127.1.0.1"));
        server.dig(query);
    }

    wait_until("the last two are measured", || {
        is_measured(&server, "127.1.0.9") && is_measured(&server, "127.2.0.9")
    });
    assert_eq!(server.dig("-b 127.1.0.1 +short www.example.com"), "192.0.2.1");
    assert_eq!(server.metric("windrose_latency_requests_total"), 2.0);
    assert_eq!(server.metric("windrose_latency_samples_total{method=\"udp\"}"), 2.0);

    server.edit_and_reload("methods", "groups = 1000\nmethods");
    server.process().signal(Signal::SIGTERM);
    server.process().wait();
    server.start();
    assert!(is_measured(&server, "127.1.0.1") && !is_measured(&server, "127.1.3.1"));

    server.edit_and_reload("active = true", "");
    assert!(!is_measured(&server, "127.1.0.1"));
}

#[test]
fn the_rate_of_probes_is_capped() {
    let mut server = probing_server();
    server.edit("methods", "rate = 2\nmethods");
    let started = std::time::Instant::now();
    server.start();

    let query = TestQuery::new(WWW, RecordType::A).bytes();
    wait_until("some resolvers are probed", || {
        for group in 0..100 {
            let resolver = UdpSocket::bind((Ipv4Addr::new(127, 1, group, 1), 0)).unwrap();
            resolver.send_to(&query, server.dns).unwrap();
        }
        server.metric("windrose_latency_requests_total") >= 4.0
    });
    assert!(
        server.metric("windrose_latency_requests_total") <= 2.0 * started.elapsed().as_secs_f64()
    );
}
