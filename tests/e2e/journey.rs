//! What the README and the manual promise, tried as a new user would.

use std::path::Path;

use serde_json::json;
use windrose_harness::{ZONE_HEAD, city, free_port, mmdb};

use crate::assert_holds;
use crate::rig::{Lab, Nginx, ROOT, blocks, certify, service, web_check};

#[test]
fn the_demo_shows_a_failover_and_a_swap() {
    let port = free_port();
    let output = Lab::new("", "").run(&format!("demo --once --port {port}"));
    assert_holds!(
        output,
        &format!("dig @127.0.0.1 -p {port} www.example.com"),
        "fra 127.0.0.11   0%",
        "TTL 5 s",
        "were answered"
    );
}

#[test]
fn a_back_end_that_stops_leaves_the_answers() {
    let port = free_port();
    let [first, _second, _third] =
        ["127.0.0.2", "127.0.0.3", "127.0.0.4"].map(|ip| Nginx::http(ip, port));
    let endpoints = ["127.0.0.2", "127.0.0.3", "127.0.0.4"];
    let lab = Lab::serve(
        "",
        &(web_check(port, "expect = \"ok\"") + &service("check = \"web\"", &endpoints)),
    );
    assert_eq!(lab.answered().len(), 3);
    drop(first);
    lab.wait_for_answers(&["127.0.0.3", "127.0.0.4"]);
}

#[test]
fn every_configuration_in_the_manual_loads() {
    let pages =
        std::fs::read_dir(Path::new(ROOT).join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = pages.filter(|it| it.extension().is_some_and(|it| it == "md"));
    let pages = pages.chain([Path::new(ROOT).join("README.md")]);
    let examples: Vec<_> = pages
        .flat_map(|page| blocks(page, "toml"))
        .filter(|it| !it.contains("[[step]]") && !it.contains("[[compare]]"))
        .collect();
    assert!(examples.len() >= 2);
    for example in examples {
        let needs_hub = example.contains("agents = [").then_some("agents = \"127.0.0.1\"\n");
        let lab = Lab::new("", &(needs_hub.unwrap_or_default().to_owned() + &example));
        let records = [city("EU", "DE", [1.0, 2.0]), json!({ "autonomous_system_number": 1 })];
        for (record, name) in ["GeoLite2-City.mmdb", "GeoLite2-ASN.mmdb"].into_iter().enumerate() {
            lab.folder.write(name, mmdb(&records, [("10.0.0.0/8".parse().unwrap(), record)]));
        }
        if example.contains("[server]") || example.contains("[agent]") {
            lab.folder.write("windrose.toml", &example);
            lab.folder.write("example.com.zone", ZONE_HEAD);
        }
        lab.folder.write("ca.pem", Nginx::https("127.0.0.2", free_port(), "unused").1);
        lab.folder.write("nats.password", "secret");
        let pem = certify("localhost").0;
        for name in ["admin.pem", "admin.key"] {
            lab.folder.write(name, &pem);
        }
        let output = lab.run("check");
        assert!(output.starts_with("ok: ") && output.lines().count() == 1, "{example}\n{output}");
    }
}

#[test]
fn the_manuals_scenarios_run() {
    let lab = Lab::new("", "");
    let page = "docs/writing-policies.md";
    lab.folder.write("a.toml", blocks(page, "toml").remove(0));
    assert_holds!(lab.run("policy test least-load a.toml"), "2 of 2 steps passed");
    lab.folder.write("b.toml", blocks("docs/simulator.md", "toml").remove(0));
    assert_holds!(lab.run("sim load b.toml --runs 1"), "50 client groups", "max=300s");
}
