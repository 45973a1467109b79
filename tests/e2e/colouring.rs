//! Mapping clients to their resolvers, with nginx and Unbound.

use std::net::SocketAddr;

use hickory_proto::rr::RecordType;
use nix::sys::signal::Signal;
use windrose_harness::{free_port, wait_until};
use windrose_model::Network;

use crate::assert_contains;
use crate::rig::{Agent, Nginx, Resolver, TestServer, WWW, addresses, browse, service, web_check};

/// The spare addresses. The last has no web server.
const SPARES: [&str; 4] = ["127.0.0.101", "127.0.0.102", "127.0.0.103", "127.0.0.104"];

/// A server, an agent, a web server and four resolvers.
struct Setup {
    server: TestServer,
    resolvers: Vec<Resolver>,
    port: u16,
    _agent_and_web: (Agent, Nginx),
}

/// Returns each client's address and the number of its resolver. Each resolver is in one of four
/// /24s, and its clients are spread over all four.
fn clients() -> impl Iterator<Item = (String, usize)> {
    (0..48).map(|index| (format!("127.20.{}.{}", index / 12, index % 12 * 16 + 5), index % 4))
}

impl Setup {
    fn new(mode: &str, spares: &[&str]) -> Self {
        let agent_listener = SocketAddr::from(([127, 0, 0, 1], free_port()));
        let port = free_port();
        let mut agent = Agent::new();
        let web = Nginx::logging(&["127.0.0.2", SPARES[0], SPARES[1], SPARES[2]], port);
        agent.follow_log(&web, "json.log", "");

        let keys = "check = \"web\"\nselect = \"score\"\n\
                    ttl = { policy = \"adaptive-ttl\", min = 1, max = 1 }";
        let rest = format!(
            "agents = \"{agent_listener}\"\n\
             [colouring]\nmode = \"{mode}\"\nttl = 1\nabandon = 4\ncolour = 5\nquarantine = 3\n\
             max_age = 60\n\
             [latency]\nactive = true\nmethods = \"udp\"\n\
             [[client]]\nnetwork = \"127.20.0.0/16\"\nprobe = \"always\"\n{}{}{}",
            agent.site("fra", ""),
            web_check(port, ""),
            service(keys, &[&format!("127.0.0.2 site = \"fra\", spare = {spares:?}")])
        );

        let mut server = TestServer::new("", &rest);
        agent.start(&server, agent_listener);
        server.start();

        let resolver = |number| {
            Resolver::unbound(
                free_port(),
                server.dns,
                &[&format!("outgoing-interface: 127.20.{number}.253")],
            )
        };
        Self {
            resolvers: (0..4).map(resolver).collect(),
            server,
            port,
            _agent_and_web: (agent, web),
        }
    }

    /// Has every client resolve www and fetch pages. The first resolver's clients are the busiest.
    fn visit(&self) {
        for (client, number) in clients() {
            let address = addresses(&self.resolvers[number].resolve(WWW, RecordType::A)).remove(0);
            browse(&client, &address, self.port, if number == 0 { 10 } else { 1 });
        }
        std::thread::sleep(std::time::Duration::from_millis(200));
    }

    /// Returns the share of clients that are mapped to their own resolver.
    fn mapped(&self) -> f64 {
        let export = self.server.run("clusters export");
        let rows: Vec<_> =
            export.lines().skip(1).map(|line| Vec::from_iter(line.split(','))).collect();

        let is_mapped = |(client, number): &(String, usize)| {
            let row = rows
                .iter()
                .rfind(|row| row[0].parse::<Network>().unwrap().contains(client.parse().unwrap()));
            row.is_some_and(|row| row[1] == format!("127.20.{number}.0/24"))
        };
        clients().filter(is_mapped).count() as f64 / 48.0
    }

    /// Generates traffic until nearly all clients are mapped.
    fn map_all(&self) {
        wait_until("95% of the clients are mapped", || {
            self.visit();
            self.mapped() >= 0.95
        });

        let by_prefix = clients()
            .filter(|(client, number)| client.starts_with(&format!("127.20.{number}.")))
            .count() as f64
            / 48.0;
        println!(
            "colouring has mapped {:.0}%, and prefix matching {:.0}%",
            100.0 * self.mapped(),
            100.0 * by_prefix
        );
    }
}

