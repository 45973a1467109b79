//! Nodes share what they learn about clients, whatever their clocks say.

use std::net::SocketAddr;

use hickory_proto::rr::RecordType;
use windrose_harness::{free_port, wait_until};

use crate::rig::{Agent, Fleet, Lab, Nginx, addresses, browse, service, web_check};

fn choices(node: &Lab, groups: u32) -> Vec<Vec<String>> {
    node.survey(RecordType::A, groups).map(|it| addresses(&it)).collect()
}

#[test]
fn a_group_keeps_one_endpoint_on_all_nodes_and_a_move_wins_after_a_partition() {
    let mut fleet = Fleet::<2>::new(&service(
        "persist = { idle = \"10m\", max = \"1h\" }",
        &["192.0.2.1", "192.0.2.2", "192.0.2.3"],
    ));
    fleet.nodes[1].skew = Some("+3h");
    fleet.start();
    let [a, b] = &fleet.nodes;
    a.run("policy load www.example.com failover");
    assert_eq!(choices(a, 50), [["192.0.2.1"]; 50]);
    a.run("policy rollback www.example.com");
    wait_until("b has the ties", || b.metric("windrose_persist_entries") >= 50.0);
    assert_eq!(choices(b, 50), [["192.0.2.1"]; 50]);

    fleet.nats.kill();
    // Neither can have heard of the other's picks for the new groups.
    let before = choices(a, 200);
    assert!(choices(b, 200) == before && before.iter().any(|it| it[0] == "192.0.2.3"));
    b.run("drain www.example.com 192.0.2.1");
    let moved = choices(b, 200);
    b.run("undrain www.example.com 192.0.2.1");
    assert!(moved != before && choices(a, 200) == before);
    fleet.nats.start();
    wait_until("a follows the moves", || choices(a, 200) == moved);
    assert_eq!(choices(b, 200), moved);
}

#[test]
fn each_node_probes_from_its_site_for_the_others() {
    let rest = "site = \"NODE\"\n[site.a]\n[site.b]\n[latency]\nactive = true\nmethods = \"udp\"\nmax_age = \"2h\"\n[[client]]\nnetwork = \"127.1.0.0/16\"\nprobe = \"always\"\n";
    let mut fleet = Fleet::<2>::new(
        &(rest.to_owned()
            + &service(
                "select = \"fastest\"",
                &["192.0.2.1 site = \"a\"", "192.0.2.2 site = \"b\""],
            )),
    );
    fleet.nodes[1].skew = Some("-3h");
    fleet.start();
    let is_measured =
        |node: &Lab| !node.run("explain www.example.com --resolver 127.1.0.1").contains("unknown");
    assert!(!is_measured(&fleet.nodes[1]));
    fleet.nodes[0].dig("-b 127.1.0.1 www.example.com");
    wait_until("both have both figures", || fleet.nodes.iter().all(is_measured));
    assert_eq!(
        fleet
            .nodes
            .each_ref()
            .map(|it| it.metric("windrose_latency_samples_total{method=\"udp\"}")),
        [1.0; 2]
    );
}

#[test]
fn one_node_leases_for_all_and_all_learn_of_demand_and_clusters() {
    let (hub, port, mut agent) =
        (SocketAddr::from(([127, 0, 0, 1], free_port())), free_port(), Agent::new());
    let web = Nginx::logging(&["127.0.0.2", "127.0.0.101"], port);
    agent.follow(&web, "json.log", "");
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
    // The first node leads, but it is the second that is asked, and that hears of the log.
    fleet.nodes[1].edit("threads", &format!("agents = \"{hub}\"\nthreads"));
    agent.start(&fleet.nodes[1], hub);
    fleet.start();
    wait_until("both know the client's resolver", || {
        browse("127.20.1.5", &fleet.nodes[1].dig("-b 127.20.0.53 +short www.example.com"), port, 3);
        std::thread::sleep(std::time::Duration::from_millis(200));
        fleet
            .nodes
            .iter()
            .all(|it| it.run("clusters export").contains("127.20.1.0/28,127.20.0.0/24"))
    });
    assert_eq!(fleet.nodes[0].metric("windrose_queries_total"), 0.0);
    assert_eq!(fleet.nodes[0].metric("windrose_demand_groups"), 1.0);
}
