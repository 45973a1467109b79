//! Metrics, as a real Prometheus reads them.

use std::process::Command;

use hickory_proto::rr::RecordType::A;
use serde_json::Value;
use windrose_harness::{free_port, wait_until};

use crate::assert_contains;
use crate::rig::{
    Agent, Backend, Fleet, Prometheus, ROOT, TestServer, WWW, named_service, run_command, service,
    web_check,
};

#[test]
fn prometheus_scrapes_the_counts_of_all_workers() {
    let port = free_port();
    let _up = Backend::start("127.0.0.2", port);
    // Enough services that the page is rendered in several parts.
    let many: String = (0..600)
        .map(|number| named_service(&format!("s{number}.example.com"), "", &["192.0.2.1"]))
        .collect();
    let server = TestServer::serve(
        "",
        &(web_check(port, "") + &service("check = \"web\"", &["127.0.0.2", "127.0.0.3"]) + &many),
    );

    for group in 0..200 {
        server.query(WWW, A, group);
    }
    server.dig("+tcp nowhere.example.com");

    // Counts carry over when the endpoints change.
    server.edit(
        "{ address = \"127.0.0.2\" }",
        "{ address = \"127.0.0.4\" }, { address = \"127.0.0.2\" }",
    );
    server.run("reload");

    let page =
        std::fs::File::open(server.dir.write("page", server.curl("/metrics", &[]).1)).unwrap();
    let lint = Command::new("promtool").args(["check", "metrics"]).stdin(page).output().unwrap();
    assert!(lint.status.success(), "{lint:?}");

    let prometheus = Prometheus::scraping(&[&server]);
    let expected = [
        ("windrose_queries_total", 201),
        ("windrose_tcp_queries_total", 1),
        ("windrose_responses_total{rcode='NXDOMAIN'}", 1),
        ("windrose_outcomes_total{outcome='steered'}", 200),
        ("windrose_answers_total{service='www.example.com',endpoint='127.0.0.2'}", 200),
        ("windrose_endpoint_up{service='www.example.com',endpoint='127.0.0.3'}", 0),
        ("sum(windrose_endpoint_up)", 601),
        ("windrose_policy_faults_total", 0),
        ("windrose_reloads_total{result='success'}", 1),
    ];
    for (expression, value) in expected {
        assert_eq!(prometheus.query(expression), [f64::from(value)], "{expression}");
    }
}

#[test]
fn a_reload_leaves_out_the_endpoints_but_not_what_is_down() {
    let port = free_port();
    let _up = Backend::start("127.0.0.2", port);
    let services = service("check = \"web\"", &["127.0.0.2", "127.0.0.3", "127.0.0.4"])
        + &named_service("dead.example.com", "check = \"web\"", &["127.0.0.3"]);
    let server = TestServer::serve("", &(web_check(port, "") + &services));
    server.run("drain www.example.com 127.0.0.4");
    assert_contains!(server.curl("/metrics", &[]).1, "endpoint=");

    server.edit_and_reload("threads = 2", "threads = 2\nendpoint_metrics = false");
    let response = server.curl("/metrics", &["--compressed", "--include"]).1;
    assert!(!response.contains("endpoint=") && !response.contains("down{service=\"www"));
    assert_contains!(
        response,
        "content-encoding: gzip",
        "windrose_service_down{service=\"dead.example.com\"} 1\n",
        "windrose_services{state=\"down\"} 1\n",
        "windrose_endpoints{state=\"up\"} 1\n",
        "windrose_endpoints{state=\"down\"} 2\n",
        "windrose_endpoints{state=\"drained\"} 1\n"
    );
}

#[test]
fn the_alert_rules_pass_their_tests() {
    for arguments in ["check rules alerts.yml", "test rules alerts.test.yml"] {
        run_command(
            Command::new("promtool")
                .args(arguments.split(' '))
                .current_dir(format!("{ROOT}/monitoring")),
            true,
        );
    }
}

/// A misspelt metric name would match nothing, so each must have a series.
#[test]
fn every_grafana_query_and_every_alert_metric_has_data() {
    let port = free_port();
    let mut agent = Agent::new();
    let _up = Backend::start("127.0.0.2", port);
    let agent_listener = ([127, 0, 0, 1], free_port()).into();
    let site = format!("agents = \"{agent_listener}\"\n{}", agent.site("fra", "probes = false"));
    let fleet = Fleet::<1>::serve(
        &(site
            + "[[zone]]\nname = \"example.net\"\nprimaries = \"127.0.0.1:1\"\n"
            + &web_check(port, "")
            + &service("check = \"web\"", &["127.0.0.2"])
            + &named_service("dead.example.com", "check = \"web\"", &["127.0.0.3"])),
    );
    let server = &fleet.nodes[0];
    agent.start(server, agent_listener);
    server.answered_addresses();
    let page =
        std::fs::File::open(server.dir.write("page", server.curl("/metrics", &[]).1)).unwrap();
    run_command(Command::new("promtool").args(["check", "metrics"]).stdin(page), true);

    let prometheus = Prometheus::scraping(&[server]);

    let read = |name| std::fs::read_to_string(format!("{ROOT}/monitoring/{name}")).unwrap();
    let dashboard: Value = serde_json::from_str(&read("grafana.json")).unwrap();
    let list = |value: &Value| value.as_array().unwrap().clone();
    let targets = list(&dashboard["panels"]).into_iter().flat_map(|panel| list(&panel["targets"]));
    let mut queries: Vec<String> =
        targets.map(|target| target["expr"].as_str().unwrap().into()).collect();
    for variable in
        list(&dashboard["templating"]["list"]).iter().filter(|variable| variable["type"] == "query")
    {
        let query = variable["query"].as_str().unwrap();
        let arguments = query.strip_prefix("label_values(").unwrap();
        // The label keeps the closing parenthesis.
        let (selector, label) = arguments.rsplit_once(", ").unwrap();
        queries.push(format!("count by ({label} ({selector}) unless on ({label} vector(1)"));
    }
    assert!(queries.len() > 15);

    let rules = read("alerts.yml");
    let words =
        rules.split(|character: char| !character.is_ascii_alphanumeric() && character != '_');
    queries.extend(words.filter(|word| word.starts_with("windrose_")).map(String::from));

    for query in queries {
        let query = query
            .replace("$__rate_interval", "1m")
            .replace("$instance", ".+")
            .replace("$service", ".+");
        wait_until(&format!("{query} has data"), || !prometheus.query(&query).is_empty());
    }
}
