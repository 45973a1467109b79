//! Answers from static records: wildcards, CNAME and DNAME chains, referrals and name compression.

use hickory_proto::op::Message;
use hickory_proto::rr::{Record, RecordType};
use windrose_answer::Transport;
use windrose_harness::{TestDir, TestQuery, ZONE_HEAD};
use windrose_in_memory::InMemoryServer;

fn serve(records: &str) -> InMemoryServer {
    InMemoryServer::load(format!("{ZONE_HEAD}{records}"), "").unwrap()
}

/// Lists the owner and the type of each record. Owners are relative to example.com.
fn summarise_section(records: &[Record]) -> String {
    let summarise_record = |record: &Record| {
        let owner =
            record.name.to_ascii().replace(".example.com.", "").replace("example.com.", "@");
        format!("{owner} {}", windrose_dns::RecordType(record.record_type().into()))
    };
    records.iter().map(summarise_record).collect::<Vec<_>>().join(", ")
}

/// Sends a question such as `www A`, and summarises the reply as
/// `RCODE flags: answer | authority | additional`. Empty sections at the end are left out.
fn summarise_reply(server: &mut InMemoryServer, question: &str) -> String {
    let (name, record_type) = question.split_once(' ').unwrap();
    let record_type = windrose_dns::RecordType::parse(record_type.as_bytes()).unwrap();
    let query = TestQuery::new(&format!("{name}.example.com"), record_type.0.into());
    let reply = Message::from_vec(server.respond(&query.bytes(), Transport::Udp)).unwrap();

    let rcode = reply.metadata.response_code;
    let aa = if reply.metadata.authoritative { " aa" } else { "" };
    let tc = if reply.metadata.truncation { " tc" } else { "" };
    let sections = [&reply.answers, &reply.authorities, &reply.additionals]
        .map(|records| summarise_section(records))
        .join(" | ");

    format!("{rcode:?}{aa}{tc}: {sections}").trim_end_matches([' ', '|']).into()
}

#[track_caller]
fn assert_replies(server: &mut InMemoryServer, cases: &[(&str, &str)]) {
    for (question, expected) in cases {
        assert_eq!(summarise_reply(server, question), *expected, "{question}");
    }
}

/// RFC 4592 §2.2.
#[test]
fn a_wildcard_answers_only_for_names_that_do_not_exist() {
    let mut server = serve("* TXT any\nhost A 192.0.2.1\na.b A 192.0.2.2\nunder.*.c TXT deep");
    assert_replies(
        &mut server,
        &[
            ("x.y TXT", "NoError aa: x.y TXT"),
            ("x A", "NoError aa:  | @ SOA"),
            ("host TXT", "NoError aa:  | @ SOA"),
            ("b TXT", "NoError aa:  | @ SOA"),
            ("x.b TXT", "NXDomain aa:  | @ SOA"),
            ("x.* TXT", "NXDomain aa:  | @ SOA"),
            ("x.c TXT", "NoError aa:  | @ SOA"),
        ],
    );
}

#[test]
fn a_cname_chain_is_followed_within_the_zone_and_its_last_name_decides_the_rcode() {
    let mut server = serve(
        "a CNAME b\nb CNAME ns1\ngone CNAME nothing\nout CNAME example.net.\nping CNAME pong\npong CNAME ping\n\
         *.w CNAME x.w\ndown CNAME x.sub\nsub NS ns1\n$GENERATE 1-40 c$ CNAME c${1}",
    );
    assert_replies(
        &mut server,
        &[
            ("a A", "NoError aa: a CNAME, b CNAME, ns1 A"),
            ("a MX", "NoError aa: a CNAME, b CNAME | @ SOA"),
            ("a CNAME", "NoError aa: a CNAME"),
            ("a ANY", "NoError aa: a CNAME"),
            ("gone A", "NXDomain aa: gone CNAME | @ SOA"),
            ("out A", "NoError aa: out CNAME"),
            ("ping A", "NoError aa: ping CNAME, pong CNAME"),
            ("y.w A", "NoError aa: y.w CNAME, x.w CNAME"),
            ("down A", "NoError aa: down CNAME | sub NS | ns1 A"),
        ],
    );

    // A long chain is cut short.
    assert_eq!(summarise_reply(&mut server, "c1 A").matches("CNAME").count(), 17);
}

/// RFC 6672 §2.2 and §3.
#[test]
fn a_dname_redirects_the_names_under_it() {
    let long = vec!["x".repeat(63); 3].join(".");
    let mut server =
        serve(&format!("old DNAME @\nold TXT own\nlong DNAME {long}.\nself DNAME self"));
    assert_replies(
        &mut server,
        &[
            ("ns1.old A", "NoError aa: old DNAME, ns1.old CNAME, ns1 A"),
            ("ns1.old CNAME", "NoError aa: old DNAME, ns1.old CNAME"),
            ("ns1.old.old A", "NoError aa: old DNAME, ns1.old.old CNAME, ns1.old CNAME, ns1 A"),
            ("none.old A", "NXDomain aa: old DNAME, none.old CNAME | @ SOA"),
            ("old TXT", "NoError aa: old TXT"),
            ("a.self A", "NoError aa: self DNAME, a.self CNAME"),
            (&format!("{}.long A", "y".repeat(63)), "YXDomain aa: long DNAME"),
        ],
    );
}

