//! Which endpoints may be answered: health, weights, tiers, families, drains and `all_down`.

use hickory_proto::rr::RecordType::{A, AAAA};
use windrose_harness::free_port;

use crate::assert_holds;
use crate::rig::{Backend, Lab, named_service, service, under_load, uring_is_blocked, web_check};

fn checked(port: u16, keys: &str, endpoints: &[&str]) -> String {
    web_check(port, "") + &service(&format!("check = \"web\"\n{keys}"), endpoints)
}

#[test]
fn the_very_first_answer_is_the_backup_when_the_primary_is_down() {
    let port = free_port();
    let (primary, _backup) = (Backend::start("127.0.0.2", port), Backend::start("127.0.0.3", port));
    primary.set(|it| (it.status, it.delay) = (503, std::time::Duration::from_secs(2)));
    let mut lab =
        Lab::new("", &checked(port, "select = \"failover\"", &["127.0.0.2", "127.0.0.3"]));
    lab.spawn(uring_is_blocked());
    windrose_harness::wait_until("the first check is under way", || primary.requests("/") > 0);
    assert_eq!(lab.addresses(A, 0), ["127.0.0.3"]);

    primary.set(|it| (it.status, it.delay) = (200, std::time::Duration::ZERO));
    lab.wait_for_answers(&["127.0.0.2"]);
}

#[test]
fn down_and_drained_endpoints_stay_out_through_reloads_and_restarts() {
    let port = free_port();
    let _up = ["127.0.0.2", "127.0.0.3", "127.0.0.4"].map(|ip| Backend::start(ip, port));
    let endpoints = ["127.0.0.2", "127.0.0.3", "127.0.0.4 site = \"fra\"", "127.0.0.5"];
    let mut lab = Lab::serve("", &checked(port, "", &endpoints));
    lab.run("drain WWW.example.com. 127.0.0.3");
    lab.run("drain --site FRA");
    let reloads = || {
        lab.run("reload");
        lab.edit("timeout = \"10s\"", "timeout = \"11s\"");
        lab.run("reload");
    };
    assert_eq!(under_load(&lab, reloads), ["127.0.0.2"]);
    lab.restart();
    assert_eq!(lab.answered(), ["127.0.0.2"]);

    assert_holds!(lab.run("drain www.example.com 127.0.0.2"), "answers with ones that are down");
    lab.run("undrain www.example.com 127.0.0.2");
    lab.run("undrain www.example.com 127.0.0.3");
    assert_holds!(
        lab.run("undrain www.example.com 127.0.0.4"),
        "was not drained",
        "undrain --site fra"
    );
    assert_eq!(lab.answered(), ["127.0.0.2", "127.0.0.3"]);
    lab.run("undrain --site fra");
    assert_eq!(lab.answered(), ["127.0.0.2", "127.0.0.3", "127.0.0.4"]);
}

#[test]
fn with_seven_of_twelve_down_only_the_five_are_answered() {
    let (port, all) =
        (free_port(), (11..23).map(|host| format!("127.0.0.{host}")).collect::<Vec<_>>());
    let all: Vec<_> = all.iter().map(String::as_str).collect();
    let _up: Vec<_> = all[..5].iter().map(|ip| Backend::start(ip, port)).collect();
    let lab = Lab::serve("", &checked(port, "answers = 12", &all));
    let everyone: Vec<_> = all[..5].iter().map(|&ip| (ip, 1.0)).collect();
    lab.assert_spread(A, 200, &everyone);
}

#[test]
fn weight_decides_which_records_are_sent_and_zero_is_a_last_resort() {
    let lab = Lab::serve(
        "",
        &service("answers = 2", &["192.0.2.1 weight = 0", "192.0.2.2 weight = 100"]),
    );
    assert_eq!(lab.answered(), ["192.0.2.2"]);
    lab.run("drain www.example.com 192.0.2.2");
    assert_eq!(lab.answered(), ["192.0.2.1"]);
}

#[test]
fn each_family_is_weighted_by_itself() {
    let endpoints = ["192.0.2.1", "192.0.2.2", "2001:db8::1 weight = 3", "2001:db8::2"];
    let lab = Lab::serve("", &service("", &endpoints));
    lab.assert_spread(A, 3000, &[("192.0.2.1", 0.5), ("192.0.2.2", 0.5)]);
    lab.assert_spread(AAAA, 3000, &[("2001:db8::1", 0.75), ("2001:db8::2", 0.25)]);
}

