//! Demand from real access logs, behind real resolvers.

use std::net::SocketAddr;

use hickory_proto::rr::RecordType;
use nix::sys::signal::Signal;
use windrose_harness::{free_port, wait_until};

use crate::assert_contains;
use crate::rig::{Agent, Daemon, Nginx, Resolver, TestServer, WWW, addresses, browse, service};

#[test]
fn the_resolver_whose_clients_are_busy_gets_the_shorter_ttl() {
    let agent_listener = SocketAddr::from(([127, 0, 0, 1], free_port()));
    let port = free_port();
    let mut agent = Agent::new();
    let mut web_servers = ["127.0.0.2", "127.0.0.3"].map(|ip| Nginx::logging(&[ip], port));
    agent.follow_log(&web_servers[0], "combined.log", "endpoint = \"127.0.0.2\"");
    agent.follow_log(&web_servers[1], "json.log", "");
    agent.follow_log(&web_servers[1], "combined.log", "endpoint = \"127.0.0.4\"");
    agent.follow_log(&web_servers[1], "none.log", "");

    let keys =
        "select = \"balanced\"\nttl = { policy = \"adaptive-ttl\", min = 1, max = 8, mean = 4 }";
    let endpoints = [
        "127.0.0.2 site = \"fra\", capacity = 5",
        "127.0.0.3 site = \"fra\", capacity = 5",
        "127.0.0.4 site = \"iad\", tier = 1",
    ];
    let server = TestServer::serve(
        "",
        &format!(
            "agents = \"{agent_listener}\"\n[demand]\nwindow = 2\n[site.iad]\n{}{}",
            agent.site("fra", ""),
            service(keys, &endpoints)
        ),
    );

    agent.start(&server, agent_listener);
    server.wait_for_log(
        "an access log is ignored site=fra error=www.example.com has no endpoint 127.0.0.4 at that site",
    );
    agent.wait_for_log("cannot read an access log; retrying");

    let resolvers = [1, 2].map(|number| {
        Resolver::unbound(
            free_port(),
            server.dns,
            &[&format!("outgoing-interface: 127.{number}.0.53")],
        )
    });

    // Both resolvers are queried equally often, so only the logs tell their clients apart. A cache
    // counts a TTL down, so a TTL that has risen is the one that the server gave.
    let mut last_ttls = [0; 2];
    let mut fresh_ttls = [0; 2];
    let mut visit = |pages: [usize; 2]| {
        for number in 0..2 {
            let reply = resolvers[number].resolve(WWW, RecordType::A);
            let ttl = reply.answers[0].ttl;
            if ttl > std::mem::replace(&mut last_ttls[number], ttl) {
                fresh_ttls[number] = ttl;
            }
            browse(&format!("127.{}.0.9", number + 1), &addresses(&reply)[0], port, pages[number]);
        }
        std::thread::sleep(std::time::Duration::from_millis(100));
        fresh_ttls
    };

    wait_until("the first resolver's TTL is the shorter", || {
        matches!(visit([40, 2]), [1..=2, 6..=8])
    });
    assert_contains!(
        server.run("explain www.example.com --resolver 127.1.0.53"),
        "demand: ",
        "from 2 groups"
    );
    assert_eq!(server.metric("windrose_demand_groups"), 2.0);

    for (web, file) in web_servers.iter_mut().zip(["combined.log", "json.log"]) {
        std::fs::rename(web.dir.path().join(file), web.dir.path().join("old")).unwrap();
        web.process.signal(Signal::SIGUSR1);
    }
    server.edit_and_reload(
        "{ address = \"127.0.0.2\"",
        "{ address = \"127.0.0.5\", tier = 1 }, { address = \"127.0.0.2\"",
    );
    wait_until("after rotation and a reload the TTLs follow the traffic", || {
        matches!(visit([1, 900]), [6..=8, 1..=2])
    });

    let status = server.run("status");
    assert_contains!(status, "ALARM utilisation=", "assigned=");
    wait_until("the alarms clear", || !server.run("status").contains("ALARM"));
}

#[test]
fn a_checks_utilisation_raises_an_alarm_and_clears_it() {
    let port = free_port();
    let exporter = Daemon::node_exporter(port);
    exporter.dir.write("own.prom", "busy 80\n");
    let check = format!(
        "[check.cpu]\ntype = \"prometheus\"\nport = {port}\nseries = \"busy\"\n\
         metric = \"utilisation\"\nscale = 0.01\ninterval = \"200ms\"\ntimeout = 10\n"
    );
    let service = service(
        "check = \"cpu\"\nselect = \"round-robin\"\nttl = \"variable-ttl\"",
        &["127.0.0.2"],
    );
    let server = TestServer::serve("", &format!("[demand]\nwindow = 1\n{check}{service}"));

    let ttl = || server.query(WWW, RecordType::A, 0).answers[0].ttl;
    wait_until("the alarm shortens the TTL", || ttl() == 240);
    assert_eq!(
        server
            .metric("windrose_endpoint_alarm{service=\"www.example.com\",endpoint=\"127.0.0.2\"}"),
        1.0
    );

    exporter.dir.write("own.prom", "busy 20\n");
    wait_until("the alarm clears", || ttl() == 300);
}

#[test]
fn a_flood_of_ecs_prefixes_stays_within_the_cap_and_every_workers_answers_count() {
    let server = TestServer::serve(
        "",
        &format!(
            "[demand]\ngroups = 500\n{}",
            service("select = \"mrl\"\nttl = 3600", &["192.0.2.1", "192.0.2.2 weight = 3"])
        ),
    );

    server.query_groups(RecordType::A, 400).for_each(drop);
    // Without other data, a group that has sent one query is assumed to send one a minute.
    wait_until("all demand is assigned", || {
        let assigned = |index: usize| {
            server.service_status()["endpoints"][index]["assigned_demand"].as_f64().unwrap_or(0.0)
        };
        (assigned(0) + assigned(1) - 400.0 / 60.0).abs() < 0.01
            && (2.0..4.0).contains(&(assigned(1) / assigned(0)))
    });
    assert_eq!(server.answer_and_scope("10.0.0.0").1, 24);

    for _ in 0..5 {
        server.query_groups(RecordType::A, 2000).for_each(drop);
        assert!(server.metric("windrose_demand_groups") <= 500.0);
    }
}
