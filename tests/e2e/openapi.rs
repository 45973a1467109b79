//! Holds the API's description to the routes, their roles and their bodies.

use std::process::Command;

use serde_json::{Value, json};
use windrose_harness::{free_port, wait_until};

use crate::rig::{Backend, Fleet, Heirs, Named, ROOT, WWW, outputs, service, web_check};

const VALIDATE: &str = "
import json, sys, jsonschema
components, cases = json.load(open(sys.argv[1]))
for name, schema, value in cases:
    print(name)
    jsonschema.Draft202012Validator({'allOf': [schema], 'components': components}).validate(value)";

#[test]
fn every_operation_is_served_as_it_is_described() {
    let port = free_port();
    let _backend = Backend::start("127.0.0.2", port);
    let named = Named::start("", "allow-transfer { any; };");
    let mut fleet = Fleet::<1>::new(
        &(web_check(port, "")
            + "[forward]\nupstreams = \"127.0.0.1:1\"\nallow = \"127.0.0.1\"\n"
            + &service("check = \"web\"", &["127.0.0.2 site = \"fra\", spare = [\"127.0.0.3\"]"])),
    );
    fleet.nodes[0].edit("[fleet]", &format!("[fleet]\nsecret = \"{}\"", "s".repeat(32)));
    fleet.nodes[0].edit(
        "[server]",
        &format!("primaries = \"127.0.0.1:{}\"\ndnssec = true\n[server]", named.port),
    );
    fleet.start();
    let lab = &fleet.nodes[0];
    wait_until("it has a key", || !lab.read("dnssec")[0]["keys"][0].is_null());
    let key = outputs(
        Command::new("dnssec-keygen")
            .args("-q -a 15 -f KSK example.com".split(' '))
            .current_dir(lab.folder.path()),
        true,
    );
    let [public, private] =
        ["key", "private"].map(|it| lab.folder.read(&format!("{}.{it}", key.trim())));
    let (zone, tag) =
        (json!({ "zone": "example.com" }), lab.read("dnssec")[0]["keys"][0]["tag"].take());
    let mut heirs = Heirs::default();
    let (description, path) = (lab.read("openapi.json"), format!("{ROOT}/docs/openapi.json"));
    let text = serde_json::to_string_pretty(&description).unwrap() + "\n";
    if std::env::var_os("UPDATE_OPENAPI").is_some() {
        std::fs::write(&path, &text).unwrap();
    }
    assert!(
        std::fs::read_to_string(&path).unwrap() == text,
        "{path} is stale; run this with UPDATE_OPENAPI=1"
    );

    let tokens =
        ["viewer", "operator", "admin"].map(|it| (it, lab.token(&format!("an-{it} --role {it}"))));
    lab.answered();
    lab.run("push");
    let (step, site) = (json!({ "service": WWW }), json!({ "site": "fra" }));
    let changes = [
        ("policies", json!({ "service": WWW, "role": "select", "policy": "hash", "shadow": true })),
        ("policies/promote", step.clone()),
        ("policies/rollback", step),
        ("policies", json!({ "service": WWW, "role": "ttl", "policy": "health-ttl", "canary": 5 })),
        ("page-check", json!({ "url": format!("{WWW}:{port}") })),
        ("undrain", site.clone()),
        ("drain", site),
        ("push/files", json!("text")),
        ("push/missing", json!({ "config": "a", "files": {} })),
        ("push", json!({ "rollback": true })),
        ("reload", json!({})),
        ("cache/flush", json!({ "name": "example.org" })),
        ("hints", json!("text")),
        ("dnssec/rollover", zone.clone()),
        (
            "dnssec/import",
            json!({ "keys": [{ "name": "a", "public": public, "private": private }] }),
        ),
        ("dnssec/confirm", json!({ "zone": "example.com", "tag": tag })),
        ("transfer", zone),
        ("acme/present", json!({ "name": WWW, "value": "a" })),
        ("acme/cleanup", json!({ "name": "example.com" })),
        ("upgrade", json!({})),
        ("tokens", json!({ "name": "new", "role": "viewer" })),
        ("tokens/revoke", json!({ "name": "new" })),
    ];
    let paths = description["paths"].as_object().unwrap();
    let routes = |method| {
        paths
            .iter()
            .filter(move |it| it.1.get(method).is_some())
            .filter_map(|it| it.0.strip_prefix("/api/v1/"))
    };
    assert!(
        routes("post").all(|route| changes.iter().any(|it| it.0 == route)),
        "a route has no example"
    );

    let mut cases = Vec::new();
    for (route, body) in changes
        .iter()
        .map(|(route, body)| (*route, Some(body.clone())))
        .chain(routes("get").map(|it| (it, None)))
    {
        let operation =
            &paths[&format!("/api/v1/{route}")][if body.is_some() { "post" } else { "get" }];
        let takes = |name| {
            operation["parameters"]
                .as_array()
                .is_some_and(|it| it.iter().any(|it| it["name"] == name))
        };
        let query = ["name", "service"]
            .into_iter()
            .find(|&it| takes(it))
            .map_or(String::new(), |it| format!("?{it}={WWW}"));
        let mut check = |part: &Value, value: Value| {
            cases.extend(
                part["content"]["application/json"]
                    .get("schema")
                    .map(|it| json!([route, it, value])),
            );
        };
        body.iter().for_each(|it| check(&operation["requestBody"], it.clone()));
        let least =
            tokens.iter().position(|it| operation["security"][0]["token"][0] == it.0).unwrap();
        for (index, (role, token)) in tokens[..=least].iter().enumerate() {
            let (status, reply) = lab.call(token, &format!("{route}{query}"), body.clone());
            heirs.note(reply["message"].as_str().unwrap_or_default());
            assert_eq!(
                status,
                if index == least { 200 } else { 403 },
                "{route} as {role}: {reply}"
            );
            check(&operation["responses"][if status == 200 { "200" } else { "default" }], reply);
        }
    }
    for path in paths.keys().filter(|it| !it.starts_with("/api/")) {
        assert_eq!(lab.curl(path, &[]).0, 200);
    }
    let file =
        lab.folder.write("cases.json", json!([description["components"], cases]).to_string());
    outputs(Command::new("/usr/bin/python3").args(["-c", VALIDATE]).arg(file), true);
}