#[test]
fn single_mode_maps_clients_to_resolvers_and_attributes_demand_and_confidence() {
    let mut setup = Setup::new("single", &SPARES);
    setup.map_all();

    let explain = |number| {
        setup.server.run(&format!("explain www.example.com --resolver 127.20.{number}.253"))
    };
    let demand = |number| {
        let explanation = explain(number);
        let (_, rest) = explanation.split_once("demand: ").unwrap();
        let (rate, _) = rest.split_once(' ').unwrap();
        rate.parse::<f64>().unwrap()
    };
    wait_until("the busy clients count for their own resolver", || {
        setup.visit();
        demand(0) > 2.5 * demand(1)
    });

    let server = &mut setup.server;
    assert_contains!(
        server.run("explain www.example.com --resolver 127.20.0.253"),
        " s old, confidence "
    );
    assert_contains!(
        server.run("clusters"),
        "127.20.3.0/24  12  ",
        "127.0.0.104  127.0.0.2  www.example.com  down"
    );
    assert_contains!(
        server.run_failing("clusters lookup 127.0.0.1"),
        "no cluster contains 127.0.0.1"
    );

    let found = server.json("clusters lookup 127.20.0.21");
    assert!(
        found["prefix"] == "127.20.0.16/28" && found["confidence"].as_f64() > Some(0.5),
        "{found}"
    );

    server.process().signal(Signal::SIGTERM);
    server.process().wait();
    server.start();
    assert!(setup.mapped() >= 0.95);
}

#[test]
fn hierarchical_mode_maps_the_clients_of_all_resolvers_at_once() {
    Setup::new("hierarchical", &SPARES[..2]).map_all();
}

#[test]
fn a_resolver_that_ignores_ttls_is_blacklisted_but_an_idle_one_is_not() {
    let Setup { server, port, .. } = &Setup::new("single", &SPARES);
    let resolve_from =
        |number: u8| server.dig(&format!("+short -b 127.30.{number}.1 www.example.com"));
    wait_until("both have a lease", || {
        [resolve_from(1), resolve_from(2)].iter().all(|address| SPARES.contains(&address.as_str()))
    });
    assert_eq!(
        server.dig("+short -b 127.30.1.1 +subnet=127.30.1.0/24 www.example.com"),
        "127.0.0.2"
    );

    let ignoring_ttls = Resolver::unbound(
        free_port(),
        server.dns,
        &["outgoing-interface: 127.30.1.1", "cache-min-ttl: 3600"],
    );
    let visit = || {
        browse("127.31.0.1", &addresses(&ignoring_ttls.resolve(WWW, RecordType::A))[0], *port, 1)
    };
    wait_until("the resolver is blacklisted", || {
        visit();
        server.run("clusters").contains("it ignores TTLs")
    });

    let list = server.json("clusters");
    assert!(
        list["clusters"][0]["resolver"] == "127.30.1.0/24"
            && list["clusters"][1]["blacklisted"].is_null(),
        "{list}"
    );

    // Its spare address stays in quarantine for as long as its clients keep connecting.
    let quarantined = || {
        visit();
        server.run("clusters").matches("in quarantine").count()
    };
    wait_until("the other address is free again", || quarantined() == 1);

    let started = std::time::Instant::now();
    wait_until("another quarantine has passed", || {
        assert_eq!((quarantined(), &*resolve_from(1)), (1, "127.0.0.2"));
        started.elapsed().as_secs() >= 5
    });
}

#[test]
fn clusters_stored_in_format_1_are_read() {
    let endpoint = "127.0.0.2 site = \"fra\", spare = \"127.0.0.101\"";
    assert_contains!(
        TestServer::new("", &service("", &[endpoint])).run_failing("check"),
        "nothing would check the spare"
    );

    let mut server = TestServer::new(
        "",
        &(web_check(free_port(), "") + &service("check = \"web\"", &[endpoint])),
    );
    server.dir.write("state/clusters.msgpack", include_bytes!("../fixtures/clusters-1.msgpack"));
    server.start();
    assert_contains!(
        server.run("clusters export"),
        "10.0.0.16/28,198.51.100.0/24,0.75,2096-",
        "2001:db8::/56,2001:db8:53::/48,,"
    );
    assert_contains!(server.run("clusters"), "blacklisted at 2096-");
}
