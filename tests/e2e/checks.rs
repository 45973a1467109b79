//! Health checks against real back ends.

use std::time::{Duration, Instant};

use windrose_harness::{free_port, wait_until};

use crate::assert_holds;
use crate::rig::{Backend, Lab, Nginx, named_service, service, web_check};

#[test]
fn https_connects_by_address_with_the_configured_name_and_authority() {
    let port = free_port();
    let (_nginx, authority) = Nginx::https("127.0.0.2", port, "app.example.com");
    let check =
        web_check(port, "host = \"app.example.com\"\nca_file = \"ca.pem\"\nexpect = \"ok\"");
    let mut lab = Lab::new(
        "",
        &(check.replace("http", "https") + &service("check = \"web\"", &["127.0.0.2"])),
    );
    lab.folder.write("ca.pem", "not a certificate");
    assert_holds!(lab.fail("check"), "windrose.toml:8: error", "holds no PEM certificate");
    lab.folder.write("ca.pem", &authority);
    lab.start();
    assert_eq!(lab.service_status()["endpoints"][0]["up"], true);

    lab.edit(
        "host = \"app.example.com\"",
        "sni = \"app.example.com\"\nhost = \"other.example.com\"",
    );
    lab.run("reload");
    lab.wait_for_error("the status is 404");
    lab.edit("sni = \"app.example.com\"\n", "");
    lab.run("reload");
    lab.wait_for_error("TLS");

    lab.edit("other.example.com", "app.example.com");
    lab.folder.write("ca.pem", Nginx::https("127.0.0.3", port, "app.example.com").1);
    lab.run("reload");
    lab.wait_for_error("invalid peer certificate");
}

#[test]
fn tcp_follows_whether_the_port_is_open_over_ipv6_too() {
    let port = free_port();
    let check = web_check(port, "").replace("http", "tcp");
    let lab = Lab::serve("", &(check + &service("check = \"web\"", &["::1"])));
    lab.wait_for_error("Connection refused");
    let _backend = Backend::start("::1", port);
    lab.wait_until_up();
    lab.wait_for_log("::1 is up by check web");
}

#[test]
fn http_holds_the_reply_to_its_status_text_and_time() {
    let port = free_port();
    let backend = Backend::start("127.0.0.2", port);
    let check = web_check(port, "status = [200, 302]\nexpect = \"ok\"");
    let lab = Lab::serve("", &(check + &service("check = \"web\"", &["127.0.0.2"])));
    backend.set(|it| it.status = 201);
    lab.wait_for_error("the status is 201");
    backend.set(|it| (it.status, it.body) = (302, "all ok here"));
    lab.wait_until_up();
    backend.set(|it| (it.body, it.endless) = ("failing", true));
    lab.wait_for_error("the body does not contain \"ok\"");
    backend.set(|it| (it.body, it.endless, it.delay) = ("ok", false, Duration::from_secs(2)));
    lab.edit("timeout = \"10s\"", "timeout = \"100ms\"");
    lab.run("reload");
    lab.wait_for_error("no answer within 100ms");
}

#[test]
fn a_service_with_two_checks_needs_both() {
    let (web, other) = (free_port(), free_port());
    let _up = [("127.0.0.2", web), ("127.0.0.3", web), ("127.0.0.3", other)]
        .map(|(ip, port)| Backend::start(ip, port));
    let checks = web_check(web, "") + &web_check(other, "").replace("check.web", "check.other");
    let lab = Lab::serve(
        "",
        &(checks + &service("check = [\"web\", \"other\"]", &["127.0.0.2", "127.0.0.3"])),
    );
    assert_eq!(lab.answered(), ["127.0.0.3"]);
}

#[test]
fn an_edited_or_deleted_check_stops_probing() {
    let port = free_port();
    let (backend, clock) = (Backend::start("127.0.0.2", port), Backend::start("127.0.0.3", port));
    let ticking = web_check(port, "").replace("check.web", "check.clock")
        + &named_service("clock.example.com", "check = \"clock\"", &["127.0.0.3"]);
    let check = web_check(port, "path = \"/old\"");
    let lab = Lab::serve("", &(check + &service("check = \"web\"", &["127.0.0.2"]) + &ticking));
    let pass_intervals = |count| {
        let start = clock.requests("/");
        wait_until("intervals pass", || clock.requests("/") > start + count);
    };
    let stays_quiet = |path| {
        lab.run("reload");
        pass_intervals(1);
        let requests = backend.requests(path);
        pass_intervals(5);
        assert!(requests > 0 && backend.requests(path) == requests, "{path} is still probed");
    };
    lab.edit("/old", "/new");
    stays_quiet("/old");
    lab.edit(&web_check(port, "path = \"/new\""), "");
    lab.edit("check = \"web\"", "");
    stays_quiet("/new");
}

#[test]
fn fifty_services_share_one_probe() {
    let port = free_port();
    let backend = Backend::start("127.0.0.2", port);
    let sharing = |number| {
        named_service(&format!("s{number}.example.com"), "check = \"web\"", &["127.0.0.2"])
    };
    let _lab = Lab::serve(
        "",
        &(web_check(port, "jitter = 0") + &(0..50).map(sharing).collect::<String>()),
    );
    let (started, before) = (Instant::now(), backend.requests("/"));
    wait_until("ten more probes", || backend.requests("/") >= before + 10);
    let (probes, intervals) = (backend.requests("/") - before, started.elapsed().as_millis() / 100);
    assert!(probes as u128 <= intervals + 3, "{probes} probes in {intervals} intervals");
}

#[test]
fn an_edited_check_still_needs_its_rise() {
    let port = free_port();
    let lab = Lab::serve(
        "",
        &(web_check(port, "rise = 1000") + &service("check = \"web\"", &["127.0.0.2"])),
    );
    let backend = Backend::start("127.0.0.2", port);
    lab.edit("rise = 1000", "rise = 1000\npath = \"/new\"");
    lab.run("reload");
    wait_until("the edited check has passed twice", || backend.requests("/new") > 2);
    let endpoint = &lab.service_status()["endpoints"][0];
    assert!(endpoint["up"] == false && endpoint["changing"] == true, "{endpoint}");
}
