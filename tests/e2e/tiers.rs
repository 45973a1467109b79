//! Two tiers of name servers: a subzone whose delegation is steered.

use std::net::SocketAddr;

use hickory_proto::rr::RecordType;
use windrose_harness::wait_until;

use crate::assert_contains;
use crate::rig::{
    NO_DISCARD_TIMEOUT, Nats, Network, Resolver, TestServer, WWW, addresses, fleet_is_healthy,
    named_service, service, skip,
};

const SUBZONE: &str = "[[subzone]]\nname = \"near.example.com\"\nservers = \"ns.example.com\"\n";

#[test]
fn the_first_tier_refers_and_the_second_answers() {
    let servers = named_service(
        "ns.example.com",
        "select = \"failover\"\nttl = 77",
        &["198.51.100.1", "198.51.100.2", "2001:db8::1"],
    );
    let via = "via = \"near.example.com\"";
    let rest = format!(
        "{SUBZONE}{servers}{}{}",
        service(via, &["192.0.2.1"]),
        named_service("*.a.example.com", via, &["192.0.2.2"])
    );
    let first = TestServer::serve("", &rest);
    let second = TestServer::serve("", &format!("public = \"198.51.100.2\"\n{rest}"));

    let delegation = [
        "near.example.com. 77 IN NS ns-c6336401.near.example.com.",
        "ns-c6336401.near.example.com. 86400 IN A 198.51.100.1",
        "86400 IN AAAA 2001:db8::1",
    ];
    let referral = first.dig("+subnet=10.0.0.0/24 www.example.com");
    assert_contains!(
        referral,
        "3600 IN CNAME www.near.example.com.",
        "AUTHORITY: 2",
        "10.0.0.0/24/0",
        delegation[0],
        delegation[1],
        delegation[2]
    );

    assert_contains!(first.dig("x.a.example.com"), "CNAME wildcard.a.near.example.com.");
    assert_contains!(
        second.dig("near.example.com NS"),
        "flags: qr aa",
        "ANSWER: 2",
        delegation[0],
        delegation[1]
    );
    assert_eq!(
        ["www", "wildcard.a", "ns-c6336402"]
            .map(|label| second.dig(&format!("+short {label}.near.example.com"))),
        ["192.0.2.1", "192.0.2.2", "198.51.100.2"]
    );
    assert_contains!(
        second.dig("none.near.example.com"),
        "NXDOMAIN",
        "near.example.com. 300 IN SOA"
    );
    assert_contains!(second.run("explain www.example.com"), "chose 192.0.2.1");

    first.run("drain ns.example.com 198.51.100.1");
    assert_contains!(first.dig("www.near.example.com"), "IN A 198.51.100.2", "AUTHORITY: 2");

    for address in ["198.51.100.2", "2001:db8::1"] {
        first.run(&format!("drain ns.example.com {address}"));
    }
    assert_contains!(first.dig("www.near.example.com"), "AUTHORITY: 3");
}

#[test]
fn resolvers_in_the_network_lab_converge_on_the_nearest_name_server() {
    let network = Network::new();
    let top = match network.add([10, 0, 0, 53].into()) {
        Ok(host) => host,
        Err(cause) => return skip("two tiers in the network lab", &cause),
    };
    let sites = [0, 1, 2].map(|site| network.add([10, 1, site, 1].into()).unwrap());
    let hosts = [0, 1].map(|number| network.add([10, 2, number, 1].into()).unwrap());
    for (site, rtt_ms) in [10, 40, 150].into_iter().enumerate() {
        network.link(&sites[site], &hosts[0], |link| link.rtt_ms = rtt_ms);
        network.link(&sites[2 - site], &hosts[1], |link| link.rtt_ms = rtt_ms);
    }

    let broker = SocketAddr::from((top.address, 4222));
    let mut nats =
        Nats::new(broker, &format!("listen: \"{broker}\"\njetstream {{ store_dir: store }}"));
    top.run(|| nats.start());

    let servers = named_service(
        "ns.example.com",
        "select = \"fastest\"\nttl = 2\ncheck = \"dns\"",
        &["10.1.0.1 site = \"s0\"", "10.1.1.1 site = \"s1\"", "10.1.2.1 site = \"s2\""],
    );
    let shared_config = format!(
        "[site.top]\n[site.s0]\n[site.s1]\n[site.s2]\n[latency]\nactive = true\n\
         [[client]]\nnetwork = \"10.2.0.0/16\"\nprobe = \"always\"\n\
         [check.dns]\ntype = \"tcp\"\nport = 53\ninterval = \"300ms\"\ntimeout = 2\n\
         {SUBZONE}{servers}{}",
        service("via = \"near.example.com\"\nttl = 0", &["192.0.2.1"])
    );
    let mut nodes = [("top", &top), ("s0", &sites[0]), ("s1", &sites[1]), ("s2", &sites[2])].map(
        |(name, host)| {
            let mut server = TestServer::new(
                "",
                &format!(
                    "site = \"{name}\"\n{shared_config}[fleet]\nnats = \"{broker}\"\n\
                     node = \"{name}\""
                ),
            );
            server.edit(&server.dns.to_string(), &format!("{}:53", host.address));
            host.run(|| server.start());
            server
        },
    );
    wait_until("all agree", || top.run(|| fleet_is_healthy(&nodes[0].json("status"), 4)));

    let resolvers = hosts.each_ref().map(|host| {
        host.run(|| {
            Resolver::unbound(
                53,
                (top.address, 53).into(),
                &[NO_DISCARD_TIMEOUT, "log-servfail: yes"],
            )
        })
    });
    let resolve = |number: usize| {
        addresses(&hosts[number].run(|| resolvers[number].resolve(WWW, RecordType::A)))
    };
    let answers = |site: usize| {
        sites[site].run(|| {
            nodes[1 + site].metric(
                "windrose_answers_total{service=\"www.example.com\",endpoint=\"192.0.2.1\"}",
            )
        })
    };

    for number in [0, 1] {
        // This lasts longer than the delegation's TTL, so that the result is not chance.
        wait_until("the nearest server is queried, and the farthest is not", || {
            let near = 2 * number;
            let far = 2 - 2 * number;
            let before = [answers(near), answers(far)];
            for _ in 0..25 {
                assert_eq!(resolve(number), ["www.near.example.com.", "192.0.2.1"]);
                std::thread::sleep(std::time::Duration::from_millis(200));
            }
            answers(near) > before[0] && answers(far) == before[1]
        });
    }

    let servers = |number: usize| {
        let reply =
            hosts[number].run(|| resolvers[number].resolve("near.example.com", RecordType::NS));
        let mut names = addresses(&reply);
        names.sort();
        names.join(" ").replace(".near.example.com.", "")
    };
    assert_eq!([0, 1].map(servers), ["ns-0a010001 ns-0a010101", "ns-0a010101 ns-0a010201"]);

    nodes[1].kill();
    wait_until("the farthest has taken the dead one's place", || {
        assert_eq!(resolve(0).len(), 2);
        servers(0) == "ns-0a010101 ns-0a010201"
    });
}
