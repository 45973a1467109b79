//! Windrose behind a real resolver. It serves the root too, so the resolver queries no other host.

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RecordType;
use windrose_harness::free_port;

use crate::rig::{Resolver, TestServer, named_service};

#[test]
fn unbound_resolves_through_aliases_with_minimised_and_mixed_case_names() {
    let root = "[[zone]]\nname = \".\"\nfile = \"root.zone\"\n";
    let service = named_service("*.a.b.example.com", "", &["192.0.2.1"]);
    let records = format!("alias CNAME x.a.old\nold DNAME b\nbig TXT {}", "x ".repeat(2000));
    let mut server = TestServer::new(&records, &(root.to_owned() + &service));
    server.dir.write("root.zone", "$TTL 1h\n. SOA a. b. 1 1 1 1 1\n. NS a.\ncom TXT x");
    server.start();

    let settings =
        ["outgoing-interface: 127.0.0.1", "qname-minimisation-strict: yes", "use-caps-for-id: yes"];
    let unbound = Resolver::unbound(free_port(), server.dns, &settings);

    let resolve = |name, record_type| unbound.resolve(name, record_type);
    let answers = resolve("alias.example.com", RecordType::A).answers;
    assert_eq!(answers.last().unwrap().data.to_string(), "192.0.2.1");

    assert_eq!(resolve("big.example.com", RecordType::TXT).answers.len(), 1);
    assert!(server.metric("windrose_tcp_queries_total") >= 1.0);

    for name in ["none.b.example.com", "example.org"] {
        assert_eq!(resolve(name, RecordType::A).metadata.response_code, ResponseCode::NXDomain);
    }
}
