//! This build beside the last release: in an upgrade, in a fleet, and as agent and server.
//!
//! `tests/compatibility` runs these tests, with the released binary in `WINDROSE_RELEASED`. They
//! check answers and JSON fields, because the two binaries may word their messages differently.

use std::net::SocketAddr;
use std::os::unix::fs::symlink;
use std::path::PathBuf;

use windrose_harness::wasm::{FIRST, SECOND};
use windrose_harness::{free_port, wait_until};

use crate::rig::{
    Agent, Backend, Fleet, Nginx, Successors, TestServer, WINDROSE, WWW, browse, named_service,
    service, under_load, under_tcp_load, web_check,
};

const ENDPOINTS: [&str; 2] = ["127.0.0.2", "127.0.0.3"];

fn released() -> PathBuf {
    std::env::var_os("WINDROSE_RELEASED").expect("run tests/compatibility").into()
}

fn current() -> PathBuf {
    PathBuf::from(&*WINDROSE)
}

/// Runs a test with the released binary in the first role and this one in the second, and then the
/// other way round.
fn in_both_directions(test: impl Fn([PathBuf; 2])) {
    for programs in [[released(), current()], [current(), released()]] {
        println!("with {programs:?}");
        test(programs);
    }
}

/// Returns a fleet that is not started yet, whose nodes a and b run these binaries.
fn mixed_fleet(programs: [PathBuf; 2], configuration: &str) -> Fleet<2> {
    let mut fleet = Fleet::new(configuration);
    for (node, program) in fleet.nodes.iter_mut().zip(programs) {
        node.program = program;
    }
    fleet
}

#[test]
#[ignore = "tests/compatibility runs it"]
fn the_release_upgrades_in_place_and_loses_no_query_and_no_state() {
    let port = free_port();
    let _up = ["127.0.0.3", "127.0.0.4", "127.0.0.5"].map(|ip| Backend::start(ip, port));
    let endpoints = ["127.0.0.2", "127.0.0.3", "127.0.0.4", "127.0.0.5"];
    let keys = "check = \"web\"\nselect = \"failover\"";
    let mut server =
        TestServer::new("", &(web_check(port, "rise = 1000") + &service(keys, &endpoints)));
    server.program = server.dir.path().join("windrose");
    symlink(released(), &server.program).unwrap();
    server.start();

    // The policy picks the second eligible endpoint, so the answer changes if the first endpoint's
    // health, the drain or the policy is lost. A fresh check would now find the first endpoint up.
    let _late = Backend::start("127.0.0.2", port);
    server.run(&format!("drain {WWW} 127.0.0.3"));
    server.load_policy(SECOND, "");
    assert_eq!(server.answered_addresses(), ["127.0.0.5"]);

    std::fs::remove_file(&server.program).unwrap();
    symlink(current(), &server.program).unwrap();
    let mut successors = Successors::default();
    let old_process = server.process().id();
    let answers = under_load(&server, || {
        under_tcp_load(&server, || {
            successors.upgrade(&server);
            // A process that has ended, but has not been waited for, has no executable.
            wait_until("the old process has ended", || {
                std::fs::read_link(format!("/proc/{old_process}/exe")).is_err()
            });
            assert_eq!(server.answered_addresses(), ["127.0.0.5"]);
        });
    });
    assert_eq!(answers, ["127.0.0.5"]);
    assert!(server.process().wait().success());

    let serving = std::fs::read_link(format!("/proc/{}/exe", server.json("status")["process_id"]));
    assert_eq!(serving.unwrap(), current().canonicalize().unwrap());
    server.run(&format!("policy rollback {WWW}"));
    assert_eq!(server.answered_addresses(), ["127.0.0.4"]);
    server.run(&format!("undrain {WWW} 127.0.0.3"));
    assert_eq!(server.answered_addresses(), ["127.0.0.3"]);
}

#[test]
#[ignore = "tests/compatibility runs it"]
fn a_mixed_fleet_shares_drains_and_policies() {
    in_both_directions(|programs| {
        let mut fleet = mixed_fleet(programs, &service("select = \"failover\"", &ENDPOINTS));
        fleet.start();
        let [a, b] = &fleet.nodes;

        a.run(&format!("drain {WWW} 127.0.0.2"));
        fleet.wait_for_answers(&["127.0.0.3"]);
        b.run(&format!("undrain {WWW} 127.0.0.2"));
        fleet.wait_for_answers(&["127.0.0.2"]);

        a.load_policy(SECOND, "");
        fleet.wait_for_answers(&["127.0.0.3"]);
        a.load_policy(FIRST, "--canary 100");
        fleet.wait_for_answers(&["127.0.0.2"]);
        b.run(&format!("policy promote {WWW}"));
        fleet.wait_until_agreed();
        b.run(&format!("policy rollback {WWW}"));
        fleet.wait_for_answers(&["127.0.0.3"]);

        a.load_policy(FIRST, "--rolling --soak 100ms");
        fleet.wait_for_answers(&["127.0.0.2"]);
        fleet.wait_until_agreed();
    });
}

#[test]
#[ignore = "tests/compatibility runs it"]
fn a_mixed_fleet_takes_a_push_and_its_rollback() {
    in_both_directions(|programs| {
        let mut fleet = mixed_fleet(programs, &service("", &["192.0.2.1"]));
        fleet.start();
        let [a, b] = &fleet.nodes;

        for (from, to) in [("192.0.2.1", "192.0.2.2"), ("192.0.2.2", "192.0.2.3")] {
            a.edit(from, to);
            a.run("push");
            fleet.wait_for_answers(&[to]);
        }
        for (node, restored) in [(b, "192.0.2.2"), (a, "192.0.2.1")] {
            node.run("push --rollback");
            fleet.wait_for_answers(&[restored]);
            fleet.wait_until_agreed();
        }
    });
}