#[test]
fn equal_weights_spread_evenly_even_when_all_are_zero() {
    let lab = Lab::serve(
        "",
        &service("", &["192.0.2.1 weight = 1", "192.0.2.2 weight = 1", "192.0.2.3 weight = 1"]),
    );
    let thirds = ["192.0.2.1", "192.0.2.2", "192.0.2.3"].map(|ip| (ip, 1.0 / 3.0));
    lab.assert_spread(A, 100_000, &thirds);
    lab.edit("weight = 1", "weight = 0");
    lab.run("reload");
    lab.assert_spread(A, 5000, &thirds);
}

#[test]
fn a_family_at_one_site_only_is_answered_to_everyone() {
    let endpoints = ["192.0.2.1 site = \"fra\"", "2001:db8::2 site = \"iad\", tier = 1"];
    let lab = Lab::serve("", &service("select = \"hash\"", &endpoints));
    lab.assert_spread(AAAA, 200, &[("2001:db8::2", 1.0)]);

    // With that site drained, clients are sent to IPv4, and only for as long as the TTL.
    lab.run("drain --site iad");
    assert_holds!(
        lab.dig("www.example.com AAAA"),
        "NOERROR",
        "ANSWER: 0",
        "example.com. 30 IN SOA"
    );
    assert_holds!(lab.run("drain --site fra"), "answers SERVFAIL");
    assert_holds!(lab.dig("www.example.com A"), "SERVFAIL", "no endpoint is available");
}

#[test]
fn a_tier_is_hidden_until_all_below_it_are_down() {
    let port = free_port();
    let backends = ["127.0.0.2", "127.0.0.3", "127.0.0.4"].map(|ip| Backend::start(ip, port));
    let lab = Lab::serve(
        "",
        &checked(port, "answers = 3", &["127.0.0.2", "127.0.0.3", "127.0.0.4 tier = 1"]),
    );
    assert_eq!(lab.answered(), ["127.0.0.2", "127.0.0.3"]);
    // With everything down, all count as up, and the tiers apply again.
    let steps: [&[_]; 3] = [&["127.0.0.3"], &["127.0.0.4"], &["127.0.0.2", "127.0.0.3"]];
    for (backend, expected) in backends.iter().zip(steps) {
        backend.set(|it| it.status = 500);
        lab.wait_for_answers(expected);
    }
    lab.run("drain www.example.com 127.0.0.2");
    assert_eq!(lab.answered(), ["127.0.0.3"]);
}

#[test]
fn all_down_can_fail_or_fall_back() {
    let port = free_port();
    let failing = named_service(
        "api.example.com",
        "check = \"web\"\nall_down = \"servfail\"",
        &["127.0.0.2"],
    );
    let lab = Lab::serve(
        "",
        &(checked(port, "all_down = { fallback = [\"192.0.2.9\"] }", &["127.0.0.2"]) + &failing),
    );
    assert_eq!(lab.answered(), ["192.0.2.9"]);
    assert_holds!(lab.dig("api.example.com"), "SERVFAIL");
    assert_holds!(lab.dig("api.example.com AAAA"), "NOERROR", "ANSWER: 0");

    let _up = Backend::start("127.0.0.2", port);
    lab.wait_for_answers(&["127.0.0.2"]);
    assert_eq!(lab.dig("+short api.example.com"), "127.0.0.2");
}

#[test]
fn a_host_name_is_answered_as_a_cname_for_every_type() {
    let lab = Lab::serve(
        "",
        &service("answers = 2", &["192.0.2.1", "2001:db8::1", "cdn.example.net tier = 1"]),
    );
    // A CNAME for IPv6 alone would take IPv4 clients away too.
    lab.run("drain www.example.com 2001:db8::1");
    assert_eq!(lab.dig("+short www.example.com"), "192.0.2.1");
    assert_holds!(lab.dig("www.example.com AAAA"), "ANSWER: 0", "example.com. 30 IN SOA");
    lab.run("drain www.example.com 192.0.2.1");
    for record_type in ["A", "AAAA", "MX", "CNAME"] {
        assert_eq!(lab.dig(&format!("+short www.example.com {record_type}")), "cdn.example.net.");
    }
}
