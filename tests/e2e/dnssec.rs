//! Signed zones, validated by Unbound and delv.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::time::Duration;

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RecordType;
use serde_json::Value;
use windrose_harness::{TestQuery, free_port, wait_until};

use crate::assert_contains;
use crate::rig::{
    Fleet, Network, Resolver, TestServer, WWW, addresses, named_service, run_command, service, skip,
};

const RECORDS: &str = "@ MX 10 Mail\nmail A 192.0.2.25\nmail A 192.0.2.3\nalias CNAME www\n\
                       *.wild TXT any\na.b TXT deep\n\
                       old DNAME wild\nplain NS ns1\n@ CAA 0 issue \"ca.example\"";
const FILE: &str = "file = \"example.com.zone\"";
/// A name, a type, and whether the zone has an RRset for them.
const QUESTIONS: [(&str, RecordType, bool); 16] = [
    (WWW, RecordType::A, true),
    (WWW, RecordType::TXT, false),
    (WWW, RecordType::AAAA, true),
    ("example.com", RecordType::MX, true),
    ("example.com", RecordType::CDS, true),
    ("example.com", RecordType::AAAA, false),
    ("mail.example.com", RecordType::A, true),
    ("alias.example.com", RecordType::NSEC, true),
    ("alias.example.com", RecordType::A, true),
    ("x.y.wild.example.com", RecordType::TXT, true),
    ("x.wild.example.com", RecordType::A, false),
    ("x.any.example.com", RecordType::A, true),
    ("x.old.example.com", RecordType::TXT, true),
    ("b.example.com", RecordType::A, false),
    ("no.such.example.com", RecordType::A, false),
    ("plain.example.com", RecordType::DS, false),
];

/// Prepares a server whose zone has these extra `keys`. No TTL in the zone is over two seconds.
fn signed_server(keys: &str, rest: &str) -> TestServer {
    let www =
        service("ttl = 2\nanswers = 2", &["192.0.2.1", "192.0.2.2", "192.0.2.3", "2001:db8::1"]);
    let server = TestServer::new(
        RECORDS,
        &(rest.to_owned() + &www + &named_service("*.any.example.com", "ttl = 1", &["192.0.2.4"])),
    );
    server.dir.edit("example.com.zone", "$TTL 3600", "$TTL 2");
    server.edit(FILE, &format!("{FILE}\n{keys}"));
    server
}

fn keys(server: &TestServer) -> Vec<Value> {
    server.json("dnssec show example.com")[0]["keys"].as_array().unwrap().clone()
}

/// Returns the DS record of one of the zone's keys.
fn ds(server: &TestServer, index: usize) -> String {
    keys(server)[index]["ds"].as_str().unwrap().into()
}

/// Runs delv with a DS record as its trust anchor.
fn delv(server: &TestServer, ds: &str, name: &str, record_type: RecordType) -> String {
    let (head, digest) = ds.split_once(" DS ").unwrap().1.rsplit_once(' ').unwrap();
    let anchor = server.dir.write(
        "anchor",
        format!("trust-anchors {{ example.com. static-ds {head} \"{digest}\"; }};"),
    );

    let arguments =
        format!("@127.0.0.1 -p {} +root=example.com {name} {record_type} -a", server.dns.port());
    run_command(Command::new("delv").args(arguments.split(' ')).arg(anchor), true)
}

/// Asserts that Unbound validates the reply to every question.
#[track_caller]
fn assert_resolved(unbound: &Resolver) {
    for (name, record_type, has_answer) in QUESTIONS {
        let reply = unbound.resolve(name, record_type);
        let has_type = reply.answers.iter().any(|record| record.record_type() == record_type);
        assert_eq!((reply.metadata.authentic_data, has_type), (true, has_answer), "{reply}");
    }
}

