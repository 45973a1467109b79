//! The protocol as dig sees it.

use std::time::Duration;

use hickory_proto::rr::RecordType;
use windrose_harness::{TestQuery, exchange};

use crate::assert_holds;
use crate::rig::{Lab, WWW, named_service, service};

const SOA: &str =
    "example.com. 300 IN SOA ns1.example.com. hostmaster.example.com. 1 7200 900 1209600 300";

#[test]
fn steered_names_take_part_in_the_zone() {
    let names = ["www.", "a.b.", "", "*.wild.", "mail."].map(|name| format!("{name}example.com"));
    let services = names.map(|name| named_service(&name, "", &["192.0.2.1"])).concat();
    let lab =
        Lab::serve("@ MX 10 mail\nalias CNAME www\nwww A 203.0.113.1\nx.wild TXT own", &services);
    let no_data =
        |question: &str| assert_holds!(lab.dig(question), "NOERROR", "qr aa;", "ANSWER: 0", SOA);
    ["b.example.com", "x.wild.example.com"].into_iter().for_each(no_data);
    ["AAAA", "HTTPS", "MX"].into_iter().for_each(|it| no_data(&format!("{WWW} {it}")));
    assert_holds!(lab.dig("nowhere.example.com"), "NXDOMAIN", "qr aa;", SOA);

    assert_holds!(
        lab.dig("wWw.ExAmPlE.com"),
        ";wWw.ExAmPlE.com. IN A",
        "ANSWER: 1",
        "30 IN A 192.0.2.1"
    );
    assert_holds!(
        lab.log(),
        "example.com.zone:7: warning: the service www.example.com is answered in place"
    );
    assert_eq!(lab.dig("+short alias.example.com"), "www.example.com.\n192.0.2.1");
    assert_holds!(
        lab.dig("any.thing.wild.example.com"),
        "any.thing.wild.example.com. 30 IN A 192.0.2.1"
    );
    assert_holds!(
        lab.dig("example.com MX"),
        "MX 10 mail.example.com.",
        "mail.example.com. 30 IN A 192.0.2.1"
    );
    for (record_type, answer) in [
        ("A", "192.0.2.1"),
        ("NS", "ns1.example.com."),
        ("SOA", "hostmaster"),
        ("ANY", "192.0.2.1"),
    ] {
        assert_holds!(lab.dig(&format!("+short example.com {record_type}")), answer);
    }
    for subnet in ["198.51.100.0/24", "10.128.0.0/9", "2001:db8:1::/48"] {
        assert_holds!(
            lab.dig(&format!("{WWW} +subnet={subnet}")),
            &format!("CLIENT-SUBNET: {subnet}/0\n")
        );
    }
}

/// The probes of RFC 8906 §8.
#[test]
fn unusual_queries_get_the_replies_that_the_standards_ask_for() {
    let lab = Lab::serve("", "nsid = \"fra-1\"");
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
    for (arguments, parts) in cases {
        let output = lab.dig(&format!("example.com {arguments}"));
        parts.iter().for_each(|part| assert_holds!(output, part));
    }
    assert_holds!(lab.dig("example.org"), "REFUSED", "flags: qr;", "EDE: 20 (Not Authoritative)");

    let response = TestQuery { flags: 0x8000, ..TestQuery::new(WWW, RecordType::A) }.bytes();
    for message in [&response[..], &response[..11], &[]] {
        assert_eq!(exchange(lab.dns, message, Duration::from_millis(200)), None);
    }
    assert_holds!(lab.dig("example.com SOA"), "NOERROR");
    windrose_harness::wait_until("all three are counted", || {
        lab.metric("windrose_outcomes_total{outcome=\"ignored\"}") == 3.0
    });
}

#[test]
fn a_reply_that_does_not_fit_is_truncated_and_whole_over_tcp() {
    let endpoints: Vec<_> = (1..=60).map(|host| format!("2001:db8::{host}")).collect();
    let endpoints: Vec<_> = endpoints.iter().map(String::as_str).collect();
    let records = format!("medium TXT {0} {0} {0}", "x".repeat(250));
    let lab = Lab::serve(&records, &service("answers = 60", &endpoints));
    assert_holds!(lab.dig("+ignore +noedns medium.example.com TXT"), "aa tc;", "ANSWER: 0");
    assert_holds!(lab.dig("+ignore +bufsize=600 medium.example.com TXT"), "aa tc;", "udp: 1232");
    assert_holds!(lab.dig("+ignore medium.example.com TXT"), "aa;", "ANSWER: 1");
    assert_holds!(lab.dig("+ignore +bufsize=4096 www.example.com AAAA"), "aa tc;");
    assert_holds!(lab.dig("www.example.com AAAA"), "ANSWER: 60", "(TCP)");
}

#[test]
fn on_a_wildcard_address_the_reply_comes_from_the_address_asked() {
    let mut lab = Lab::new("", "");
    let port = lab.dns.port();
    lab.edit(&format!("\"{}\"", lab.dns), &format!("\"0.0.0.0:{port}\", \"[::]:{port}\""));
    lab.start();
    for server in ["@127.0.0.2", "@::1", "@127.0.0.3 +tcp", "@::1 +tcp"] {
        assert_eq!(lab.dig(&format!("{server} +short ns1.example.com")), "198.51.100.53");
    }
}
