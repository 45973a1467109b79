//! Health checks against real backends.

use std::time::{Duration, Instant};

use windrose_harness::{free_port, wait_until};

use crate::assert_contains;
use crate::rig::{Backend, Nginx, TestServer, named_service, service, web_check};

#[test]
fn an_https_check_connects_by_address_with_the_configured_name_and_ca() {
    let port = free_port();
    let (_nginx, authority) = Nginx::https("127.0.0.2", port, "app.example.com");
    let check =
        web_check(port, "host = \"app.example.com\"\nca_file = \"ca.pem\"\nexpect = \"ok\"");
    let mut server = TestServer::new(
        "",
        &(check.replace("http", "https") + &service("check = \"web\"", &["127.0.0.2"])),
    );

    server.dir.write("ca.pem", "not a certificate");
    assert_contains!(
        server.run_failing("check"),
        "windrose.toml:8: error",
        "contains no PEM certificate"
    );

    server.dir.write("ca.pem", &authority);
    server.start();
    assert_eq!(server.service_status()["endpoints"][0]["up"], true);

    server.edit(
        "host = \"app.example.com\"",
        "sni = \"app.example.com\"\nhost = \"other.example.com\"",
    );
    server.run("reload");
    server.wait_for_check_error("the status is 404");

    server.edit("sni = \"app.example.com\"\n", "");
    server.run("reload");
    server.wait_for_check_error("TLS");

    server.edit("other.example.com", "app.example.com");
    server.dir.write("ca.pem", Nginx::https("127.0.0.3", port, "app.example.com").1);
    server.run("reload");
    server.wait_for_check_error("TLS: the certificate does not verify");
}

#[test]
fn a_tcp_check_follows_the_state_of_an_ipv6_port() {
    let port = free_port();
    let check = web_check(port, "").replace("http", "tcp");
    let server = TestServer::serve("", &(check + &service("check = \"web\"", &["::1"])));
    server.wait_for_check_error("Connection refused");

    let _backend = Backend::start("::1", port);
    server.wait_until_up();
    server.wait_for_log("::1 is up endpoint=::1 check=web");
}

#[test]
fn an_http_check_verifies_status_body_and_timeout() {
    let port = free_port();
    let backend = Backend::start("127.0.0.2", port);
    let check = web_check(port, "status = [200, 302]\nexpect = \"ok\"");
    let server = TestServer::serve("", &(check + &service("check = \"web\"", &["127.0.0.2"])));

    backend.set(|behaviour| behaviour.status = 201);
    server.wait_for_check_error("the status is 201");

    backend.set(|behaviour| {
        behaviour.status = 302;
        behaviour.body = "all ok here";
    });
    server.wait_until_up();

    backend.set(|behaviour| {
        behaviour.body = "failing";
        behaviour.endless = true;
    });
    server.wait_for_check_error("the body does not contain \"ok\"");

    backend.set(|behaviour| {
        behaviour.body = "ok";
        behaviour.endless = false;
        behaviour.delay = Duration::from_secs(2);
    });
    server.edit("timeout = \"10s\"", "timeout = \"100ms\"");
    server.run("reload");
    server.wait_for_check_error("no answer within 100ms");
}

#[test]
fn a_service_with_two_checks_needs_both() {
    let web = free_port();
    let other = free_port();
    let _up = [("127.0.0.2", web), ("127.0.0.3", web), ("127.0.0.3", other)]
        .map(|(ip, port)| Backend::start(ip, port));
    let checks = web_check(web, "") + &web_check(other, "").replace("check.web", "check.other");
    let server = TestServer::serve(
        "",
        &(checks + &service("check = [\"web\", \"other\"]", &["127.0.0.2", "127.0.0.3"])),
    );

    assert_eq!(server.answered_addresses(), ["127.0.0.3"]);
}

#[test]
fn an_edited_or_deleted_check_stops_probing() {
    let port = free_port();
    let backend = Backend::start("127.0.0.2", port);
    let clock = Backend::start("127.0.0.3", port);
    // The requests of a second check measure the passing of intervals.
    let clock_config = web_check(port, "").replace("check.web", "check.clock")
        + &named_service("clock.example.com", "check = \"clock\"", &["127.0.0.3"]);
    let check = web_check(port, "path = \"/old\"");
    let server = TestServer::serve(
        "",
        &(check + &service("check = \"web\"", &["127.0.0.2"]) + &clock_config),
    );

    let wait_intervals = |count| {
        let start = clock.requests("/");
        wait_until("intervals pass", || clock.requests("/") > start + count);
    };
    let assert_probing_stops = |path| {
        server.run("reload");
        wait_intervals(1);
        let requests = backend.requests(path);
        wait_intervals(5);
        assert!(requests > 0 && backend.requests(path) == requests, "{path} is still probed");
    };

    server.edit("/old", "/new");
    assert_probing_stops("/old");

    server.edit(&web_check(port, "path = \"/new\""), "");
    server.edit("check = \"web\"", "");
    assert_probing_stops("/new");
}

#[test]
fn fifty_services_share_one_probe() {
    let port = free_port();
    let backend = Backend::start("127.0.0.2", port);
    let numbered_service = |number| {
        named_service(&format!("s{number}.example.com"), "check = \"web\"", &["127.0.0.2"])
    };
    let _lab = TestServer::serve(
        "",
        &(web_check(port, "jitter = 0") + &(0..50).map(numbered_service).collect::<String>()),
    );

    let started = Instant::now();
    let before = backend.requests("/");
    wait_until("ten more probes", || backend.requests("/") >= before + 10);
    let probes = backend.requests("/") - before;
    let intervals = started.elapsed().as_millis() / 100;
    assert!(probes as u128 <= intervals + 3, "{probes} probes in {intervals} intervals");
}

#[test]
fn an_edited_check_keeps_its_state_until_rise_is_reached() {
    let port = free_port();
    let server = TestServer::serve(
        "",
        &(web_check(port, "rise = 1000") + &service("check = \"web\"", &["127.0.0.2"])),
    );
    let backend = Backend::start("127.0.0.2", port);

    server.edit("rise = 1000", "rise = 1000\npath = \"/new\"");
    server.run("reload");
    wait_until("the edited check has passed twice", || backend.requests("/new") > 2);

    let endpoint = &server.service_status()["endpoints"][0];
    assert!(endpoint["up"] == false && endpoint["changing"] == true, "{endpoint}");
}