/// Asserts that a new Unbound and delv both validate every reply, given this trust anchor.
#[track_caller]
fn assert_valid(server: &TestServer, ds: &str) {
    assert_resolved(&Resolver::validating(free_port(), server.dns, &[ds.into()]));
    for (name, record_type, has_answer) in QUESTIONS {
        assert_contains!(
            delv(server, ds, name, record_type),
            if has_answer { "; fully validated" } else { "; negative response, fully validated" }
        );
    }
}

#[test]
fn answers_validate_before_during_and_after_an_algorithm_rollover() {
    let mut server = signed_server("dnssec = true", "").started();
    let old = ds(&server, 0);
    let cds = |server: &TestServer| server.dig("+short +nosplit example.com CDS");
    assert!(old.ends_with(&cds(&server)) && old.contains(" 13 2 "), "{old}");
    assert_valid(&server, &old);

    // This resolver keeps its cache during the rollover.
    let caching = Resolver::validating(free_port(), server.dns, std::slice::from_ref(&old));
    assert_resolved(&caching);

    server.edit_and_reload("dnssec = true", "dnssec = true\nalgorithm = \"ed25519\"");
    assert_contains!(server.run("dnssec rollover example.com"), "next: wait until");
    assert_contains!(server.run_failing("dnssec rollover example.com"), "a rollover is under way");
    let new = ds(&server, 1);
    let tag = keys(&server)[1]["tag"].clone();
    wait_until("the parent is asked for the new DS", || {
        assert_resolved(&caching);
        new.ends_with(&cds(&server))
    });

    server.restart();
    assert_contains!(
        server.run("dnssec"),
        &old,
        &new,
        &format!("windrose dnssec confirm example.com {tag}")
    );
    assert_valid(&server, &old);
    assert_valid(&server, &new);

    let caching = Resolver::validating(free_port(), server.dns, std::slice::from_ref(&new));
    assert_contains!(server.run_failing("dnssec confirm example.com 0"), "no KSK with the tag 0");
    server.run(&format!("dnssec confirm example.com {tag} --ds-ttl 2s"));
    wait_until("the old key is gone", || {
        assert_resolved(&caching);
        server.dig("+short example.com DNSKEY").lines().count() == 1
    });
    assert_resolved(&caching);
    assert_valid(&server, &new);
    assert_contains!(delv(&server, &old, WWW, RecordType::A), "resolution failed");
}

#[test]
fn denial_of_existence_is_compact_and_lists_the_types_of_a_service() {
    let server = signed_server("dnssec = true", "").started();
    assert_contains!(
        server.dig("+dnssec www.example.com TXT"),
        "NSEC \\000.www.example.com. A AAAA RRSIG NSEC\n"
    );
    assert_contains!(server.dig("+dnssec b.example.com"), "NSEC \\000.b.example.com. RRSIG NSEC\n");
    assert_contains!(
        server.dig("+dnssec example.com TXT"),
        "NS SOA MX RRSIG NSEC DNSKEY CDS CDNSKEY CAA\n"
    );
    assert_contains!(
        server.dig("+dnssec x.plain.example.com"),
        "NSEC plain\\000.example.com. NS RRSIG NSEC\n"
    );
    assert_contains!(
        server.dig("+dnssec none.example.com"),
        "NOERROR",
        "NSEC \\000.none.example.com. RRSIG NSEC "
    );

    // The DO and CO flags.
    let compact = TestQuery {
        edns: Some((1232, 0xc000)),
        ..TestQuery::new("none.example.com", RecordType::A)
    }
    .exchange(server.dns);
    assert_eq!(
        (compact.metadata.response_code, compact.authorities.len()),
        (ResponseCode::NXDomain, 4)
    );

    assert_contains!(server.dig("none.example.com"), "NXDOMAIN", "AUTHORITY: 1");
    assert_contains!(server.dig("www.example.com TYPE128"), "FORMERR");
    assert_contains!(server.dig("www.example.com RRSIG"), "REFUSED");

    let longest = format!("{0}.{0}.{0}.{1}.example.com", "a".repeat(63), "z".repeat(49));
    for name in [&longest, "*.wild.example.com"] {
        assert_contains!(
            delv(&server, &ds(&server, 0), name, RecordType::A),
            "negative response, fully validated"
        );
    }

    server.run("acme present new.host.example.com proof");
    assert_contains!(
        delv(&server, &ds(&server, 0), "_acme-challenge.new.host.example.com", RecordType::TXT),
        "; fully validated",
        "proof"
    );
}

