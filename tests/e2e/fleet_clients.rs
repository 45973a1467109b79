//! Nodes share what they learn about clients, even if their clocks differ.

use std::net::SocketAddr;

use hickory_proto::rr::RecordType;
use windrose_harness::{free_port, wait_until};

use crate::rig::{Agent, Fleet, Nginx, TestServer, addresses, browse, service, web_check};

/// Returns a node's answer for each of the first `groups` client groups.
fn answers(node: &TestServer, groups: u32) -> Vec<Vec<String>> {
    node.query_groups(RecordType::A, groups).map(|reply| addresses(&reply)).collect()
}

#[test]
fn a_group_keeps_one_endpoint_on_all_nodes_and_a_move_wins_after_a_partition() {
    let mut fleet = Fleet::<2>::new(&service(
        "persist = { idle = \"10m\", max = \"1h\" }",
        &["192.0.2.1", "192.0.2.2", "192.0.2.3"],
    ));
    fleet.nodes[1].clock_offset = Some("+3h");
    fleet.start();
    let [a, b] = &fleet.nodes;

    a.run("policy load www.example.com failover");
    assert_eq!(answers(a, 50), [["192.0.2.1"]; 50]);
    a.run("policy rollback www.example.com");
    wait_until("b has the affinity entries", || b.metric("windrose_persist_entries") >= 50.0);
    assert_eq!(answers(b, 50), [["192.0.2.1"]; 50]);

    fleet.nats.kill();
    // Neither node can have received the other's picks for the new groups.
    let before = answers(a, 200);
    assert!(answers(b, 200) == before && before.iter().any(|answer| answer[0] == "192.0.2.3"));

    b.run("drain www.example.com 192.0.2.1");
    let moved = answers(b, 200);
    b.run("undrain www.example.com 192.0.2.1");
    assert!(moved != before && answers(a, 200) == before);

    fleet.nats.start();
    wait_until("a follows the moves", || answers(a, 200) == moved);
    assert_eq!(answers(b, 200), moved);
}

#[test]
fn each_node_probes_from_its_site_for_the_others() {
    let rest = "site = \"NODE\"\n[site.a]\n[site.b]\n\
                [latency]\nactive = true\nmethods = \"udp\"\nmax_age = \"2h\"\n\
                [[client]]\nnetwork = \"127.1.0.0/16\"\nprobe = \"always\"\n";
    let mut fleet = Fleet::<2>::new(
        &(rest.to_owned()
            + &service(
                "select = \"fastest\"",
                &["192.0.2.1 site = \"a\"", "192.0.2.2 site = \"b\""],
            )),
    );
    fleet.nodes[1].clock_offset = Some("-3h");
    fleet.start();

    let is_measured = |node: &TestServer| {
        !node.run("explain www.example.com --resolver 127.1.0.1").contains("unknown")
    };
    assert!(!is_measured(&fleet.nodes[1]));

    fleet.nodes[0].dig("-b 127.1.0.1 www.example.com");
    wait_until("both have both RTTs", || fleet.nodes.iter().all(is_measured));
    for node in &fleet.nodes {
        assert_eq!(node.metric("windrose_latency_samples_total{method=\"udp\"}"), 1.0);
    }
}

#[test]
fn one_node_assigns_colours_and_all_nodes_learn_demand_and_clusters() {
    let agent_listener = SocketAddr::from(([127, 0, 0, 1], free_port()));
    let port = free_port();
    let mut agent = Agent::new();
    let web = Nginx::logging(&["127.0.0.2", "127.0.0.101"], port);
    agent.follow_log(&web, "json.log", "");

    let colouring = "[colouring]\nttl = 1\nabandon = 4\ncolour = 5\nquarantine = 3\n";
    let service = service(
        "check = \"web\"\nselect = \"balanced\"\nttl = 1",
        &["127.0.0.2 site = \"fra\", spare = \"127.0.0.101\""],
    );
    let mut fleet = Fleet::<2>::new(&format!(
        "{colouring}{}{}{service}",
        agent.site("fra", ""),
        web_check(port, "")
    ));
    // The first node is the leader, but the second gets the queries and the access log.
    fleet.nodes[1].edit("threads", &format!("agents = \"{agent_listener}\"\nthreads"));
    agent.start(&fleet.nodes[1], agent_listener);
    fleet.start();

    wait_until("both know the client's resolver", || {
        browse("127.20.1.5", &fleet.nodes[1].dig("-b 127.20.0.53 +short www.example.com"), port, 3);
        std::thread::sleep(std::time::Duration::from_millis(200));
        fleet
            .nodes
            .iter()
            .all(|node| node.run("clusters export").contains("127.20.1.0/28,127.20.0.0/24"))
    });
    assert_eq!(fleet.nodes[0].metric("windrose_queries_total"), 0.0);
    assert_eq!(fleet.nodes[0].metric("windrose_demand_groups"), 1.0);
}
