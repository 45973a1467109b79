//! The bundled policies that read health checks, and the commands that take a bundled policy's name.
//! The other policies are tested in `tests/in-memory` and `windrose-sim`.

use std::time::Duration;

use hickory_proto::rr::RecordType::A;
use windrose_harness::{free_port, wait_until};

use crate::rig::{Backend, ROOT, TestServer, WWW, service, web_check};

const ENDPOINTS: [&str; 2] = ["127.0.0.2", "127.0.0.3"];

#[test]
fn least_load_follows_the_response_time() {
    let port = free_port();
    let [first, second] = ENDPOINTS.map(|address| Backend::start(address, port));
    first.set(|response| response.delay = Duration::from_millis(400));

    let keys = "check = \"web\"\nselect = \"least-load\"";
    let server = TestServer::serve("", &(web_check(port, "") + &service(keys, &ENDPOINTS)));
    server.wait_for_answers(&["127.0.0.3"]);
    assert!(server.service_status()["endpoints"][0]["load"].as_f64().unwrap() >= 400.0);

    first.set(|response| response.delay = Duration::ZERO);
    second.set(|response| response.delay = Duration::from_millis(400));
    server.wait_for_answers(&["127.0.0.2"]);

    server.run("policy load www.example.com least-load --param tolerance=1e9");
    assert_eq!(server.answered_addresses(), ENDPOINTS);
    assert_eq!(server.service_status()["fallback_answers"], 0);
}

#[test]
fn health_ttl_is_short_while_an_endpoint_is_failing_or_down() {
    let port = free_port();
    let [_steady, flaky] = ENDPOINTS.map(|address| Backend::start(address, port));
    let keys = "check = \"web\"\nttl = { policy = \"health-ttl\", min = 7, max = \"2m\" }";
    let server =
        TestServer::serve("", &(web_check(port, "fall = 1000") + &service(keys, &ENDPOINTS)));
    let ttl = || server.query(WWW, A, 0).answers[0].ttl;
    assert_eq!(ttl(), 120);

    // The endpoint fails its checks, but is not yet down.
    flaky.set(|response| response.status = 500);
    wait_until("the TTL is short", || ttl() == 7);
    assert_eq!(server.answered_addresses(), ENDPOINTS);

    server.edit_and_reload("fall = 1000", "fall = 1");
    server.wait_for_answers(&["127.0.0.2"]);
    assert_eq!(ttl(), 7);

    flaky.set(|response| response.status = 200);
    wait_until("the TTL is long again", || ttl() == 120);
}

#[test]
fn a_reload_or_a_policy_load_changes_how_a_service_is_steered() {
    let endpoints = ["192.0.2.1 weight = 0", "192.0.2.2", "192.0.2.3"];
    let server = TestServer::serve("", &service("answers = 1", &endpoints));
    assert_eq!(server.answered_addresses(), ["192.0.2.2", "192.0.2.3"]);

    server.edit("weight = 0", "weight = 1");
    server.edit_and_reload("answers = 1", "answers = 2");
    server.run("policy load www.example.com failover");
    assert_eq!(server.addresses(A, 0), ["192.0.2.1", "192.0.2.2"]);
}

#[test]
fn policy_test_takes_a_bundled_policy_by_name() {
    let server = TestServer::new("", "");
    server.dir.copy_dir("scenarios", format!("{ROOT}/policies/nearest/scenarios"));

    server.run("policy test nearest scenarios/basic.toml");
}
