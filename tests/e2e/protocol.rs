//! The DNS protocol over real sockets, as dig sees it.

use std::time::Duration;

use hickory_proto::rr::RecordType;
use windrose_harness::{TestQuery, exchange, wait_until};

use crate::assert_contains;
use crate::rig::{TestServer, WWW, service};

#[test]
fn a_service_replaces_a_static_record_with_a_warning() {
    let server = TestServer::serve("www A 203.0.113.1", &service("", &["192.0.2.1"]));

    assert_contains!(
        server.dig("wWw.ExAmPlE.com +subnet=10.128.0.0/9"),
        "qr aa;",
        ";wWw.ExAmPlE.com. IN A",
        "ANSWER: 1",
        "30 IN A 192.0.2.1",
        "CLIENT-SUBNET: 10.128.0.0/9/0\n"
    );
    assert_contains!(
        server.log(),
        "example.com.zone:5: warning: the service www.example.com overrides this A record"
    );
}

/// These are the tests of RFC 8906 §8.
#[test]
fn unusual_queries_get_the_replies_that_the_rfcs_require() {
    let server = TestServer::serve("", "nsid = \"fra-1\"");
    let cases: [(&str, &[&str]); 17] = [
        ("+noedns TYPE1000", &["NOERROR", "qr aa;", "ANSWER: 0", "ADDITIONAL: 0"]),
        (
            "+noedns +cdflag +adflag +zflag +recurse SOA",
            &["NOERROR", "flags: qr aa rd cd; QUERY: 1, ANSWER: 1"],
        ),
        ("+noedns +opcode=15 +header-only", &["opcode: RESERVED15, status: NOTIMP", "flags: qr;"]),
        ("+opcode=5 SOA", &["NOTIMP", "EDNS: version: 0"]),
        ("+header-only +nocookie", &["FORMERR", "EDNS: version: 0"]),
        (
            "+edns=1 +noednsneg +ednsopt=100 SOA",
            &["BADVERS", "flags: qr;", "ANSWER: 0", "EDNS: version: 0"],
        ),
        (
            "+nocookie +ednsopt=100 +ednsflags=0x40 SOA",
            &["NOERROR", "ANSWER: 1", "flags:; udp: 1232\n;; QUESTION"],
        ),
        ("+dnssec SOA", &["NOERROR", "flags: do; udp"]),
        ("+nsid SOA", &["(\"fra-1\")"]),
        ("+tcp SOA", &["NOERROR", "ANSWER: 1", "(TCP)"]),
        ("+ednsopt=8:000308000a SOA", &["FORMERR", "bad client subnet"]),
        ("+ednsopt=8:00011800c0000200 SOA", &["FORMERR"]),
        ("+ednsopt=8:00011700c00003 SOA", &["FORMERR"]),
        ("CH TXT", &["REFUSED"]),
        ("AXFR", &["Transfer failed"]),
        ("MAILB", &["NOTIMP"]),
        ("+notcp ANY", &["NOERROR", "ANSWER: 1,"]),
    ];
    for (arguments, expected) in cases {
        let output = server.dig(&format!("example.com {arguments}"));
        for text in expected {
            assert_contains!(output, text);
        }
    }
    assert_contains!(
        server.dig("example.org"),
        "REFUSED",
        "flags: qr;",
        "EDE: 20 (Not Authoritative)"
    );
}

#[test]
fn responses_and_short_datagrams_are_ignored_and_counted() {
    let server = TestServer::serve("", "");

    let response = TestQuery { flags: 0x8000, ..TestQuery::new(WWW, RecordType::A) }.bytes();
    for message in [&response[..], &response[..11], &[]] {
        assert_eq!(exchange(server.dns, message, Duration::from_millis(200)), None);
    }

    assert_contains!(server.dig("example.com SOA"), "NOERROR");
    wait_until("all three are counted", || {
        server.metric("windrose_outcomes_total{outcome=\"ignored\"}") == 3.0
    });
}

#[test]
fn a_truncated_reply_is_complete_over_tcp() {
    let addresses: Vec<_> = (1..=60).map(|host| format!("2001:db8::{host}")).collect();
    let endpoints: Vec<_> = addresses.iter().map(String::as_str).collect();
    let records = format!("medium TXT {0} {0} {0}", "x".repeat(250));
    let server = TestServer::serve(&records, &service("answers = 60", &endpoints));

    assert_contains!(server.dig("+ignore medium.example.com TXT"), "aa;", "ANSWER: 1");
    assert_contains!(server.dig("+ignore +bufsize=4096 www.example.com AAAA"), "aa tc;");
    assert_contains!(server.dig("www.example.com AAAA"), "ANSWER: 60", "(TCP)");
}

#[test]
fn on_a_wildcard_address_the_reply_comes_from_the_address_that_was_queried() {
    let mut server = TestServer::new("", "");
    let port = server.dns.port();
    server.edit(&format!("\"{}\"", server.dns), &format!("\"0.0.0.0:{port}\", \"[::]:{port}\""));
    server.start();

    for target in ["@127.0.0.2", "@::1", "@127.0.0.3 +tcp", "@::1 +tcp"] {
        assert_eq!(server.dig(&format!("{target} +short ns1.example.com")), "198.51.100.53");
    }
}
