//! Mapping clients to their resolvers, with nginx and Unbound.

use std::net::SocketAddr;

use hickory_proto::rr::RecordType;
use nix::sys::signal::Signal;
use windrose_harness::{free_port, wait_until};
use windrose_model::Network;

use crate::assert_holds;
use crate::rig::{Agent, Lab, Nginx, Resolver, WWW, addresses, browse, service, web_check};

/// The last has no web server.
const SPARES: [&str; 4] = ["127.0.0.101", "127.0.0.102", "127.0.0.103", "127.0.0.104"];

struct Scene {
    lab: Lab,
    resolvers: Vec<Resolver>,
    port: u16,
    _others: (Agent, Nginx),
}

/// Each resolver is in one of four /24s, and its clients are spread over all four. They come with
/// their resolver's number.
fn clients() -> impl Iterator<Item = (String, usize)> {
    (0..48).map(|it| (format!("127.20.{}.{}", it / 12, it % 12 * 16 + 5), it % 4))
}

impl Scene {
    fn new(mode: &str, spares: &[&str]) -> Self {
        let (hub, port, mut agent) =
            (SocketAddr::from(([127, 0, 0, 1], free_port())), free_port(), Agent::new());
        let web = Nginx::logging(&["127.0.0.2", SPARES[0], SPARES[1], SPARES[2]], port);
        agent.follow(&web, "json.log", "");
        let keys = "check = \"web\"\nselect = \"score\"\nttl = { policy = \"adaptive-ttl\", min = 1, max = 1 }";
        let rest = format!(
            "agents = \"{hub}\"\n[colouring]\nmode = \"{mode}\"\nttl = 1\nabandon = 4\ncolour = 5\nquarantine = 3\nmax_age = 60\n\
             [latency]\nactive = true\nmethods = \"udp\"\n[[client]]\nnetwork = \"127.20.0.0/16\"\nprobe = \"always\"\n{}{}{}",
            agent.site("fra", ""),
            web_check(port, ""),
            service(keys, &[&format!("127.0.0.2 site = \"fra\", spare = {spares:?}")])
        );
        let mut lab = Lab::new("", &rest);
        agent.start(&lab, hub);
        lab.start();
        let resolver = |it| {
            Resolver::unbound(
                free_port(),
                lab.dns,
                &[&format!("outgoing-interface: 127.20.{it}.253")],
            )
        };
        Self { resolvers: (0..4).map(resolver).collect(), lab, port, _others: (agent, web) }
    }

    /// The first resolver's clients are the busiest.
    fn visit(&self) {
        for (client, number) in clients() {
            let address = addresses(&self.resolvers[number].resolve(WWW, RecordType::A)).remove(0);
            browse(&client, &address, self.port, if number == 0 { 10 } else { 1 });
        }
        std::thread::sleep(std::time::Duration::from_millis(200));
    }

    /// The share of clients that are put down to their own resolver.
    fn mapped(&self) -> f64 {
        let export = self.lab.run("clusters export");
        let rows: Vec<_> =
            export.lines().skip(1).map(|line| Vec::from_iter(line.split(','))).collect();
        let is_right = |(client, number): &(String, usize)| {
            let row = rows
                .iter()
                .rfind(|row| row[0].parse::<Network>().unwrap().contains(client.parse().unwrap()));
            row.is_some_and(|row| row[1] == format!("127.20.{number}.0/24"))
        };
        clients().filter(is_right).count() as f64 / 48.0
    }

    fn map_all(&self) {
        wait_until("95% of the clients are mapped", || (self.visit(), self.mapped()).1 >= 0.95);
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
fn leases_map_clients_to_their_resolvers_and_give_those_their_demand_and_confidence() {
    let mut scene = Scene::new("single", &SPARES);
    scene.map_all();
    let explain =
        |number| scene.lab.run(&format!("explain www.example.com --resolver 127.20.{number}.253"));
    let demand = |number| {
        explain(number)
            .split_once("demand: ")
            .unwrap()
            .1
            .split_once(' ')
            .unwrap()
            .0
            .parse::<f64>()
            .unwrap()
    };
    wait_until("the busy clients count for their own resolver", || {
        (scene.visit(), demand(0) > 2.5 * demand(1)).1
    });
    let lab = &mut scene.lab;
    assert_holds!(
        lab.run("explain www.example.com --resolver 127.20.0.253"),
        " s old, confidence "
    );
    assert_holds!(
        lab.run("clusters"),
        "127.20.3.0/24  12  ",
        "127.0.0.104  127.0.0.2  www.example.com  down"
    );
    assert_holds!(lab.fail("clusters lookup 127.0.0.1"), "no cluster holds 127.0.0.1");
    let found = lab.json("clusters lookup 127.20.0.21");
    assert!(
        found["prefix"] == "127.20.0.16/28" && found["confidence"].as_f64() > Some(0.5),
        "{found}"
    );

    lab.process().signal(Signal::SIGTERM);
    lab.process().wait();
    lab.start();
    assert!(scene.mapped() >= 0.95);
}

#[test]
fn rounds_map_the_clients_of_all_resolvers_at_once() {
    Scene::new("hierarchical", &SPARES[..2]).map_all();
}

#[test]
fn a_resolver_that_ignores_ttls_is_blacklisted_and_one_that_only_leaves_is_not() {
    let Scene { lab, port, .. } = &Scene::new("single", &SPARES);
    let ask = |number: u8| lab.dig(&format!("+short -b 127.30.{number}.1 www.example.com"));
    wait_until("both have a lease", || [ask(1), ask(2)].iter().all(|it| SPARES.contains(&&**it)));
    assert_eq!(lab.dig("+short -b 127.30.1.1 +subnet=127.30.1.0/24 www.example.com"), "127.0.0.2");
    let stubborn = Resolver::unbound(
        free_port(),
        lab.dns,
        &["outgoing-interface: 127.30.1.1", "cache-min-ttl: 3600"],
    );
    let visit =
        || browse("127.31.0.1", &addresses(&stubborn.resolve(WWW, RecordType::A))[0], *port, 1);
    wait_until("it is blacklisted", || {
        (visit(), lab.run("clusters").contains("it ignores TTLs")).1
    });
    let list = lab.json("clusters");
    assert!(
        list["clusters"][0]["resolver"] == "127.30.1.0/24"
            && list["clusters"][1]["blacklisted"].is_null(),
        "{list}"
    );

    // Its address stays in quarantine for as long as its clients come.
    let states = || (visit(), lab.run("clusters").matches("in quarantine").count()).1;
    wait_until("the other address is free again", || states() == 1);
    let started = std::time::Instant::now();
    wait_until("another quarantine has passed", || {
        assert_eq!((states(), &*ask(1)), (1, "127.0.0.2"));
        started.elapsed().as_secs() >= 5
    });
}

#[test]
fn clusters_of_the_first_format_are_read() {
    let endpoint = "127.0.0.2 site = \"fra\", spare = \"127.0.0.101\"";
    assert_holds!(
        Lab::new("", &service("", &[endpoint])).fail("check"),
        "nothing would check the spare"
    );
    let mut lab =
        Lab::new("", &(web_check(free_port(), "") + &service("check = \"web\"", &[endpoint])));
    lab.folder.write("state/clusters.msgpack", include_bytes!("../fixtures/clusters-1.msgpack"));
    lab.start();
    assert_holds!(
        lab.run("clusters export"),
        "10.0.0.16/28,198.51.100.0/24,0.75,2096-",
        "2001:db8::/56,2001:db8:53::/48,,"
    );
    assert_holds!(lab.run("clusters"), "blacklisted at 2096-");
}
