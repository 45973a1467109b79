//! Checks the OpenAPI document against the routes, their roles and their bodies.

use std::process::Command;

use serde_json::{Value, json};
use windrose_harness::{free_port, wait_until};

use crate::rig::{Backend, Fleet, Named, ROOT, Successors, WWW, run_command, service, web_check};

/// A Python script that validates values against their JSON schemas.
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

    let server = &fleet.nodes[0];
    wait_until("the zone has a key", || !server.api_get("dnssec")[0]["keys"][0].is_null());

    // This is the heartbeat of a node that is never heard again.
    let heartbeat = b"\x83\xa7version\x01\xa4from\xa4gone\xa7content\x80";
    fleet.nats.publish("windrose.state.node.gone", heartbeat);
    wait_until("that node is known", || server.run("status").contains("UNREACHABLE"));

    let key = run_command(
        Command::new("dnssec-keygen")
            .args("-q -a 15 -f KSK example.com".split(' '))
            .current_dir(server.dir.path()),
        true,
    );
    let [public, private] =
        ["key", "private"].map(|extension| server.dir.read(&format!("{}.{extension}", key.trim())));
    let zone = json!({ "zone": "example.com" });
    let tag = server.api_get("dnssec")[0]["keys"][0]["tag"].take();

    let mut successors = Successors::default();
    let document = server.api_get("openapi.json");
    let path = format!("{ROOT}/docs/openapi.json");
    let text = serde_json::to_string_pretty(&document).unwrap() + "\n";
    if std::env::var_os("UPDATE_OPENAPI").is_some() {
        std::fs::write(&path, &text).unwrap();
    }
    assert!(
        std::fs::read_to_string(&path).unwrap() == text,
        "{path} is stale; run this with UPDATE_OPENAPI=1"
    );

    let tokens = ["viewer", "operator", "admin"]
        .map(|role| (role, server.create_token(&format!("an-{role} --role {role}"))));

    server.answered_addresses();
    server.run("push");

    let www = json!({ "service": WWW });
    let site = json!({ "site": "fra" });
    let changes = [
        ("policies", json!({ "service": WWW, "role": "select", "policy": "hash", "shadow": true })),
        ("policies/promote", www.clone()),
        ("policies/rollback", www),
        ("policies", json!({ "service": WWW, "role": "ttl", "policy": "health-ttl", "canary": 5 })),
        ("page-check", json!({ "url": format!("{WWW}:{port}") })),
        ("undrain", site.clone()),
        ("drain", site),
        ("push/files", json!("text")),
        ("push/missing", json!({ "config": "a", "files": {} })),
        ("push", json!({ "rollback": true })),
        ("fleet/forget", json!({ "node": "gone" })),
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

    let paths = document["paths"].as_object().unwrap();
    let routes = |method| {
        paths
            .iter()
            .filter(move |(_, operations)| operations.get(method).is_some())
            .filter_map(|(path, _)| path.strip_prefix("/api/v1/"))
    };
    assert!(
        routes("post").all(|route| changes.iter().any(|(example, _)| *example == route)),
        "a route has no example"
    );

    let posts = changes.iter().map(|(route, body)| (*route, Some(body.clone())));
    let gets = routes("get").map(|route| (route, None));
    let mut cases = Vec::new();
    for (route, body) in posts.chain(gets) {
        let method = if body.is_some() { "post" } else { "get" };
        let operation = &paths[&format!("/api/v1/{route}")][method];
        let has_parameter = |name: &&str| {
            let mut parameters = operation["parameters"].as_array().into_iter().flatten();
            parameters.any(|parameter| parameter["name"] == *name)
        };
        let parameter = ["name", "service"].into_iter().find(has_parameter);
        let query = parameter.map_or(String::new(), |name| format!("?{name}={WWW}"));

        let mut add_case = |part: &Value, value: Value| {
            if let Some(schema) = part["content"]["application/json"].get("schema") {
                cases.push(json!([route, schema, value]));
            }
        };
        if let Some(body) = &body {
            add_case(&operation["requestBody"], body.clone());
        }

        // Every role below the documented one must be refused.
        let required_role = &operation["security"][0]["token"][0];
        let least_role = tokens.iter().position(|(role, _)| *required_role == *role).unwrap();
        for (index, (role, token)) in tokens[..=least_role].iter().enumerate() {
            let (status, reply) = server.api_call(token, &format!("{route}{query}"), body.clone());
            successors.record(reply["message"].as_str().unwrap_or_default());
            assert_eq!(
                status,
                if index == least_role { 200 } else { 403 },
                "{route} as {role}: {reply}"
            );
            add_case(&operation["responses"][if status == 200 { "200" } else { "default" }], reply);
        }
    }

    for path in paths.keys().filter(|path| !path.starts_with("/api/")) {
        assert_eq!(server.curl(path, &[]).0, 200);
    }

    let file = server.dir.write("cases.json", json!([document["components"], cases]).to_string());
    run_command(Command::new("/usr/bin/python3").args(["-c", VALIDATE]).arg(file), true);
}
