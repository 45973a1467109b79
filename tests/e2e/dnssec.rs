//! Signed zones, as Unbound and delv judge them.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::time::Duration;

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RecordType;
use serde_json::Value;
use windrose_harness::{TestQuery, free_port, wait_until};

use crate::assert_holds;
use crate::rig::{
    Fleet, Lab, Network, Resolver, WWW, addresses, named_service, outputs, service, skip,
};

const RECORDS: &str = "@ MX 10 Mail\nmail A 192.0.2.25\nmail A 192.0.2.3\nalias CNAME www\n*.wild TXT any\na.b TXT deep\n\
                       old DNAME wild\nplain NS ns1\n@ CAA 0 issue \"ca.example\"";
const FILE: &str = "file = \"example.com.zone\"";
/// Each with whether it has an answer.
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

/// Nothing in it lasts for over two seconds.
fn signed(keys: &str, rest: &str) -> Lab {
    let www =
        service("ttl = 2\nanswers = 2", &["192.0.2.1", "192.0.2.2", "192.0.2.3", "2001:db8::1"]);
    let lab = Lab::new(
        RECORDS,
        &(rest.to_owned() + &www + &named_service("*.any.example.com", "ttl = 1", &["192.0.2.4"])),
    );
    lab.folder.edit("example.com.zone", "$TTL 3600", "$TTL 2");
    lab.edit(FILE, &format!("{FILE}\n{keys}"));
    lab
}

fn keys(lab: &Lab) -> Vec<Value> {
    lab.json("dnssec show example.com")[0]["keys"].as_array().unwrap().clone()
}

fn ds(lab: &Lab, index: usize) -> String {
    keys(lab)[index]["ds"].as_str().unwrap().into()
}

fn delv(lab: &Lab, ds: &str, name: &str, kind: RecordType) -> String {
    let (head, digest) = ds.split_once(" DS ").unwrap().1.rsplit_once(' ').unwrap();
    let anchor = lab.folder.write(
        "anchor",
        format!("trust-anchors {{ example.com. static-ds {head} \"{digest}\"; }};"),
    );
    let arguments = format!("@127.0.0.1 -p {} +root=example.com {name} {kind} -a", lab.dns.port());
    outputs(Command::new("delv").args(arguments.split(' ')).arg(anchor), true)
}

#[track_caller]
fn assert_resolved(unbound: &Resolver) {
    for (name, kind, has_answer) in QUESTIONS {
        let reply = unbound.resolve(name, kind);
        let has_type = reply.answers.iter().any(|it| it.record_type() == kind);
        assert_eq!((reply.metadata.authentic_data, has_type), (true, has_answer), "{reply}");
    }
}

#[track_caller]
fn assert_valid(lab: &Lab, ds: &str) {
    assert_resolved(&Resolver::validating(free_port(), lab.dns, &[ds.into()]));
    for (name, kind, has_answer) in QUESTIONS {
        assert_holds!(
            delv(lab, ds, name, kind),
            if has_answer { "; fully validated" } else { "; negative response, fully validated" }
        );
    }
}

#[test]
fn answers_validate_before_during_and_after_a_rollover_to_another_algorithm() {
    let mut lab = signed("dnssec = true", "").started();
    let old = ds(&lab, 0);
    let cds = |lab: &Lab| lab.dig("+short +nosplit example.com CDS");
    assert!(old.ends_with(&cds(&lab)) && old.contains(" 13 2 "), "{old}");
    assert_valid(&lab, &old);
    // This one keeps its cache all the way through.
    let watcher = Resolver::validating(free_port(), lab.dns, std::slice::from_ref(&old));
    assert_resolved(&watcher);

    lab.change("dnssec = true", "dnssec = true\nalgorithm = \"ed25519\"");
    assert_holds!(lab.run("dnssec rollover example.com"), "next: wait until");
    assert_holds!(lab.fail("dnssec rollover example.com"), "a rollover is under way");
    let (new, tag) = (ds(&lab, 1), keys(&lab)[1]["tag"].clone());
    wait_until("the parent is asked for the new DS", || {
        assert_resolved(&watcher);
        new.ends_with(&cds(&lab))
    });
    lab.restart();
    assert_holds!(
        lab.run("dnssec"),
        &old,
        &new,
        &format!("windrose dnssec confirm example.com {tag}")
    );
    assert_valid(&lab, &old);
    assert_valid(&lab, &new);

    let watcher = Resolver::validating(free_port(), lab.dns, std::slice::from_ref(&new));
    assert_holds!(lab.fail("dnssec confirm example.com 0"), "no key 0");
    lab.run(&format!("dnssec confirm example.com {tag} --ds-ttl 2s"));
    wait_until("the old key is gone", || {
        assert_resolved(&watcher);
        lab.dig("+short example.com DNSKEY").lines().count() == 1
    });
    assert_resolved(&watcher);
    assert_valid(&lab, &new);
    assert_holds!(delv(&lab, &old, WWW, RecordType::A), "resolution failed");
}