#[test]
fn keys_are_private_and_never_replaced_by_accident() {
    let mut server = signed_server("dnssec = true", "").started();
    let path = server.dir.path().join("state/keys.msgpack");
    let first = ds(&server, 0);
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);

    server.edit("dnssec = true", "dnssec = false");
    assert_contains!(server.run("reload"), "example.com is no longer signed");
    assert!(!server.dig("+dnssec www.example.com").contains("RRSIG"));

    server.edit_and_reload("dnssec = false", "dnssec = true");
    assert_eq!(ds(&server, 0), first);

    server.stop();
    if std::env::var_os("UPDATE_FIXTURES").is_some() {
        std::fs::copy(&path, "tests/fixtures/keys-1.msgpack").unwrap();
        std::fs::write("tests/fixtures/keys-1.txt", first).unwrap();
    }

    server.dir.write("state/keys.msgpack", &std::fs::read(&path).unwrap()[..60]);
    assert_contains!(
        server.run_failing("serve"),
        "keys.msgpack is damaged",
        "restore it from a backup"
    );

    server.dir.write("state/keys.msgpack", std::fs::read("tests/fixtures/keys-1.msgpack").unwrap());
    server.start();
    let first = std::fs::read_to_string("tests/fixtures/keys-1.txt").unwrap();
    assert_contains!(delv(&server, &first, WWW, RecordType::A), "; fully validated");
}

#[test]
fn keys_are_imported_from_bind() {
    for algorithm in ["ECDSAP256SHA256", "ED25519"] {
        let server = signed_server("dnssec = false", "").started();
        let run_tool = |line: &str| {
            let (program, arguments) = line.split_once(' ').unwrap();
            let mut command = Command::new(program);
            command.args(arguments.split(' ')).current_dir(server.dir.path());
            run_command(&mut command, true).trim().to_owned()
        };
        let [ksk, zsk, rsa] =
            [format!("{algorithm} -f KSK"), algorithm.into(), "RSASHA256 -f KSK".into()]
                .map(|flags| run_tool(&format!("dnssec-keygen -q -a {flags} example.com")));

        assert_contains!(
            server.run_failing(&format!("dnssec import {rsa}.key")),
            "it has algorithm 8"
        );
        assert_contains!(server.run_failing(&format!("dnssec import {zsk}.key")), "flags 257");
        server.dir.write("mixed.key", server.dir.read(&format!("{ksk}.key")));
        server.dir.write("mixed.private", server.dir.read(&format!("{zsk}.private")));
        assert_contains!(server.run_failing("dnssec import mixed.key"), "not of the same key");

        assert_contains!(
            server.run(&format!("dnssec import {zsk}.private {ksk}.key {ksk}.private")),
            "set dnssec = true"
        );
        server.edit_and_reload("dnssec = false", "dnssec = true");
        let bind_ds = run_tool(&format!("dnssec-dsfromkey -2 {ksk}.key"));
        assert_eq!((keys(&server).len(), &ds(&server, 0)), (1, &bind_ds));
        assert_valid(&server, &bind_ds);

        let tag: u16 = zsk.rsplit('+').next().unwrap().parse().unwrap();
        assert_contains!(
            server.dig("+dnssec www.example.com"),
            "ANSWER: 3",
            &format!(" {tag} example.com.")
        );
    }
}

