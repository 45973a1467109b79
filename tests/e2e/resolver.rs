//! Windrose behind a real resolver. It serves the root too, so the resolver asks no one else.

use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RecordType;
use windrose_harness::{Process, Question, free_port, wait_until};

use crate::rig::{Lab, named_service};

#[test]
fn unbound_resolves_through_aliases_with_minimised_and_mixed_case_names() {
    let root = "[[zone]]\nname = \".\"\nfile = \"root.zone\"\n";
    let service = named_service("*.a.b.example.com", "", &["192.0.2.1"]);
    let records = format!("alias CNAME x.a.old\nold DNAME b\nbig TXT {}", "x ".repeat(2000));
    let mut lab = Lab::new(&records, &(root.to_owned() + &service));
    lab.folder.write("root.zone", "$TTL 1h\n. SOA a. b. 1 1 1 1 1\n. NS a.\ncom TXT x");
    lab.start();

    let (resolver, ours) = (SocketAddr::from((Ipv4Addr::LOCALHOST, free_port())), lab.dns.port());
    let stub = |zone| format!("stub-zone:\n name: \"{zone}\"\n stub-addr: 127.0.0.1@{ours}\n");
    let config = format!(
        "server:\n interface: 127.0.0.1@{}\n username: \"\"\n chroot: \"\"\n directory: \"\"\n pidfile: \"\"\n \
         use-syslog: no\n module-config: iterator\n do-ip6: no\n outgoing-interface: 127.0.0.1\n \
         do-not-query-localhost: no\n qname-minimisation-strict: yes\n use-caps-for-id: yes\n \
         max-udp-size: 8000\n{}{}",
        resolver.port(),
        stub("."),
        stub("example.com"),
    );
    let mut command = Command::new("unbound");
    command.args(["-d", "-c"]).arg(lab.folder.write("unbound.conf", config));
    let unbound = Process::spawn(&mut command, &lab.folder.path().join("unbound.log"));
    wait_until("Unbound has started", || unbound.log().contains("start of service"));

    let resolve = |name, record_type| {
        Question { flags: 0x0100, edns: Some((8000, 0)), ..Question::new(name, record_type) }
            .ask(resolver)
    };
    let answers = resolve("alias.example.com", RecordType::A).answers;
    assert_eq!(answers.last().unwrap().data.to_string(), "192.0.2.1");
    assert_eq!(resolve("big.example.com", RecordType::TXT).answers.len(), 1);
    assert!(lab.metric("windrose_tcp_queries_total") >= 1.0);
    for name in ["none.b.example.com", "example.org"] {
        assert_eq!(resolve(name, RecordType::A).metadata.response_code, ResponseCode::NXDomain);
    }
}