#[test]
fn denials_are_compact_and_list_what_a_service_may_answer() {
    let lab = signed("dnssec = true", "").started();
    assert_holds!(
        lab.dig("+dnssec www.example.com TXT"),
        "NSEC \\000.www.example.com. A AAAA RRSIG NSEC\n"
    );
    assert_holds!(lab.dig("+dnssec b.example.com"), "NSEC \\000.b.example.com. RRSIG NSEC\n");
    assert_holds!(
        lab.dig("+dnssec example.com TXT"),
        "NS SOA MX RRSIG NSEC DNSKEY CDS CDNSKEY CAA\n"
    );
    assert_holds!(
        lab.dig("+dnssec x.plain.example.com"),
        "NSEC plain\\000.example.com. NS RRSIG NSEC\n"
    );
    assert_holds!(
        lab.dig("+dnssec none.example.com"),
        "NOERROR",
        "NSEC \\000.none.example.com. RRSIG NSEC "
    );
    let compact = TestQuery {
        edns: Some((1232, 0xc000)),
        ..TestQuery::new("none.example.com", RecordType::A)
    }
    .exchange(lab.dns);
    assert_eq!(
        (compact.metadata.response_code, compact.authorities.len()),
        (ResponseCode::NXDomain, 4)
    );
    assert_holds!(lab.dig("none.example.com"), "NXDOMAIN", "AUTHORITY: 1");
    assert_holds!(lab.dig("www.example.com TYPE128"), "FORMERR");
    assert_holds!(lab.dig("www.example.com RRSIG"), "REFUSED");

    let longest = format!("{0}.{0}.{0}.{1}.example.com", "a".repeat(63), "z".repeat(49));
    for name in [&longest, "*.wild.example.com"] {
        assert_holds!(
            delv(&lab, &ds(&lab, 0), name, RecordType::A),
            "negative response, fully validated"
        );
    }
    lab.run("acme present new.host.example.com proof");
    assert_holds!(
        delv(&lab, &ds(&lab, 0), "_acme-challenge.new.host.example.com", RecordType::TXT),
        "; fully validated",
        "proof"
    );
}

#[test]
fn keys_are_private_and_never_replaced_by_accident() {
    let mut lab = signed("dnssec = true", "").started();
    let (path, first) = (lab.folder.path().join("state/keys.msgpack"), ds(&lab, 0));
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    lab.edit("dnssec = true", "dnssec = false");
    assert_holds!(lab.run("reload"), "example.com is no longer signed");
    assert!(!lab.dig("+dnssec www.example.com").contains("RRSIG"));
    lab.change("dnssec = false", "dnssec = true");
    assert_eq!(ds(&lab, 0), first);
    lab.stop();
    if std::env::var_os("UPDATE_FIXTURES").is_some() {
        std::fs::copy(&path, "tests/fixtures/keys-1.msgpack").unwrap();
        std::fs::write("tests/fixtures/keys-1.txt", first).unwrap();
    }

    lab.folder.write("state/keys.msgpack", &std::fs::read(&path).unwrap()[..60]);
    assert_holds!(lab.fail("serve"), "keys.msgpack is damaged", "restore it from a backup");
    lab.folder.write("state/keys.msgpack", std::fs::read("tests/fixtures/keys-1.msgpack").unwrap());
    lab.start();
    let first = std::fs::read_to_string("tests/fixtures/keys-1.txt").unwrap();
    assert_holds!(delv(&lab, &first, WWW, RecordType::A), "; fully validated");
}

#[test]
fn keys_are_imported_from_bind() {
    for algorithm in ["ECDSAP256SHA256", "ED25519"] {
        let lab = signed("dnssec = false", "").started();
        let tool = |line: &str| {
            let (program, arguments) = line.split_once(' ').unwrap();
            outputs(
                Command::new(program).args(arguments.split(' ')).current_dir(lab.folder.path()),
                true,
            )
            .trim()
            .to_owned()
        };
        let [entry, other, rsa] =
            [format!("{algorithm} -f KSK"), algorithm.into(), "RSASHA256 -f KSK".into()]
                .map(|it| tool(&format!("dnssec-keygen -q -a {it} example.com")));
        assert_holds!(lab.fail(&format!("dnssec import {rsa}.key")), "it has algorithm 8");
        assert_holds!(lab.fail(&format!("dnssec import {other}.key")), "flags 257");
        lab.folder.write("mixed.key", lab.folder.read(&format!("{entry}.key")));
        lab.folder.write("mixed.private", lab.folder.read(&format!("{other}.private")));
        assert_holds!(lab.fail("dnssec import mixed.key"), "not of the same key");

        assert_holds!(
            lab.run(&format!("dnssec import {other}.private {entry}.key {entry}.private")),
            "set dnssec = true"
        );
        lab.change("dnssec = false", "dnssec = true");
        let theirs = tool(&format!("dnssec-dsfromkey -2 {entry}.key"));
        assert_eq!((keys(&lab).len(), &ds(&lab, 0)), (1, &theirs));
        assert_valid(&lab, &theirs);
        let tag: u16 = other.rsplit('+').next().unwrap().parse().unwrap();
        assert_holds!(
            lab.dig("+dnssec www.example.com"),
            "ANSWER: 3",
            &format!(" {tag} example.com.")
        );
    }
}

