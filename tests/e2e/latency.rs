//! Probing resolvers, on loopback. The network lab has the rest.

use std::net::{Ipv4Addr, UdpSocket};

use hickory_proto::rr::RecordType;
use nix::sys::signal::Signal;
use windrose_harness::{TestQuery, wait_until};

use crate::rig::{Lab, WWW, named_service, service};

fn lab() -> Lab {
    let rules = "[[client]]\nnetwork = \"127.1.0.0/16\"\nprobe = \"always\"\n[[client]]\nnetwork = \"127.2.0.0/16\"\nprobe = \"proved\"";
    let endpoints = ["192.0.2.1 site = \"fra\"", "192.0.2.2 site = \"iad\""];
    let services = service("select = \"fastest\"", &endpoints)
        + &named_service("api.example.com", "", &endpoints);
    let latency = "[latency]\nactive = true\nmethods = \"udp\"\nmax_age = \"365d\"";
    Lab::new("", &format!("site = \"fra\"\n[site.fra]\n[site.iad]\n{latency}\n{rules}\n{services}"))
}

fn is_measured(lab: &Lab, resolver: &str) -> bool {
    !lab.run(&format!("explain www.example.com --resolver {resolver}"))
        .contains("latency to fra: unknown")
}

#[test]
fn only_resolvers_that_are_listed_or_proved_are_probed_and_figures_outlive_a_restart() {
    let mut lab = lab();
    lab.start();
    for query in [
        "-b 127.3.0.1 +tcp www.example.com",
        "-b 127.2.1.1 www.example.com",
        "-b 127.1.1.1 +tcp +subnet=127.1.2.0/24 www.example.com",
        "-b 127.1.3.1 api.example.com",
        "-b 127.2.0.1 +tcp www.example.com",
        "-b 127.1.0.1 www.example.com",
    ] {
        assert!(!is_measured(&lab, "127.1.0.1"));
        lab.dig(query);
    }
    wait_until("the last two are measured", || {
        is_measured(&lab, "127.1.0.9") && is_measured(&lab, "127.2.0.9")
    });
    assert_eq!(lab.dig("-b 127.1.0.1 +short www.example.com"), "192.0.2.1");
    assert_eq!(lab.metric("windrose_latency_requests_total"), 2.0);
    assert_eq!(lab.metric("windrose_latency_samples_total{method=\"udp\"}"), 2.0);

    lab.change("methods", "groups = 1000\nmethods");
    lab.process().signal(Signal::SIGTERM);
    lab.process().wait();
    lab.start();
    assert!(is_measured(&lab, "127.1.0.1") && !is_measured(&lab, "127.1.3.1"));
    lab.change("active = true", "");
    assert!(!is_measured(&lab, "127.1.0.1"));
}

#[test]
fn the_rate_of_probes_is_capped() {
    let mut lab = lab();
    lab.edit("methods", "rate = 2\nmethods");
    let started = std::time::Instant::now();
    lab.start();
    let query = TestQuery::new(WWW, RecordType::A).bytes();
    wait_until("some are probed", || {
        for group in 0..100 {
            let resolver = UdpSocket::bind((Ipv4Addr::new(127, 1, group, 1), 0)).unwrap();
            resolver.send_to(&query, lab.dns).unwrap();
        }
        lab.metric("windrose_latency_requests_total") >= 4.0
    });
    assert!(lab.metric("windrose_latency_requests_total") <= 2.0 * started.elapsed().as_secs_f64());
}
