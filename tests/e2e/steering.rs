//! How health checks and the `drain` command change the answers. The rules of eligibility themselves
//! are tested in `tests/in-memory`.

use std::time::Duration;

use hickory_proto::rr::RecordType::{A, AAAA};
use windrose_harness::{free_port, wait_until};

use crate::assert_contains;
use crate::rig::{
    Backend, TestServer, named_service, service, under_load, uring_is_blocked, web_check,
};

/// Returns the configuration of a service whose endpoints have an HTTP check on `port`.
fn checked_service(port: u16, keys: &str, endpoints: &[&str]) -> String {
    web_check(port, "") + &service(&format!("check = \"web\"\n{keys}"), endpoints)
}

#[test]
fn the_first_answer_is_the_backup_when_the_primary_is_down() {
    let port = free_port();
    let primary = Backend::start("127.0.0.2", port);
    let _backup = Backend::start("127.0.0.3", port);
    primary.set(|response| {
        response.status = 503;
        response.delay = Duration::from_secs(2);
    });

    let config = checked_service(port, "select = \"failover\"", &["127.0.0.2", "127.0.0.3"]);
    let mut server = TestServer::new("", &config);
    server.spawn(uring_is_blocked());
    wait_until("the first check has started", || primary.requests("/") > 0);
    assert_eq!(server.addresses(A, 0), ["127.0.0.3"]);

    primary.set(|response| {
        response.status = 200;
        response.delay = Duration::ZERO;
    });
    server.wait_for_answers(&["127.0.0.2"]);
}

#[test]
fn down_and_drained_endpoints_stay_out_through_reloads_and_restarts() {
    let port = free_port();
    let _up = ["127.0.0.2", "127.0.0.3", "127.0.0.4"].map(|ip| Backend::start(ip, port));
    let endpoints = ["127.0.0.2", "127.0.0.3", "127.0.0.4 site = \"fra\"", "127.0.0.5"];
    let mut server = TestServer::serve("", &checked_service(port, "", &endpoints));
    server.run("drain WWW.example.com. 127.0.0.3");
    server.run("drain --site FRA");

    let reload_twice = || {
        server.run("reload");
        server.edit("timeout = \"10s\"", "timeout = \"11s\"");
        server.run("reload");
    };
    assert_eq!(under_load(&server, reload_twice), ["127.0.0.2"]);

    server.restart();
    assert_eq!(server.answered_addresses(), ["127.0.0.2"]);

    assert_contains!(
        server.run("drain www.example.com 127.0.0.2"),
        "answers with ones that are down"
    );
    server.run("undrain www.example.com 127.0.0.2");
    server.run("undrain www.example.com 127.0.0.3");
    assert_contains!(
        server.run("undrain www.example.com 127.0.0.4"),
        "was not drained",
        "undrain --site fra"
    );
    assert_eq!(server.answered_addresses(), ["127.0.0.2", "127.0.0.3"]);

    server.run("undrain --site fra");
    assert_eq!(server.answered_addresses(), ["127.0.0.2", "127.0.0.3", "127.0.0.4"]);
}

#[test]
fn an_address_family_at_only_one_site_is_answered_until_that_site_is_drained() {
    let endpoints = ["192.0.2.1 site = \"fra\"", "2001:db8::2 site = \"iad\", tier = 1"];
    let server = TestServer::serve("", &service("select = \"hash\"", &endpoints));
    server.assert_shares(AAAA, 200, &[("2001:db8::2", 1.0)]);

    // NODATA sends clients to IPv4. It is cached only for the service's TTL.
    server.run("drain --site iad");
    assert_contains!(
        server.dig("www.example.com AAAA"),
        "NOERROR",
        "ANSWER: 0",
        "example.com. 30 IN SOA"
    );

    assert_contains!(server.run("drain --site fra"), "answers SERVFAIL");
    assert_contains!(server.dig("www.example.com A"), "SERVFAIL", "no endpoint is available");
}

#[test]
fn all_down_can_answer_servfail_or_a_fallback() {
    let port = free_port();
    let with_fallback =
        checked_service(port, "all_down = { fallback = [\"192.0.2.9\"] }", &["127.0.0.2"]);
    let with_servfail = named_service(
        "api.example.com",
        "check = \"web\"\nall_down = \"servfail\"",
        &["127.0.0.2"],
    );

    let server = TestServer::serve("", &(with_fallback + &with_servfail));
    assert_eq!(server.answered_addresses(), ["192.0.2.9"]);
    assert_contains!(server.dig("api.example.com"), "SERVFAIL");
    assert_contains!(server.dig("api.example.com AAAA"), "NOERROR", "ANSWER: 0");

    let _up = Backend::start("127.0.0.2", port);
    server.wait_for_answers(&["127.0.0.2"]);
    assert_eq!(server.dig("+short api.example.com"), "127.0.0.2");
}

#[test]
fn draining_both_address_families_leaves_the_cname_of_the_next_tier() {
    let endpoints = ["192.0.2.1", "2001:db8::1", "cdn.example.net tier = 1"];
    let server = TestServer::serve("", &service("", &endpoints));

    server.run("drain www.example.com 2001:db8::1");
    server.run("drain www.example.com 192.0.2.1");
    assert_eq!(server.dig("+short www.example.com AAAA"), "cdn.example.net.");
}
