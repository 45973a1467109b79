//! What the README and the manual promise, tried as a new user would.

use std::path::Path;

use windrose_harness::{ZONE_HEAD, free_port};

use crate::assert_holds;
use crate::rig::{Lab, Nginx, service, web_check};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// The fenced blocks of one language in a Markdown file.
fn blocks(page: &Path, language: &str) -> Vec<String> {
    let text = std::fs::read_to_string(page).unwrap();
    let fence = format!("```{language}\n");
    text.split(&fence).skip(1).map(|rest| rest.split_once("```").unwrap().0.into()).collect()
}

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
fn a_back_end_stops_and_the_manuals_policy_is_built_and_loaded() {
    let port = free_port();
    let [first, _second, _third] =
        ["127.0.0.2", "127.0.0.3", "127.0.0.4"].map(|ip| Nginx::http(ip, port));
    let endpoints = ["127.0.0.2 cost = 1", "127.0.0.3 cost = 3", "127.0.0.4 cost = 2"];
    let lab = Lab::serve(
        "",
        &(web_check(port, "expect = \"ok\"") + &service("check = \"web\"", &endpoints)),
    );
    assert_eq!(lab.answered().len(), 3);
    drop(first);
    lab.wait_for_answers(&["127.0.0.3", "127.0.0.4"]);

    let (root, page) = (Path::new(ROOT), Path::new(ROOT).join("docs/policies.md"));
    let manifest =
        blocks(&page, "toml").into_iter().find(|it| it.starts_with("[package]")).unwrap();
    lab.folder.write("cheapest/Cargo.toml", manifest.replace("../windrose", ROOT));
    // The bundled policies' versions and build folder spare a second build of the SDK.
    lab.folder
        .write("cheapest/Cargo.lock", std::fs::read(root.join("policies/Cargo.lock")).unwrap());
    lab.folder.write(
        "cheapest/.cargo/config.toml",
        format!("build.target-dir = {:?}", root.join("policies/target")),
    );
    let source = blocks(&page, "rust").remove(0);
    lab.folder.write("cheapest/src/lib.rs", &source);
    lab.run("policy build cheapest");
    lab.run("policy load www.example.com cheapest/cheapest.wasm --param max_load=10000");
    assert_eq!(lab.dig("+short www.example.com"), "127.0.0.4");
    assert_eq!(lab.answered(), ["127.0.0.4"]);
    assert_holds!(
        lab.fail("policy load www.example.com cheapest/cheapest.wasm"),
        "missing parameter `max_load`"
    );

    lab.folder.edit(
        "cheapest/src/lib.rs",
        "-> usize {",
        "-> usize { assert!(self.max_load < 0.0, \"no luck\");",
    );
    lab.run("policy build cheapest");
    assert_holds!(
        lab.fail("policy load www.example.com cheapest/cheapest.wasm --param max_load=1"),
        "panicked at src/lib.rs",
        "no luck"
    );
}

#[test]
fn every_configuration_in_the_manual_loads() {
    let pages =
        std::fs::read_dir(Path::new(ROOT).join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = pages.chain([Path::new(ROOT).join("README.md")]);
    let examples: Vec<_> = pages
        .flat_map(|page| blocks(&page, "toml"))
        .filter(|it| !it.starts_with("[package]"))
        .collect();
    assert!(examples.len() >= 2);
    for example in examples {
        let lab = Lab::new("", &example);
        if example.contains("[server]") {
            lab.folder.write("windrose.toml", &example);
            lab.folder.write("example.com.zone", ZONE_HEAD);
        }
        lab.folder.write("ca.pem", Nginx::https("127.0.0.2", free_port(), "unused").1);
        let output = lab.run("check");
        assert!(output.starts_with("ok: ") && output.lines().count() == 1, "{example}\n{output}");
    }
}
