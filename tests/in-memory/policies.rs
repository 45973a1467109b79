//! What the bundled policies choose, when they need no health checks and no geography.

use hickory_proto::rr::RecordType::{A, AAAA, HTTPS, MX};

use crate::fixture::{TestServer, WWW, answer_data, service};

const ENDPOINTS: [&str; 3] = ["192.0.2.1", "192.0.2.2 weight = 2", "192.0.2.3 weight = 5"];
const SHARES_BY_WEIGHT: [(&str, f64); 3] =
    [("192.0.2.1", 0.125), ("192.0.2.2", 0.25), ("192.0.2.3", 0.625)];

fn last_octet(address: &str) -> &str {
    address.strip_prefix("192.0.2.").unwrap()
}

/// Returns the probability that an endpoint is among two that are drawn without replacement.
fn chance_in_two_draws(weight: f64, other_weights: [f64; 2]) -> f64 {
    let total = weight + other_weights[0] + other_weights[1];
    let drawn_after = |other: f64| other / total * weight / (total - other);
    weight / total + drawn_after(other_weights[0]) + drawn_after(other_weights[1])
}

#[test]
fn weighted_is_the_default_and_never_repeats_an_address() {
    TestServer::with_service("answers = 1", &ENDPOINTS).assert_shares(A, 5000, &SHARES_BY_WEIGHT);

    let mut server = TestServer::with_service("answers = 2", &ENDPOINTS);
    let shares = [
        ("192.0.2.1", chance_in_two_draws(1.0, [2.0, 5.0])),
        ("192.0.2.2", chance_in_two_draws(2.0, [1.0, 5.0])),
        ("192.0.2.3", chance_in_two_draws(5.0, [1.0, 2.0])),
    ];
    server.assert_shares(A, 5000, &shares);
    assert_eq!(server.fallback_answers(), 0);
}

#[test]
fn round_robin_advances_by_one_endpoint_for_each_address_query() {
    let config = service("select = \"round-robin\"\nanswers = 2", &ENDPOINTS);
    let mut server = TestServer::new("www HTTPS 1 .", &config);

    // A browser asks for HTTPS first. That query must not advance the rotation.
    let mut replies = Vec::new();
    for _ in 0..7 {
        server.ask(WWW, HTTPS);
        replies.push(server.addresses(A, 0));
    }

    let first_host = |reply: &[String]| last_octet(&reply[0]).parse::<u8>().unwrap();
    for (previous, next) in replies.iter().zip(&replies[1..]) {
        assert_eq!(next[0], previous[1]);
        assert_eq!(first_host(next), first_host(previous) % 3 + 1);
    }
}

#[test]
fn failover_keeps_the_configured_order() {
    let mut server = TestServer::with_service("select = \"failover\"\nanswers = 2", &ENDPOINTS);
    assert_eq!(server.addresses(A, 0), ["192.0.2.1", "192.0.2.2"]);

    server.drain("192.0.2.1");
    assert_eq!(server.addresses(A, 0), ["192.0.2.2", "192.0.2.3"]);
}

/// Returns the address that each of 500 client groups is given.
fn assignments(server: &mut TestServer) -> Vec<String> {
    (0..500).map(|group| server.addresses(A, group).remove(0)).collect()
}

#[test]
fn hash_follows_the_weights_and_moves_only_the_groups_of_an_endpoint_that_leaves() {
    let mut server = TestServer::with_service("select = \"hash\"", &ENDPOINTS);
    server.assert_shares(A, 5000, &SHARES_BY_WEIGHT);

    // Nodes that run different releases must agree, so these assignments must never change.
    let before = assignments(&mut server);
    let hosts: String = before[..24].iter().map(|address| last_octet(address)).collect();
    assert_eq!(hosts, "333333332323233223222312");

    server.drain("192.0.2.2");
    for (old, new) in before.iter().zip(assignments(&mut server)) {
        assert_eq!(*old != new, old == "192.0.2.2");
    }

    server.undrain("192.0.2.2");
    assert_eq!(assignments(&mut server), before);
}

#[test]
fn hash_sets_the_ecs_scope_to_the_client_group() {
    let config = service("select = \"hash\"", &ENDPOINTS);
    let mut server = TestServer::new("@ MX 1 www\nalias CNAME www", &config);

    let cases = [
        ("10.1.2.0/24", WWW, A, 24),
        ("10.1.2.77/32", WWW, A, 24),
        ("10.1.0.0/16", WWW, A, 24),
        ("2001:db8::/64", WWW, A, 56),
        ("0.0.0.0/0", WWW, A, 0),
        ("10.1.2.0/24", "alias.example.com", A, 24),
        ("10.1.2.0/24", WWW, AAAA, 0),
    ];
    for (subnet, name, record_type, expected) in cases {
        let (_, scope) = server.ask_from(subnet, name, record_type);
        assert_eq!(scope, expected, "{name} {record_type} from {subnet}");
    }

    // An address that depends on the client is left out of the additional section.
    let (reply, scope) = server.ask_from("10.1.2.0/24", "example.com", MX);
    assert_eq!(scope, 0);
    assert!(reply.additionals.is_empty(), "{reply}");

    let mut answer_for = |host: u8| {
        let (reply, _) = server.ask_from(&format!("10.1.2.{host}/32"), WWW, A);
        answer_data(&reply)
    };
    let first = answer_for(0);
    assert!((1..10).all(|host| answer_for(host) == first));
}
