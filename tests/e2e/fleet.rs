//! Nodes agree on drains and health, and losing the broker changes no answer.

use std::path::Path;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use windrose_harness::{free_port, wait_until};

use crate::assert_contains;
use crate::rig::{
    Agent, Backend, Fleet, Nats, ROOT, TestServer, fleet_is_healthy, service, under_load, web_check,
};

const ENDPOINTS: [&str; 2] = ["127.0.0.2", "127.0.0.3"];

#[test]
fn drains_survive_an_outage_and_the_loss_of_the_brokers_data() {
    let mut fleet =
        Fleet::<2>::serve(&service("", &["192.0.2.1", "192.0.2.2", "192.0.2.3 site = \"iad\""]));
    assert_eq!(fleet.nodes[0].run("drain --site iad"), "site iad is drained\n");
    fleet.wait_for_answers(&["192.0.2.1", "192.0.2.2"]);

    fleet.nodes[1].run("undrain --site iad");
    fleet.nodes[1].run("drain www.example.com 192.0.2.1");
    fleet.wait_for_answers(&["192.0.2.2", "192.0.2.3"]);
    fleet.wait_until_agreed();

    fleet.nats.wipe();
    fleet.nodes[0].run("undrain www.example.com 192.0.2.1");
    assert_contains!(
        fleet.nodes[0].run("drain www.example.com 192.0.2.2"),
        "in force on this node, but has not reached"
    );
    fleet.nodes[1].run("drain www.example.com 192.0.2.1");

    fleet.nodes[0].restart();
    assert_eq!(fleet.nodes[0].answered_addresses(), ["192.0.2.1", "192.0.2.3"]);
    assert_contains!(fleet.nodes[0].run("status"), "CUT OFF", "no connection to NATS");
    assert_eq!(fleet.nodes[0].metric("windrose_fleet_in_touch"), 0.0);

    fleet.nats.start();
    fleet.wait_for_answers(&["192.0.2.3"]);

    wait_until("the stream remembers b", || fleet.nats.store_contains("state.node.b"));
    fleet.nodes[1].kill();
    wait_until("b is away", || fleet.nodes[0].metric("windrose_fleet_node_up{node=\"b\"}") == 0.0);
    fleet.nodes[0].restart();
    assert_contains!(fleet.nodes[0].run("status"), "UNREACHABLE");
}

#[test]
fn a_node_with_a_broken_path_is_outvoted_even_without_the_broker() {
    let port = free_port();
    let port_of_c = free_port();
    let backends = ENDPOINTS.map(|ip| Backend::start(ip, port));
    let backends_of_c = ENDPOINTS.map(|ip| Backend::start(ip, port_of_c));
    backends_of_c[0].set(|behaviour| behaviour.status = 500);

    let mut fleet =
        Fleet::<3>::new(&(web_check(port, "") + &service("check = \"web\"", &ENDPOINTS)));
    fleet.nodes[2].edit(&format!("port = {port}"), &format!("port = {port_of_c}"));
    fleet.nodes[2].clock_offset = Some("+3h");
    fleet.nodes.iter_mut().for_each(TestServer::start);

    fleet.wait_for_answers(&ENDPOINTS);
    fleet.nodes[0].wait_for_log("a node is up node=c");
    wait_until("c's observation is fresh", || {
        let endpoint = fleet.nodes[0].endpoint_status();
        endpoint["checks"].as_array().unwrap().iter().any(|check| {
            check["from"] == "c"
                && check["up"] == false
                && check["age_seconds"].as_f64() < Some(60.0)
        })
    });

    fleet.nats.kill();
    wait_until("the other nodes' observations are held", || {
        assert_eq!(fleet.nodes[2].answered_addresses(), ENDPOINTS);
        let endpoint = fleet.nodes[2].endpoint_status();
        let checks = endpoint["checks"].as_array().unwrap();
        checks.iter().filter(|check| check["held"] == true).count() == 2
    });
    assert_eq!(fleet.nodes[2].answered_addresses(), ENDPOINTS);

    // A failure that a node sees for itself still counts.
    backends[1].set(|behaviour| behaviour.status = 500);
    fleet.nodes[0].wait_for_answers(&["127.0.0.2"]);
}

#[test]
fn an_agent_reports_through_the_broker_and_nodes_take_over_its_checks_in_an_outage() {
    let port = free_port();
    let mut agent = Agent::new();
    let backends = ENDPOINTS.map(|ip| Backend::start(ip, port));
    let endpoints = ["127.0.0.2 site = \"fra\"", "127.0.0.3 site = \"fra\""];
    let mut fleet = Fleet::<2>::new(
        &(agent.site("fra", "")
            + &web_check(port, "")
            + &service("check = \"web\"\nall_down = \"servfail\"", &endpoints)),
    );

    let key = fleet.nodes[0].run("key");
    agent.start_with(format!(
        "[agent]\nservers = [{{ node = \"a\", key = \"{}\" }}]\n\
         [fleet]\nnats = \"{}\"\nnode = \"agent\"",
        key.trim(),
        fleet.nats.address
    ));
    fleet.start();

    // Each observation's source, which is `None` for the node itself, and whether it is held.
    let observers = |node: &TestServer| {
        let endpoint = node.endpoint_status();
        let checks = endpoint["checks"].as_array().unwrap().iter();
        Vec::from_iter(
            checks.map(|check| (check["from"].as_str().map(String::from), check["held"] == true)),
        )
    };
    wait_until("both nodes use only the agent's observation", || {
        fleet.nodes.iter().all(|node| observers(node) == [(Some("fra".into()), false)])
    });
    assert_contains!(fleet.nodes[0].run("status"), "linked through NATS");

    backends[0].set(|behaviour| behaviour.status = 500);
    fleet.wait_for_answers(&["127.0.0.3"]);

    let Fleet { nodes, nats } = &mut fleet;
    let answers = under_load(&nodes[1], || {
        nats.kill();
        wait_until("both nodes run the check themselves", || {
            nodes.iter().all(|node| observers(node).contains(&(None, false)))
        });
    });
    assert_eq!(answers, ["127.0.0.3"]);

    backends[0].set(|behaviour| behaviour.status = 200);
    fleet.wait_for_answers(&ENDPOINTS);

    fleet.nats.start();
    wait_until("the agent is back", || {
        fleet.nodes.iter().all(|node| observers(node) == [(Some("fra".into()), false)])
    });
}