#[test]
#[ignore = "tests/compatibility runs it"]
fn a_node_follows_the_health_that_only_the_other_node_observes() {
    in_both_directions(|programs| {
        let port = free_port();
        let backends = ENDPOINTS.map(|ip| Backend::start(ip, port));
        let configuration = "site = \"NODE\"\n[site.a]\n[site.b]\n".to_owned()
            + &web_check(port, "from = \"a\"")
            + &service("check = \"web\"", &ENDPOINTS);
        let mut fleet = mixed_fleet(programs, &configuration);
        fleet.start();

        let has_only_the_vote_of_a = |is_up: bool| {
            let checks = fleet.nodes[1].endpoint_status()["checks"].take();
            checks[0]["from"] == "a" && checks[0]["up"] == is_up && checks[1].is_null()
        };
        for (status, answers) in [(500, &ENDPOINTS[1..]), (200, &ENDPOINTS[..])] {
            backends[0].set(|behaviour| behaviour.status = status);
            wait_until("b has the vote of a", || has_only_the_vote_of_a(status == 200));
            fleet.wait_for_answers(answers);
        }
    });
}

#[test]
#[ignore = "tests/compatibility runs it"]
fn a_mixed_fleet_shares_dnssec_keys_and_acme_challenges() {
    in_both_directions(|programs| {
        let mut fleet = mixed_fleet(programs, &service("", &["192.0.2.1"]));
        let keys = |node: &TestServer| node.dig("+short example.com DNSKEY");
        // The first node makes the key before the second starts.
        for node in &mut fleet.nodes {
            node.edit("[server]", "dnssec = true\n[server]");
            node.edit("[fleet]", &format!("[fleet]\nsecret = \"{}\"", "s".repeat(32)));
            node.start();
            wait_until("the node has a key", || keys(node).lines().count() == 1);
        }
        fleet.wait_until_agreed();
        let [a, b] = &fleet.nodes;
        assert_eq!(keys(a), keys(b));

        b.run("dnssec rollover example.com");
        wait_until("both have the next key", || keys(a).lines().count() == 2 && keys(a) == keys(b));

        let challenge = |node: &TestServer| node.dig(&format!("+short _acme-challenge.{WWW} TXT"));
        a.run(&format!("acme present {WWW} proof"));
        assert_eq!(challenge(b), "\"proof\"");
        b.run(&format!("acme cleanup {WWW} proof"));
        assert_eq!(challenge(a), "");
    });
}

#[test]
#[ignore = "tests/compatibility runs it"]
fn an_agent_reports_health_demand_and_pages_to_a_server_of_the_other_version() {
    in_both_directions(|[agent_program, server_program]| {
        let port = free_port();
        let web = Nginx::logging(&["127.0.0.2"], port);
        let failing = Backend::start("127.0.0.3", port);
        let mut agent = Agent::new();
        agent.program = agent_program;
        agent.follow_log(&web, "json.log", "");

        let agent_address = SocketAddr::from(([127, 0, 0, 1], free_port()));
        let endpoints = ["127.0.0.2 site = \"fra\", capacity = 100", "127.0.0.3 site = \"fra\""];
        let configuration = format!("agents = \"{agent_address}\"\n[demand]\nwindow = 2\n")
            + &agent.site("fra", "")
            + &web_check(port, "")
            + &service("check = \"web\"\nselect = \"balanced\"", &endpoints)
            + &named_service("api.example.com", "check = \"web\"", &endpoints[..1]);
        let mut server = TestServer::new("", &configuration);
        server.program = server_program;
        agent.start(&server, agent_address);
        server.start();

        // Only the access log can give the endpoint a utilisation.
        wait_until("the access log is counted", || {
            browse("127.1.0.9", "127.0.0.2", port, 5);
            server.endpoint_status()["utilisation"].as_f64().is_some_and(|share| share > 0.0)
        });

        server.wait_until_up();
        assert_eq!(server.endpoint_status()["checks"][0]["from"], "fra");
        for (status, is_up) in [(500, false), (200, true)] {
            failing.set(|behaviour| behaviour.status = status);
            wait_until("the server follows", || {
                server.service_status()["endpoints"][1]["up"] == is_up
            });
        }

        let report = server.json(&format!("page-check http://api.example.com:{port}/ --site fra"));
        assert_eq!(report["visits"][0]["fetches"][0]["status"], 200, "{report}");
    });
}

#[test]
#[ignore = "tests/compatibility runs it"]
fn an_agent_reports_through_nats_to_a_node_of_the_other_version() {
    in_both_directions(|[agent_program, server_program]| {
        let port = free_port();
        let backend = Backend::start("127.0.0.2", port);
        let mut agent = Agent::new();
        agent.program = agent_program;
        let configuration = agent.site("fra", "")
            + &web_check(port, "")
            + &service("check = \"web\"", &["127.0.0.2 site = \"fra\""]);
        let mut fleet = Fleet::<1>::new(&configuration);
        fleet.nodes[0].program = server_program;

        agent.start_with(format!(
            "[agent]\nservers = [{{ node = \"a\", key = \"{}\" }}]\n\
             [fleet]\nnats = \"{}\"\nnode = \"agent\"",
            fleet.nodes[0].run("key").trim(),
            fleet.nats.address
        ));
        fleet.start();

        for (status, is_up) in [(500, false), (200, true)] {
            backend.set(|behaviour| behaviour.status = status);
            wait_until("the node has the agent's observation", || {
                let endpoint = fleet.nodes[0].endpoint_status();
                endpoint["checks"][0]["from"] == "fra" && endpoint["up"] == is_up
            });
        }
    });
}
