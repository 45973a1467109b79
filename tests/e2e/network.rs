//! The network lab: a name server, three sites with their agents, and four resolvers, each on a
//! host of its own. `tests/lab` runs it alone.

use std::net::SocketAddr;

use hickory_proto::rr::RecordType;
use windrose_harness::wait_until;

use crate::assert_contains;
use crate::rig::{
    Agent, Host, Network, Nginx, Resolver, TestServer, WWW, addresses, service, skip, web_check,
};

const SITES: [&str; 3] = ["fra", "iad", "sin"];
/// The RTT from each resolver to each site.
const RTTS_MS: [[u64; 3]; 4] = [[20, 80, 160], [80, 20, 160], [160, 80, 20], [20, 80, 160]];
/// The probing rules. None of them covers the fourth resolver.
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
    let server_host = match network.add([10, 0, 0, 53].into()) {
        Ok(host) => host,
        Err(cause) => return skip("the network lab", &cause),
    };
    let sites = [0, 1, 2].map(|site| network.add([10, 1, site, 1].into()).unwrap());
    let resolvers = [0, 1, 2, 3].map(|number| network.add([10, 2, number, 1].into()).unwrap());
    for (site, host) in sites.iter().enumerate() {
        network.link(host, &server_host, |link| link.rtt_ms = 10);
        network.link(host, &sites[(site + 1) % 3], |link| link.rtt_ms = 40);
        for (number, resolver) in resolvers.iter().enumerate() {
            network.link(host, resolver, |link| {
                link.rtt_ms = RTTS_MS[number][site];
                link.drops_pings = number == 1;
                link.is_filtered = number == 2;
            });
        }
    }

    let mut agents = SITES.map(|_| Agent::new());
    let agent_listener = SocketAddr::from((server_host.address, 8054));
    let sections: String =
        agents.iter().zip(SITES).map(|(agent, name)| agent.site(name, "")).collect();
    let endpoints =
        [0, 1, 2].map(|site| format!("{} site = \"{}\"", sites[site].address, SITES[site]));
    let service = service(
        "select = \"fastest\"\nttl = 1\ncheck = \"web\"",
        &endpoints.each_ref().map(String::as_str),
    );
    let check = web_check(80, "").replace("10s", "1s");
    let mut server = TestServer::new(
        "",
        &format!("agents = \"{agent_listener}\"\n{sections}{check}{service}{RULES}"),
    );
    server.edit(&server.dns.to_string(), "10.0.0.53:53");

    let _web = sites.each_ref().map(|host| host.run(|| Nginx::http(&host.address.to_string(), 80)));
    for (agent, host) in agents.iter_mut().zip(&sites) {
        host.run(|| agent.start(&server, agent_listener));
    }
    server_host.run(|| server.start());

    let start = |host: &Host, settings| {
        host.run(|| Resolver::unbound(53, (server_host.address, 53).into(), settings))
    };
    // The second resolver refuses the sites' queries, and proves its address by querying over TCP.
    let settings: [&[&str]; 4] =
        [&[], &["interface: 10.2.1.1", "tcp-upstream: yes"], &[], &["tcp-upstream: yes"]];
    let unbounds = [0, 1, 2, 3].map(|number| start(&resolvers[number], settings[number]));

    let resolve = |number: usize| {
        addresses(&resolvers[number].run(|| unbounds[number].resolve(WWW, RecordType::A)))
    };
    let explain = |number: usize| {
        server_host
            .run(|| server.run(&format!("explain {WWW} --resolver {}", resolvers[number].address)))
    };

    // By chance a resolver gets a site one time in three, so the server must also give it as its
    // reason.
    let expect_site = |description: &str, number: usize, site: usize| {
        let address = sites[site].address.to_string();
        wait_until(description, || {
            let answer = resolve(number);
            let reason = explain(number);
            answer == [&*address]
                && reason.contains(&format!("chose {address}"))
                && !reason.contains("unknown")
        });
        println!("{description}: resolver {} gets {}", resolvers[number].address, SITES[site]);
    };

    for number in 0..4 {
        assert_eq!(resolve(number).len(), 1);
    }

    expect_site("measured by ping", 0, 0);
    expect_site("measured by a query, as it drops pings", 1, 1);
    expect_site("measured to its last router, as it is behind a firewall", 2, 2);
    assert_contains!(explain(2), "ms to a router on the way");
    for method in ["ping", "dns", "trace"] {
        let series = format!("windrose_latency_samples_total{{method=\"{method}\"}}");
        assert!(server_host.run(|| server.metric(&series)) >= 3.0);
    }

    network.link(&sites[0], &resolvers[0], |link| link.rtt_ms = 200);
    expect_site("its link to fra slows", 0, 1);
    network.link(&sites[0], &resolvers[0], |link| link.rtt_ms = 20);
    expect_site("the link recovers", 0, 0);

    network.link(&sites[2], &resolvers[0], |link| {
        link.is_refused = true;
        link.packets = 0;
    });
    wait_until("sin has tried every method twice", || {
        assert_eq!(resolve(0), ["10.1.0.1"], "a firewall's refusal has counted as an RTT");
        network.link(&sites[2], &resolvers[0], |link| link.packets) > 20
    });
    network.link(&sites[2], &resolvers[0], |link| link.is_refused = false);

    let set_loss = |share| {
        for other in &sites[1..] {
            network.link(&sites[0], other, |link| link.loss = share);
        }
    };
    set_loss(0.2);
    expect_site("fra loses packets", 0, 1);

    wait_until("fra is up, and the loss is attributed to it alone", || {
        let status = server_host.run(|| server.json("status"));
        let is_lossy = [0, 1, 2]
            .map(|site| status["sites"][site]["loss"].as_f64().is_some_and(|loss| loss > 0.1));
        is_lossy == [true, false, false] && status["services"][0]["endpoints"][0]["up"] == true
    });

    set_loss(0.0);
    expect_site("the loss ends", 0, 0);

    for other in [&server_host, &sites[0], &sites[2]].into_iter().chain(&resolvers) {
        network.link(&sites[1], other, |link| link.loss = 1.0);
    }
    server_host.run(|| {
        wait_until("iad is down", || server.service_status()["endpoints"][1]["up"] == false)
    });
    wait_until("its resolver has moved", || {
        resolve(1) == ["10.1.0.1"] && explain(1).contains("chose 10.1.0.1")
    });
    println!("iad dies: resolver 10.2.1.1 gets fra");

    // A private address that no rule covers is never probed, even after a query over TCP.
    assert_eq!(
        sites.each_ref().map(|site| network.link(site, &resolvers[3], |link| link.packets)),
        [0; 3]
    );
}
