//! How health, drains, weights, tiers and address families decide which endpoints are answered.

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RecordType::{A, AAAA, CNAME, MX};

use crate::fixture::{TestServer, WWW, answer_data, assert_negative};

#[test]
fn with_seven_of_twelve_endpoints_down_only_the_other_five_are_answered() {
    let addresses: Vec<_> = (11..23).map(|host| format!("192.0.2.{host}")).collect();
    let endpoints: Vec<_> = addresses.iter().map(String::as_str).collect();
    let mut server = TestServer::with_service("answers = 12", &endpoints);

    let (up, down) = endpoints.split_at(5);
    for address in down {
        server.mark_down(address);
    }

    let in_every_reply: Vec<_> = up.iter().map(|&address| (address, 1.0)).collect();
    server.assert_shares(A, 200, &in_every_reply);
}

#[test]
fn an_endpoint_with_weight_zero_is_a_last_resort() {
    let endpoints = ["192.0.2.1 weight = 0", "192.0.2.2 weight = 100"];
    let mut server = TestServer::with_service("answers = 2", &endpoints);
    assert_eq!(server.answered(), ["192.0.2.2"]);

    server.drain("192.0.2.2");
    assert_eq!(server.answered(), ["192.0.2.1"]);
}

#[test]
fn each_address_family_is_weighted_separately() {
    let endpoints = ["192.0.2.1", "192.0.2.2", "2001:db8::1 weight = 3", "2001:db8::2"];
    let mut server = TestServer::with_service("", &endpoints);

    server.assert_shares(A, 3000, &[("192.0.2.1", 0.5), ("192.0.2.2", 0.5)]);
    server.assert_shares(AAAA, 3000, &[("2001:db8::1", 0.75), ("2001:db8::2", 0.25)]);
}

#[test]
fn equal_weights_give_equal_shares_even_when_all_are_zero() {
    let addresses = ["192.0.2.1", "192.0.2.2", "192.0.2.3"];
    let thirds = addresses.map(|address| (address, 1.0 / 3.0));

    for (weight, queries) in [(1, 100_000), (0, 5000)] {
        let endpoints = addresses.map(|address| format!("{address} weight = {weight}"));
        let mut server = TestServer::with_service("", &endpoints.each_ref().map(String::as_str));
        server.assert_shares(A, queries, &thirds);
    }
}

#[test]
fn a_tier_is_used_only_when_all_lower_tiers_are_down() {
    let endpoints = ["192.0.2.1", "192.0.2.2", "192.0.2.3 tier = 1"];
    let mut server = TestServer::with_service("answers = 3", &endpoints);
    assert_eq!(server.answered(), ["192.0.2.1", "192.0.2.2"]);

    server.mark_down("192.0.2.1");
    assert_eq!(server.answered(), ["192.0.2.2"]);

    server.mark_down("192.0.2.2");
    assert_eq!(server.answered(), ["192.0.2.3"]);

    // When all endpoints are down they all count as up, so the lowest tier is used again.
    server.mark_down("192.0.2.3");
    assert_eq!(server.answered(), ["192.0.2.1", "192.0.2.2"]);

    server.drain("192.0.2.1");
    assert_eq!(server.answered(), ["192.0.2.2"]);
}

#[test]
fn a_host_name_is_answered_as_a_cname_for_every_type() {
    let endpoints = ["192.0.2.1", "2001:db8::1", "cdn.example.net tier = 1"];
    let mut server = TestServer::with_service("answers = 2", &endpoints);

    // A CNAME in the AAAA reply would be cached for the name, and redirect IPv4 clients too.
    server.drain("2001:db8::1");
    assert_eq!(answer_data(&server.ask(WWW, A)), ["192.0.2.1"]);
    assert_negative(&server.ask(WWW, AAAA), ResponseCode::NoError, 30);

    server.drain("192.0.2.1");
    for record_type in [A, AAAA, MX, CNAME] {
        assert_eq!(answer_data(&server.ask(WWW, record_type)), ["cdn.example.net."]);
    }
}
