//! What the bundled policies choose.

use std::time::Duration;

use hickory_proto::rr::RecordType::A;
use windrose_harness::{free_port, wait_until};

use crate::assert_holds;
use crate::rig::{Backend, Lab, WWW, service, web_check};

const THREE: [&str; 3] = ["192.0.2.1", "192.0.2.2 weight = 2", "192.0.2.3 weight = 5"];
const BY_WEIGHT: [(&str, f64); 3] =
    [("192.0.2.1", 0.125), ("192.0.2.2", 0.25), ("192.0.2.3", 0.625)];

#[test]
fn weighted_is_the_default_and_never_repeats_an_address() {
    let lab = Lab::serve("", &service("answers = 1", &THREE));
    lab.assert_spread(A, 5000, &BY_WEIGHT);
    lab.edit("answers = 1", "answers = 2");
    lab.run("reload");
    // The chance of being drawn first, or second from the two that are left.
    let chance = |own: f64, a: f64, b: f64| {
        own / 8.0 + a / 8.0 * own / (8.0 - a) + b / 8.0 * own / (8.0 - b)
    };
    let shares = [chance(1.0, 2.0, 5.0), chance(2.0, 1.0, 5.0), chance(5.0, 1.0, 2.0)];
    lab.assert_spread(A, 5000, &[0, 1, 2].map(|at| (BY_WEIGHT[at].0, shares[at])));
    assert_eq!(lab.service_status()["fallback_answers"], 0);
}

#[test]
fn round_robin_takes_turns_and_failover_keeps_the_order() {
    let mut lab =
        Lab::new("www HTTPS 1 .", &service("select = \"round-robin\"\nanswers = 2", &THREE));
    lab.edit("threads = 2", "threads = 1");
    lab.start();
    // As a browser asks. The first query must not use up a turn.
    let visit = |_| {
        lab.dig("www.example.com HTTPS");
        lab.addresses(A, 0)
    };
    let replies: Vec<_> = (0..7).map(visit).collect();
    for pair in replies.windows(2) {
        let host = |address: &String| address[8..].parse::<u8>().unwrap();
        assert_eq!((&pair[0][1], host(&pair[0][0]) % 3 + 1), (&pair[1][0], host(&pair[1][0])));
    }
    lab.run("policy load www.example.com failover");
    assert_eq!(lab.addresses(A, 0), ["192.0.2.1", "192.0.2.2"]);
    lab.run("drain www.example.com 192.0.2.1");
    assert_eq!(lab.addresses(A, 0), ["192.0.2.2", "192.0.2.3"]);
}

#[test]
fn hash_is_weighted_and_moves_only_the_groups_of_an_endpoint_that_leaves() {
    let lab = Lab::serve("", &service("select = \"hash\"", &THREE));
    lab.assert_spread(A, 5000, &BY_WEIGHT);
    let map = || (0..500).map(|group| lab.addresses(A, group).remove(0)).collect::<Vec<_>>();
    let before = map();
    // Nodes of different releases must agree, so this never changes.
    assert_eq!(
        before[..24].iter().map(|it| &it[8..]).collect::<String>(),
        "333333332323233223222312"
    );
    lab.run("drain www.example.com 192.0.2.2");
    for (old, new) in before.iter().zip(map()) {
        assert_eq!(*old != new, old == "192.0.2.2");
    }
    lab.run("undrain www.example.com 192.0.2.2");
    assert_eq!(map(), before);
}

#[test]
fn hash_narrows_the_scope_to_the_client_group() {
    let lab = Lab::serve("@ MX 1 www\nalias CNAME www", &service("select = \"hash\"", &THREE));
    let scopes = [
        ("10.1.2.0/24", 24),
        ("10.1.2.77/32", 24),
        ("10.1.0.0/16", 24),
        ("2001:db8::/64", 56),
        ("0.0.0.0/0", 0),
    ];
    for (subnet, scope) in scopes {
        assert_holds!(
            lab.dig(&format!("{WWW} +subnet={subnet}")),
            &format!("CLIENT-SUBNET: {subnet}/{scope}\n")
        );
    }
    assert_holds!(lab.dig("alias.example.com +subnet=10.1.2.0/24"), "10.1.2.0/24/24\n");
    assert_holds!(
        lab.dig("example.com MX +subnet=10.1.2.0/24"),
        "10.1.2.0/24/0\n",
        "ADDITIONAL: 1\n"
    );
    let from = |host: u8| lab.dig(&format!("+short {WWW} +subnet=10.1.2.{host}/32"));
    assert!((1..10).all(|host| from(host) == from(0)));
    assert_holds!(lab.dig(&format!("{WWW} AAAA +subnet=10.1.2.0/24")), "10.1.2.0/24/0\n");
}

#[test]
fn least_load_follows_the_response_time() {
    let port = free_port();
    let [first, second] = ["127.0.0.2", "127.0.0.3"].map(|ip| Backend::start(ip, port));
    first.set(|it| it.delay = Duration::from_millis(400));
    let keys = "check = \"web\"\nselect = \"least-load\"";
    let lab = Lab::serve("", &(web_check(port, "") + &service(keys, &["127.0.0.2", "127.0.0.3"])));
    lab.wait_for_answers(&["127.0.0.3"]);
    assert!(lab.service_status()["endpoints"][0]["load"].as_f64().unwrap() >= 400.0);
    first.set(|it| it.delay = Duration::ZERO);
    second.set(|it| it.delay = Duration::from_millis(400));
    lab.wait_for_answers(&["127.0.0.2"]);
    lab.run("policy load www.example.com least-load --param tolerance=1e9");
    assert_eq!(lab.answered(), ["127.0.0.2", "127.0.0.3"]);
}

#[test]
fn health_ttl_is_short_while_an_endpoint_is_failing_or_down() {
    let port = free_port();
    let [_steady, shaky] = ["127.0.0.2", "127.0.0.3"].map(|ip| Backend::start(ip, port));
    let keys = "check = \"web\"\nttl = { policy = \"health-ttl\", min = 7, max = \"2m\" }";
    let lab = Lab::serve(
        "",
        &(web_check(port, "fall = 1000") + &service(keys, &["127.0.0.2", "127.0.0.3"])),
    );
    let ttl = || lab.ask(WWW, A, 0).answers[0].ttl;
    assert_eq!(ttl(), 120);
    shaky.set(|it| it.status = 500);
    wait_until("the TTL is short", || ttl() == 7);
    assert_eq!(lab.answered(), ["127.0.0.2", "127.0.0.3"]);

    lab.edit("fall = 1000", "fall = 1");
    lab.run("reload");
    lab.wait_for_answers(&["127.0.0.2"]);
    assert_eq!(ttl(), 7);
    shaky.set(|it| it.status = 200);
    wait_until("the TTL is long again", || ttl() == 120);
}

#[test]
fn the_bundled_policies_pass_their_scenarios() {
    let folders = windrose_policy::bundled::ALL.iter().map(|it| {
        (it.name, format!("{}/policies/{}/scenarios/basic.toml", crate::rig::ROOT, it.name))
    });
    let scenarios: Vec<_> =
        folders.filter_map(|(name, path)| Some((name, std::fs::read(path).ok()?))).collect();
    assert!(scenarios.len() >= 10);
    for (name, scenario) in scenarios {
        let lab = Lab::new("", "");
        lab.folder.write("a.toml", scenario);
        lab.run(&format!("policy test {name} a.toml"));
    }
}
