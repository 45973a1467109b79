//! `windrose import gdnsd`, beside gdnsd itself.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::process::Command;

use hickory_proto::rr::RecordType::{self, A, AAAA, CNAME, MX, SOA, TXT};
use windrose_harness::{Process, TestQuery, city, free_port, mmdb, wait_until};

use crate::assert_holds;
use crate::rig::{Lab, Nginx, ROOT, outputs};

const SAMPLES: u32 = 1200;
const STATIC: [(&str, RecordType); 12] = [
    ("", SOA),
    ("ns1.", A),
    ("pair.", TXT),
    ("long.", TXT),
    ("after.", MX),
    ("a.deep.inner.", A),
    ("b.other.inner.", CNAME),
    ("both.", A),
    ("both.", AAAA),
    ("fixed.", A),
    ("host.", A),
    ("none.", A),
];
const STEERED: [&str; 10] = [
    "pair.", "dead.", "slow.", "all.", "shares.", "names.", "order.", "second.", "nested.", "gone.",
];
/// In Germany, France and the United States, in the two `nets`, and nowhere.
const CLIENTS: [[u8; 4]; 6] =
    [[80, 0, 0, 0], [81, 0, 0, 0], [82, 1, 0, 0], [81, 0, 9, 0], [82, 0, 3, 0], [90, 0, 0, 0]];

/// Copies the example into the lab's folder, which then has no configuration of ours.
fn example(web_port: u16) -> Lab {
    let lab = Lab::new("", "");
    std::fs::remove_file(lab.folder.path().join("windrose.toml")).unwrap();
    outputs(
        Command::new("cp")
            .args(["-r", &format!("{ROOT}/tests/fixtures/gdnsd")])
            .arg(lab.folder.path()),
        true,
    );
    lab.folder.edit("gdnsd/config", "= DNS_PORT", &format!("= {}", lab.dns.port()));
    lab.folder.edit("gdnsd/config", "WEB_PORT", &web_port.to_string());
    let places = [
        city("EU", "DE", [52.0, 13.0]),
        city("EU", "FR", [48.0, 2.0]),
        city("NA", "US", [40.0, -74.0]),
    ];
    let networks = ["80.0.0.0/8", "81.0.0.0/8", "82.0.0.0/8"].map(|it| it.parse().unwrap());
    lab.folder.write("gdnsd/geoip/city.mmdb", mmdb(&places, networks.into_iter().zip(0..)));
    lab
}

/// The share of each whole reply, with its TTLs.
fn spread(server: SocketAddr, question: &TestQuery, samples: u32) -> BTreeMap<String, f64> {
    let mut shares = BTreeMap::new();
    for reply in (0..samples).map(|_| question.exchange(server)) {
        let mut records =
            Vec::from_iter(reply.answers.iter().map(|it| format!("{} {:?}", it.ttl, it.data)));
        records.sort();
        *shares.entry(format!("{} {records:?}", reply.metadata.response_code)).or_default() +=
            1.0 / f64::from(samples);
    }
    shares
}

#[test]
fn an_imported_configuration_answers_as_gdnsd_does() {
    let web_port = free_port();
    let mut backends =
        Vec::from_iter(["127.0.0.4", "127.0.0.3", "127.0.0.2"].map(|it| Nginx::http(it, web_port)));
    let mut lab = example(web_port);
    let report = lab.run("import gdnsd gdnsd");
    assert_holds!(
        report,
        "me.example.com: THE NAME IS LEFT OUT",
        "weighted!groups: each reply has one address",
        "option run_dir",
        "ok: 1 zone"
    );
    assert_holds!(lab.folder.read("zones/example.com.zone"), "; Kept as it is.", "; timers");
    assert_holds!(lab.fail("import gdnsd gdnsd"), "exists already");
    lab.edit("[server]", &format!("[server]\nadmin = \"{}\"", lab.admin));
    lab.start();

    let theirs = SocketAddr::from(([127, 0, 0, 1], free_port()));
    lab.folder.edit(
        "gdnsd/config",
        &format!("dns_port = {}", lab.dns.port()),
        &format!("dns_port = {}", theirs.port()),
    );
    let mut command = Command::new("gdnsd");
    let gdnsd = Process::spawn(
        command.args(["-c", "gdnsd", "start"]).current_dir(lab.folder.path()),
        &lab.folder.path().join("gdnsd.log"),
    );
    wait_until("gdnsd serves", || gdnsd.log().contains("DNS listeners started"));

    let question = |name: &str, kind| TestQuery::new(&format!("{name}example.com"), kind);
    let from = |name, client: [u8; 4]| (question(name, A).ecs(client.into(), 24), 20);
    let mut questions = Vec::from_iter(STATIC.map(|(name, kind)| (question(name, kind), 5)));
    questions.extend(STEERED.map(|name| (question(name, A), SAMPLES)));
    questions.extend(
        CLIENTS
            .map(|it| from("site.", it))
            .into_iter()
            .chain(CLIENTS[..3].iter().map(|&it| from("close.", it))),
    );
    for best in ["127.0.0.2", "127.0.0.3"] {
        for server in [lab.dns, theirs] {
            let all = || {
                format!(
                    "{:?}",
                    ["pair.", "all.", "order.", "shares."].map(|it| spread(
                        server,
                        &question(it, A),
                        50
                    ))
                )
            };
            wait_until("both know what is up", || {
                all().contains("127.0.0.2") == (best == "127.0.0.2")
            });
        }
        for (question, samples) in &questions {
            let [ours, theirs] = [lab.dns, theirs].map(|it| spread(it, question, *samples));
            // Five standard deviations of the difference.
            let is_close = ours
                .values()
                .zip(theirs.values())
                .all(|(a, b)| (a - b).abs() < 5.0 * (0.5 / f64::from(SAMPLES)).sqrt());
            assert!(
                ours.keys().eq(theirs.keys()) && is_close,
                "{question:?}\nours {ours:#?}\ngdnsd's {theirs:#?}"
            );
        }
        backends.pop();
    }
}

#[test]
fn a_faulty_configuration_is_refused_with_its_line() {
    let faults = [
        (
            "gdnsd/plugins.d/weighted",
            "a => [ 127.0.0.2, 50 ]",
            "a [ 127.0.0.2 ]",
            "weighted:3: `=>` is missing after a",
        ),
        ("gdnsd/config", "$include{plugins.d}", "$include{config}", "nested more than 64 deep"),
        (
            "gdnsd/config",
            "$include{plugins.d}",
            "$include{none}",
            "config:21: there is no none to include",
        ),
        (
            "gdnsd/zones/example.com",
            "60/60 DYNA multifo",
            "60/x DYNA multifo",
            "example.com:11: this is no TTL",
        ),
        ("gdnsd/zones/parts/inner", "$TTL 77", "$INCLUDE inner", "includes itself"),
    ];
    for (file, good, bad, cause) in faults {
        let lab = example(80);
        lab.folder.edit(file, good, bad);
        assert_holds!(lab.fail("import gdnsd gdnsd"), cause);
        assert!(!lab.folder.path().join("zones").exists());
    }
    let lab = example(80);
    lab.folder.edit("gdnsd/plugins.d/meta", "%simplefo!dead", "%metafo!nested");
    assert_holds!(
        lab.run("import gdnsd gdnsd"),
        "nested.example.com: THE NAME IS LEFT OUT: its resources refer to each other"
    );
}