#[test]
fn unknown_messages_are_ignored_and_a_duplicate_node_name_is_reported() {
    let mut fleet = Fleet::<2>::serve(&service("", &["192.0.2.1", "192.0.2.2"]));
    let version_2_message = b"\x83\xa7version\x02\xa4from\xa1z\xa7content\xc0";
    fleet.nats.publish("windrose.recent.beat.z", version_2_message);
    fleet.nodes[0].wait_for_log("it has version 2, and this release reads 1");

    for topic in [
        "state.drain.z.1",
        "state.policy.1",
        "state.later",
        "recent.checks.z",
        "recent.demand.z",
        "kept._.z",
        "ask.a",
        "up.z.a.1",
    ] {
        for payload in [&version_2_message[..], b"", b"\xdd\xff\xff\xff\xff", &[0x91; 5000]] {
            fleet.nats.publish(&format!("windrose.{topic}"), payload);
        }
    }

    fleet.nodes[0].run("drain www.example.com 192.0.2.1");
    fleet.wait_for_answers(&["192.0.2.2"]);
    assert_contains!(fleet.nodes[0].run("policy load www.example.com hash"), "on 2 of 2 nodes");

    fleet.nodes[1].edit("node = \"b\"", "node = \"a\"");
    fleet.nodes[1].restart();
    fleet.nodes[0].wait_for_log("another node is also named a");
    assert_contains!(fleet.nodes[0].run_failing("push"), "two nodes are named a");
}

#[test]
fn the_manuals_nats_cluster_works_with_tls_and_limits_each_role_to_its_subjects() {
    let page = std::fs::read_to_string(Path::new(ROOT).join("docs/nats.md")).unwrap();
    let config = page.split("```conf\n").nth(1).unwrap().split("```").next().unwrap();

    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, "Test CA");
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let hosts = [1, 2, 3].map(|number| format!("127.0.0.{number}"));
    let certificate =
        CertificateParams::new(hosts.clone()).unwrap().signed_by(&key, &authority).unwrap();

    let port = free_port();
    let route_port = free_port();
    let brokers = [1, 2, 3].map(|number| {
        let config = config
            .replace("server_name: nats-1", &format!("server_name: nats-{number}"))
            .replace("0.0.0.0", &hosts[number - 1]);
        let config = config
            .replace("192.0.2.", "127.0.0.")
            .replace("4222", &port.to_string())
            .replace("6222", &route_port.to_string());
        let mut nats = Nats::new(
            ([127, 0, 0, number as u8], port).into(),
            &config.replace("/etc/nats/", "").replace("/var/lib/nats", "store"),
        );
        for (name, text) in [
            ("ca.pem", authority.pem()),
            ("server.pem", certificate.pem()),
            ("server.key", key.serialize_pem()),
        ] {
            nats.dir.write(name, text);
        }
        nats.start();
        nats
    });

    let urls = brokers.each_ref().map(|broker| format!("tls://{}", broker.address));
    let section = |node: &str, user: &str, password: &str| {
        format!(
            "[fleet]\nnats = {urls:?}\nnode = \"{node}\"\nca_file = \"ca.pem\"\n\
             user = \"{user}\"\npassword = \"{password}\"\n"
        )
    };
    let mut agent = Agent::new();
    let node = |name, user, password| {
        let mut server = TestServer::new(
            "",
            &(agent.site("fra", "")
                + &service("", &["192.0.2.1"])
                + &section(name, user, password)),
        );
        server.dir.write("ca.pem", authority.pem());
        server.start();
        server
    };

    let nodes = [node("a", "node", "NODE-SECRET"), node("b", "node", "NODE-SECRET")];
    let wrong_password = node("c", "node", "wrong");
    let with_agent_login = node("d", "fra-agent", "AGENT-SECRET");
    wait_until("the nodes agree", || {
        nodes.iter().all(|node| fleet_is_healthy(&node.json("status"), 2))
    });
    wait_until("a push goes through", || {
        nodes[0].json("push")["message"]
            .as_str()
            .is_some_and(|message| message.contains("on 2 of 2 nodes"))
    });

    agent.dir.write("ca.pem", authority.pem());
    let key = nodes[0].run("key");
    agent.start_with(format!(
        "[agent]\nservers = [{{ node = \"a\", key = \"{}\" }}]\n{}",
        key.trim(),
        section("fra-agent", "fra-agent", "AGENT-SECRET")
    ));
    nodes[0].wait_for_log("from=NATS");

    wrong_password.wait_for_log("uthorization");
    assert_contains!(with_agent_login.run("drain www.example.com 192.0.2.1"), "has not reached");
    with_agent_login.wait_for_log("ermissions");
    assert_eq!(nodes[0].answered_addresses(), ["192.0.2.1"]);
}
