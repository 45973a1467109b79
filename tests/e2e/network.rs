//! The network lab: a name server, three sites with their agents, and four resolvers, each on a host
//! of its own. `tests/lab` runs it alone.

use std::net::SocketAddr;

use hickory_proto::rr::RecordType;
use windrose_harness::wait_until;

use crate::assert_holds;
use crate::rig::{
    Agent, Host, Lab, Network, Nginx, Resolver, WWW, addresses, service, skip, web_check,
};

const SITES: [&str; 3] = ["fra", "iad", "sin"];
/// From each resolver to each site.
const ROUND_TRIPS_MS: [[u64; 3]; 4] = [[20, 80, 160], [80, 20, 160], [160, 80, 20], [20, 80, 160]];
/// The fourth resolver is in no rule.
const RULES: &str = r#"
[latency]
active = true
refresh = "2s"
[loss]
from = ["fra", "iad", "sin"]
interval = "200ms"
[[client]]
network = ["10.2.0.0/24", "10.2.2.0/24"]
probe = "always"
[[client]]
network = "10.2.1.0/24"
probe = "proved"
"#;

#[test]
fn each_resolver_gets_its_fastest_site_as_the_network_changes() {
    let network = Network::new();
    let server = match network.add([10, 0, 0, 53].into()) {
        Ok(host) => host,
        Err(cause) => return skip("the network lab", &cause),
    };
    let sites = [0, 1, 2].map(|it| network.add([10, 1, it, 1].into()).unwrap());
    let resolvers = [0, 1, 2, 3].map(|it| network.add([10, 2, it, 1].into()).unwrap());
    for (site, host) in sites.iter().enumerate() {
        network.link(host, &server, |link| link.round_trip_ms = 10);
        network.link(host, &sites[(site + 1) % 3], |link| link.round_trip_ms = 40);
        for (number, resolver) in resolvers.iter().enumerate() {
            network.link(host, resolver, |link| {
                link.round_trip_ms = ROUND_TRIPS_MS[number][site];
                (link.drops_pings, link.is_walled) = (number == 1, number == 2);
            });
        }
    }

    let (mut agents, hub) = (SITES.map(|_| Agent::new()), SocketAddr::from((server.address, 8054)));
    let sections: String =
        agents.iter().zip(SITES).map(|(agent, name)| agent.site(name, "")).collect();
    let endpoints = [0, 1, 2].map(|it| format!("{} site = \"{}\"", sites[it].address, SITES[it]));
    let service = service(
        "select = \"fastest\"\nttl = 1\ncheck = \"web\"",
        &endpoints.each_ref().map(|it| &**it),
    );
    let check = web_check(80, "").replace("10s", "1s");
    let mut lab = Lab::new("", &format!("agents = \"{hub}\"\n{sections}{check}{service}{RULES}"));
    lab.edit(&lab.dns.to_string(), "10.0.0.53:53");
    let _web = sites.each_ref().map(|host| host.run(|| Nginx::http(&host.address.to_string(), 80)));
    agents.iter_mut().zip(&sites).for_each(|(agent, host)| host.run(|| agent.start(&lab, hub)));
    server.run(|| lab.start());
    let start = |host: &Host, settings| {
        host.run(|| Resolver::unbound(53, (server.address, 53).into(), settings))
    };
    // The second refuses the sites' queries, and proves its address by asking over TCP.
    let settings: [&[&str]; 4] =
        [&[], &["interface: 10.2.1.1", "tcp-upstream: yes"], &[], &["tcp-upstream: yes"]];
    let unbounds = [0, 1, 2, 3].map(|it| start(&resolvers[it], settings[it]));

    let resolve = |number: usize| {
        addresses(&resolvers[number].run(|| unbounds[number].resolve(WWW, RecordType::A)))
    };
    let explain = |number: usize| {
        server.run(|| lab.run(&format!("explain {WWW} --resolver {}", resolvers[number].address)))
    };
    // By chance a resolver gets a site one time in three, so the server must also give it as its reason.
    let expect = |story: &str, number: usize, site: usize| {
        let address = sites[site].address.to_string();
        wait_until(story, || {
            let (answer, reason) = (resolve(number), explain(number));
            answer == [&*address]
                && reason.contains(&format!("chose {address}"))
                && !reason.contains("unknown")
        });
        println!("{story}: resolver {} gets {}", resolvers[number].address, SITES[site]);
    };
    (0..4).for_each(|number| assert_eq!(resolve(number).len(), 1));
    expect("measured by ping", 0, 0);
    expect("measured by a query, as it drops pings", 1, 1);
    expect("measured to its last router, as it is behind a wall", 2, 2);
    assert_holds!(explain(2), "ms to a router on the way");
    for method in ["ping", "dns", "trace"] {
        assert!(
            server
                .run(|| lab
                    .metric(&format!("windrose_latency_samples_total{{method=\"{method}\"}}")))
                >= 3.0
        );
    }

    network.link(&sites[0], &resolvers[0], |link| link.round_trip_ms = 200);
    expect("its link to fra slows", 0, 1);
    network.link(&sites[0], &resolvers[0], |link| link.round_trip_ms = 20);
    expect("the link recovers", 0, 0);

    network.link(&sites[2], &resolvers[0], |link| (link.is_refused, link.packets) = (true, 0));
    wait_until("sin has tried every method twice", || {
        assert_eq!(resolve(0), ["10.1.0.1"], "a firewall's refusal has counted as a round trip");
        network.link(&sites[2], &resolvers[0], |link| link.packets) > 20
    });
    network.link(&sites[2], &resolvers[0], |link| link.is_refused = false);

    let lose = |share| {
        sites[1..].iter().for_each(|other| network.link(&sites[0], other, |link| link.loss = share))
    };
    lose(0.2);
    expect("fra loses packets", 0, 1);
    wait_until("fra is up, and the loss is put down to it alone", || {
        let status = server.run(|| lab.json("status"));
        let is_lossy =
            [0, 1, 2].map(|it| status["sites"][it]["loss"].as_f64().is_some_and(|it| it > 0.1));
        is_lossy == [true, false, false] && status["services"][0]["endpoints"][0]["up"] == true
    });
    lose(0.0);
    expect("the loss ends", 0, 0);

    for other in [&server, &sites[0], &sites[2]].into_iter().chain(&resolvers) {
        network.link(&sites[1], other, |link| link.loss = 1.0);
    }
    server
        .run(|| wait_until("iad is down", || lab.service_status()["endpoints"][1]["up"] == false));
    wait_until("its resolver has moved", || {
        resolve(1) == ["10.1.0.1"] && explain(1).contains("chose 10.1.0.1")
    });
    println!("iad dies: resolver 10.2.1.1 gets fra");

    // A private address that is in no rule is left alone, even after a query over TCP.
    assert_eq!(
        sites.each_ref().map(|site| network.link(site, &resolvers[3], |link| link.packets)),
        [0; 3]
    );
}
