//! What the README and the manual promise, tried as a new user would.

use std::path::Path;

use serde_json::json;
use windrose_harness::{ZONE_HEAD, city, free_port, mmdb};

use crate::assert_contains;
use crate::rig::{Nginx, ROOT, TestServer, code_blocks, make_certificate, service, web_check};

#[test]
fn the_demo_shows_a_failover_and_a_swap() {
    let port = free_port();
    let output = TestServer::new("", "").run(&format!("demo --once --port {port}"));
    assert_contains!(
        output,
        &format!("dig @127.0.0.1 -p {port} www.example.com"),
        "fra 127.0.0.11   0%",
        "TTL 5 s",
        "were answered"
    );
}

#[test]
fn a_stopped_backend_leaves_the_answers() {
    let port = free_port();
    let [first, _second, _third] =
        ["127.0.0.2", "127.0.0.3", "127.0.0.4"].map(|ip| Nginx::http(ip, port));
    let endpoints = ["127.0.0.2", "127.0.0.3", "127.0.0.4"];
    let server = TestServer::serve(
        "",
        &(web_check(port, "expect = \"ok\"") + &service("check = \"web\"", &endpoints)),
    );
    assert_eq!(server.answered_addresses().len(), 3);

    drop(first);
    server.wait_for_answers(&["127.0.0.3", "127.0.0.4"]);
}

#[test]
fn every_configuration_in_the_manual_loads() {
    let docs = std::fs::read_dir(Path::new(ROOT).join("docs")).unwrap();
    let pages = docs
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|extension| extension == "md"))
        .chain([Path::new(ROOT).join("README.md")]);
    let examples: Vec<_> = pages
        .flat_map(|page| code_blocks(page, "toml"))
        .filter(|example| !example.contains("[[step]]") && !example.contains("[[compare]]"))
        .collect();
    assert!(examples.len() >= 2);

    for example in examples {
        let listener = if example.contains("agents = [") { "agents = \"127.0.0.1\"\n" } else { "" };
        let server = TestServer::new("", &format!("{listener}{example}"));

        let records = [city("EU", "DE", [1.0, 2.0]), json!({ "autonomous_system_number": 1 })];
        for (record, name) in ["GeoLite2-City.mmdb", "GeoLite2-ASN.mmdb"].into_iter().enumerate() {
            server.dir.write(name, mmdb(&records, [("10.0.0.0/8".parse().unwrap(), record)]));
        }
        if example.contains("[server]") || example.contains("[agent]") {
            server.dir.write("windrose.toml", &example);
            server.dir.write("example.com.zone", ZONE_HEAD);
        }
        server.dir.write("ca.pem", Nginx::https("127.0.0.2", free_port(), "unused").1);
        server.dir.write("nats.password", "secret");
        let pem = make_certificate("localhost").0;
        for name in ["admin.pem", "admin.key"] {
            server.dir.write(name, &pem);
        }

        let output = server.run("check");
        assert!(output.starts_with("ok: ") && output.lines().count() == 1, "{example}\n{output}");
    }
}

#[test]
fn the_manuals_scenarios_run() {
    let server = TestServer::new("", "");
    let page = "docs/writing-policies.md";
    server.dir.write("a.toml", code_blocks(page, "toml").remove(0));
    assert_contains!(server.run("policy test least-load a.toml"), "2 of 2 steps passed");

    server.dir.write("b.toml", code_blocks("docs/simulator.md", "toml").remove(0));
    assert_contains!(server.run("sim load b.toml --runs 1"), "50 client groups", "max=300s");
}