#[test]
fn a_fleet_shares_its_keys_and_the_broker_cannot_read_them() {
    let mut fleet = Fleet::<3>::new(&service("", &["192.0.2.1"]));
    for node in &fleet.nodes {
        node.edit(FILE, &format!("{FILE}\ndnssec = true"));
    }
    assert_contains!(fleet.nodes[0].run_failing("check"), "`secret` is missing");

    for (node, letter) in fleet.nodes.iter().zip(["s", "s", "x"]) {
        node.edit("[fleet]", &format!("[fleet]\nsecret = \"{}\"", letter.repeat(32)));
    }

    let [a, b, c] = &mut fleet.nodes;
    std::thread::scope(|scope| {
        scope.spawn(|| a.start());
        scope.spawn(|| b.start());
    });
    let dnskeys = |server: &TestServer| server.dig("+short example.com DNSKEY");
    wait_until("both have the key", || dnskeys(a).lines().count() == 1 && dnskeys(a) == dnskeys(b));

    c.start();
    wait_until("the third says why it cannot sign", || {
        c.run("status").contains("sealed with another `secret`")
    });
    c.stop();

    b.run("dnssec rollover example.com");
    wait_until("both have the next key", || {
        dnskeys(a).lines().count() == 2 && dnskeys(a) == dnskeys(b)
    });

    c.edit(&"x".repeat(32), &"s".repeat(32));
    c.start();
    wait_until("the third has the keys", || dnskeys(c) == dnskeys(a));

    let store = fleet.nats.dir.path().join("store");
    let store_contains =
        |text| Command::new("grep").args(["-rqa", text]).arg(&store).status().unwrap().success();
    assert_eq!([store_contains("nonce"), store_contains("private")], [true, false]);

    fleet.nats.kill();
    c.restart();
    assert_contains!(delv(c, &ds(a, 1), WWW, RecordType::A), "; fully validated");
}

#[test]
fn reflection_and_two_tiers_validate_in_the_network_lab() {
    let host = match Network::new().add([10, 0, 0, 53].into()) {
        Ok(host) => host,
        Err(cause) => return skip("DNSSEC in the network lab", &cause),
    };
    host.run(|| {
        let rest = format!(
            "site = \"fra\"\n[site.fra]\nreflector = \"127.0.0.2\"\n\
             [latency]\nreflect = {{ zone = \"probe.example.com\", share = 1 }}\n\
             [[subzone]]\nname = \"near.example.com\"\nservers = \"ns.example.com\"\n{}{}{}",
            named_service("ns.example.com", "", &["127.0.0.3"]),
            named_service("far.example.com", "via = \"near.example.com\"", &["192.0.2.7"]),
            named_service("*.w.example.com", "select = \"fastest\"", &["192.0.2.8 site = \"fra\""]),
        );
        let [mut first, mut second] = ["\"127.0.0.2:53\"", "\"127.0.0.3:53\""].map(|address| {
            let server = signed_server("dnssec = true", &rest);
            server.edit("listen = [", &format!("listen = [{address}, "));
            server
        });

        first.start();
        let key_file = std::fs::read(first.dir.path().join("state/keys.msgpack")).unwrap();
        second.dir.write("state/keys.msgpack", key_file);
        second.start();
        let unbound =
            Resolver::validating(free_port(), ([127, 0, 0, 2], 53).into(), &[ds(&first, 0)]);

        let questions = [
            ("far.example.com", RecordType::A),
            ("far.example.com", RecordType::TXT),
            ("near.example.com", RecordType::NS),
        ];
        for (name, record_type) in questions {
            let reply = unbound.resolve(name, record_type);
            assert!(reply.metadata.authentic_data, "{reply}");
        }
        assert!(second.metric("windrose_outcomes_total{outcome=\"steered\"}") > 0.0);

        let mut names = (0..).map(|number| format!("n{number}.w.example.com"));
        wait_until("Unbound has been measured ten times", || {
            let reply = unbound.resolve(&names.next().unwrap(), RecordType::A);
            assert_eq!(addresses(&reply).last().map(String::as_str), Some("192.0.2.8"), "{reply}");
            std::thread::sleep(Duration::from_millis(100));
            first.metric("windrose_latency_samples_total{method=\"reflect\"}") >= 10.0
        });
    });
}