#[test]
fn a_fleet_shares_its_keys_and_the_broker_cannot_read_them() {
    let mut fleet = Fleet::<3>::new(&service("", &["192.0.2.1"]));
    fleet.nodes.iter().for_each(|it| it.edit(FILE, &format!("{FILE}\ndnssec = true")));
    assert_holds!(fleet.nodes[0].fail("check"), "`secret` is missing");
    for (node, letter) in fleet.nodes.iter().zip(["s", "s", "x"]) {
        node.edit("[fleet]", &format!("[fleet]\nsecret = \"{}\"", letter.repeat(32)));
    }
    let [a, b, c] = &mut fleet.nodes;
    std::thread::scope(|scope| [&mut *a, b].map(|it| drop(scope.spawn(|| it.start()))));
    let published = |lab: &Lab| lab.dig("+short example.com DNSKEY");
    wait_until("both have the key", || {
        published(a).lines().count() == 1 && published(a) == published(b)
    });
    c.start();
    wait_until("the third says why it cannot sign", || {
        c.run("status").contains("sealed with another `secret`")
    });
    c.stop();

    b.run("dnssec rollover example.com");
    wait_until("both have the next", || {
        published(a).lines().count() == 2 && published(a) == published(b)
    });
    c.edit(&"x".repeat(32), &"s".repeat(32));
    c.start();
    wait_until("the third has them", || published(c) == published(a));
    let stored = fleet.nats.folder.path().join("store");
    let found =
        |text| Command::new("grep").args(["-rqa", text]).arg(&stored).status().unwrap().success();
    assert_eq!([found("nonce"), found("private")], [true, false]);

    fleet.nats.kill();
    c.restart();
    assert_holds!(delv(c, &ds(a, 1), WWW, RecordType::A), "; fully validated");
}

#[test]
fn in_the_network_lab_reflection_and_two_tiers_validate() {
    let host = match Network::new().add([10, 0, 0, 53].into()) {
        Ok(host) => host,
        Err(cause) => return skip("DNSSEC in the network lab", &cause),
    };
    host.run(|| {
        let rest = format!(
            "site = \"fra\"\n[site.fra]\nreflector = \"127.0.0.2\"\n[latency]\nreflect = {{ zone = \"probe.example.com\", share = 1 }}\n\
             [[subzone]]\nname = \"near.example.com\"\nservers = \"ns.example.com\"\n{}{}{}",
            named_service("ns.example.com", "", &["127.0.0.3"]),
            named_service("far.example.com", "via = \"near.example.com\"", &["192.0.2.7"]),
            named_service("*.w.example.com", "select = \"fastest\"", &["192.0.2.8 site = \"fra\""]),
        );
        let [mut first, mut second] = ["\"127.0.0.2:53\"", "\"127.0.0.3:53\""].map(|address| {
            let lab = signed("dnssec = true", &rest);
            lab.edit("listen = [", &format!("listen = [{address}, "));
            lab
        });
        first.start();
        second.folder.write("state/keys.msgpack", std::fs::read(first.folder.path().join("state/keys.msgpack")).unwrap());
        second.start();
        let unbound = Resolver::validating(free_port(), ([127, 0, 0, 2], 53).into(), &[ds(&first, 0)]);

        for (name, kind) in [("far.example.com", RecordType::A), ("far.example.com", RecordType::TXT), ("near.example.com", RecordType::NS)] {
            let reply = unbound.resolve(name, kind);
            assert!(reply.metadata.authentic_data, "{reply}");
        }
        assert!(second.metric("windrose_outcomes_total{outcome=\"steered\"}") > 0.0);
        let mut names = (0..).map(|it| format!("n{it}.w.example.com"));
        wait_until("Unbound has been measured ten times", || {
            let reply = unbound.resolve(&names.next().unwrap(), RecordType::A);
            assert_eq!(addresses(&reply).last().map(|it| &**it), Some("192.0.2.8"), "{reply}");
            std::thread::sleep(Duration::from_millis(100));
            first.metric("windrose_latency_samples_total{method=\"reflect\"}") >= 10.0
        });
    });
}
