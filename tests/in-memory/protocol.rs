//! How services fit into their zone, and when replies are truncated.

use hickory_proto::op::ResponseCode::{NXDomain, NoError};
use hickory_proto::rr::RecordType::{A, AAAA, ANY, HTTPS, MX, NS, SOA, TXT};
use windrose_answer::Transport;
use windrose_harness::{TestQuery, assert_contains};

use crate::fixture::{
    TestServer, WWW, answer_data, assert_negative, edns_query, named_service, service, zone_lines,
};

/// Serves a zone whose services are at the apex, at a wildcard, below an empty non-terminal, and at
/// the targets of a CNAME and an MX record.
fn zone_with_services() -> TestServer {
    let services = ["www.", "a.b.", "", "*.wild.", "mail."]
        .map(|prefix| named_service(&format!("{prefix}example.com"), "", &["192.0.2.1"]));
    let records = "@ MX 10 mail\nalias CNAME www\nwww A 203.0.113.1\nx.wild TXT own";
    TestServer::new(records, &services.concat())
}

#[test]
fn services_decide_between_nodata_and_nxdomain_as_records_do() {
    let mut server = zone_with_services();

    for name in ["b.example.com", "x.wild.example.com"] {
        assert_negative(&server.ask(name, A), NoError, 300);
    }
    for record_type in [AAAA, HTTPS, MX] {
        assert_negative(&server.ask(WWW, record_type), NoError, 300);
    }
    assert_negative(&server.ask("nowhere.example.com", A), NXDomain, 300);
}

#[test]
fn a_service_replaces_a_static_address_and_the_reply_keeps_the_case_of_the_qname() {
    let reply = zone_with_services().ask("wWw.ExAmPlE.com", A);

    assert_eq!(reply.queries[0].name().to_ascii(), "wWw.ExAmPlE.com.");
    assert_eq!(reply.queries[0].query_type(), A);
    assert_eq!(answer_data(&reply), ["192.0.2.1"]);
    assert_eq!(reply.answers[0].ttl, 30);
}

#[test]
fn a_service_is_reached_through_a_cname_a_wildcard_or_an_mx_record() {
    let mut server = zone_with_services();

    let cname = server.ask("alias.example.com", A);
    assert_eq!(answer_data(&cname), ["www.example.com.", "192.0.2.1"]);

    let wildcard = server.ask("any.thing.wild.example.com", A);
    assert_eq!(zone_lines(&wildcard.answers), ["any.thing.wild.example.com. 30 IN A 192.0.2.1"]);

    let mx = server.ask("example.com", MX);
    assert_eq!(answer_data(&mx), ["10 mail.example.com."]);
    assert_eq!(zone_lines(&mx.additionals), ["mail.example.com. 30 IN A 192.0.2.1"]);
}

#[test]
fn a_service_at_the_apex_leaves_the_other_rrsets_in_place() {
    let mut server = zone_with_services();
    let cases =
        [(A, "192.0.2.1"), (NS, "ns1.example.com."), (SOA, "hostmaster"), (ANY, "192.0.2.1")];

    for (record_type, expected) in cases {
        let transport = if record_type == ANY { Transport::Tcp } else { Transport::Udp };
        let reply = server.send_over(transport, &edns_query("example.com", record_type, 1232));
        assert_contains!(answer_data(&reply).join("\n"), expected);
    }
}

#[test]
fn the_ecs_scope_is_zero_when_the_policy_ignores_the_client() {
    let mut server = zone_with_services();

    for subnet in ["198.51.100.0/24", "10.128.0.0/9", "2001:db8:1::/48"] {
        let (_, scope) = server.ask_from(subnet, WWW, A);
        assert_eq!(scope, 0, "{subnet}");
    }
}

#[test]
fn a_reply_is_truncated_to_the_clients_payload_size() {
    let name = "medium.example.com";
    let mut server = TestServer::new(&format!("medium TXT {0} {0} {0}", "x".repeat(250)), "");

    let without_edns = server.send(&TestQuery::new(name, TXT));
    assert!(without_edns.metadata.authoritative);
    assert!(without_edns.metadata.truncation);
    assert!(without_edns.answers.is_empty());

    let too_small = server.send(&edns_query(name, TXT, 600));
    assert!(too_small.metadata.authoritative);
    assert!(too_small.metadata.truncation);
    assert_eq!(too_small.max_payload(), 1232);

    let large_enough = server.send(&edns_query(name, TXT, 1232));
    assert!(large_enough.metadata.authoritative);
    assert!(!large_enough.metadata.truncation);
    assert_eq!(large_enough.answers.len(), 1);
}

#[test]
fn a_reply_above_the_servers_payload_size_is_complete_only_over_tcp() {
    let addresses: Vec<_> = (1..=60).map(|host| format!("2001:db8::{host}")).collect();
    let endpoints: Vec<_> = addresses.iter().map(String::as_str).collect();
    let mut server = TestServer::new("", &service("answers = 60", &endpoints));
    let query = edns_query(WWW, AAAA, 4096);

    let udp = server.send(&query);
    assert!(udp.metadata.authoritative);
    assert!(udp.metadata.truncation);

    assert_eq!(server.send_over(Transport::Tcp, &query).answers.len(), 60);
}