/// RFC 9471 §3.
#[test]
fn a_referral_requires_in_domain_glue_and_adds_sibling_glue_if_it_fits() {
    let mut server = serve(&format!(
        "sub NS ns.other\nsub NS ns.sub\nns.sub A 192.0.2.1\nsub DS 1 13 1 {}\nother NS ns.other\nns.other A 192.0.2.2\n\
         big NS ns.big\n$GENERATE 1-30 ns.big AAAA 2001:db8::$\nnext NS ns.big\nmail MX 1 ns.sub",
        "ab".repeat(20)
    ));
    assert_replies(
        &mut server,
        &[
            ("x.sub A", "NoError:  | sub NS, sub NS | ns.sub A, ns.other A"),
            ("ns.other A", "NoError:  | other NS | ns.other A"),
            ("sub DS", "NoError aa: sub DS"),
            ("other DS", "NoError aa:  | @ SOA"),
            ("x.other DS", "NoError:  | other NS | ns.other A"),
            ("x.big A", "NoError tc:"),
            ("x.next A", "NoError:  | next NS"),
            ("mail MX", "NoError aa: mail MX"),
        ],
    );
}

#[test]
fn a_child_zone_answers_for_itself_but_not_for_its_ds() {
    let dir = TestDir::default();
    let child = dir.write("child", ZONE_HEAD);
    let records = format!("{ZONE_HEAD}sub NS ns1.sub\nns1.sub A 192.0.2.1\nalias CNAME ns1.bare");
    let zones = ["sub", "bare"]
        .map(|label| format!("[[zone]]\nname = \"{label}.example.com\"\nfile = {child:?}\n"));
    assert_replies(
        &mut InMemoryServer::load(records, &zones.concat()).unwrap(),
        &[
            ("sub NS", "NoError aa: sub NS |  | ns1.sub A"),
            ("sub DS", "NoError aa:  | @ SOA"),
            ("bare DS", "NoError aa:  | bare SOA"),
            ("alias A", "NoError aa: alias CNAME"),
        ],
    );
}

#[test]
fn the_additional_section_has_the_addresses_of_targets() {
    let mut server = serve(
        "h HTTPS 1 . alpn=h2\nh A 192.0.2.1\ns SRV 1 1 1 h\ns SRV 2 1 1 h\nm MX 1 a.w\n*.w AAAA ::1",
    );
    assert_replies(
        &mut server,
        &[
            ("h HTTPS", "NoError aa: h HTTPS |  | h A"),
            ("h ANY", "NoError aa: h A"),
            ("s SRV", "NoError aa: s SRV, s SRV |  | h A"),
            ("m MX", "NoError aa: m MX |  | a.w AAAA"),
        ],
    );
}

/// RFC 2308 §3.
#[test]
fn the_negative_ttl_is_the_lower_of_the_soa_ttl_and_minimum() {
    for (ttl, minimum) in [(60, 300), (300, 60)] {
        let mut server =
            InMemoryServer::load(format!("@ {ttl} SOA a. b. 1 1 1 1 {minimum}\n@ NS a."), "")
                .unwrap();
        let query = TestQuery::new("no.example.com", RecordType::A);

        let reply = server.respond(&query.bytes(), Transport::Udp);
        assert_eq!(Message::from_vec(reply).unwrap().authorities[0].ttl, 60);
    }
}

/// RFC 3597 §4.
#[test]
fn names_in_rdata_are_compressed_only_in_well_known_types() {
    let mut server = serve("@ MX 1 a.mail\n@ MX 2 b.mail\n@ SRV 1 1 1 a.mail");
    let mut reply = |record_type| {
        server.respond(&TestQuery::new("EXAMPLE.com", record_type).bytes(), Transport::Udp).to_vec()
    };

    assert!(reply(RecordType::MX).ends_with(b"\x00\x02\x01b\xc0\x2d"));
    assert!(reply(RecordType::SRV).ends_with(b"\x01a\x04mail\x07example\x03com\x00"));
}

#[test]
fn names_beyond_the_range_of_a_compression_pointer_are_written_in_full() {
    let mut server = serve(&format!("$GENERATE 1-600 @ MX \"1 {}$.h${{0,1,n}}\"", "x".repeat(60)));
    let reply =
        server.respond(&TestQuery::new("example.com", RecordType::MX).bytes(), Transport::Tcp);
    assert!(reply.len() > 1 << 15);

    let answers = Message::from_vec(reply).unwrap().answers;
    assert_eq!(
        answers[599].data.to_string(),
        format!("1 {}600.h8.5.2.example.com.", "x".repeat(60))
    );
}
