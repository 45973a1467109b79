//! Named tokens, their permissions, and the audit log.

use serde_json::{Value, json};
use windrose_harness::wait_until;

use crate::assert_contains;
use crate::rig::{TestServer, WWW, named_service, service};

const OTHER: &str = "secret.example.com";

fn two_services() -> TestServer {
    TestServer::serve(
        "alias CNAME secret",
        &(service("", &["192.0.2.1 site = \"fra\"", "192.0.2.2"])
            + &named_service(OTHER, "", &["192.0.2.3 site = \"fra\"", "192.0.2.4"])),
    )
}

#[test]
fn a_token_is_stored_hashed_survives_a_restart_and_can_be_revoked() {
    let mut server = two_services();
    let token = server.create_token("Deploy --role operator");
    assert!(!server.dir.read("state/tokens.msgpack").contains(&token[3..]));

    assert_contains!(server.run_failing("token create deploy"), "already");
    assert_contains!(
        server.run_failing("token create a --role admin --service www.example.com"),
        "cannot be limited"
    );
    assert_contains!(
        server.run_failing("token create a --service ww.example.com"),
        "did you mean www.example.com"
    );

    server.restart();
    assert_contains!(server.run("token list"), "deploy  operator", "tester");

    server.dir.write("deploy.token", &token);
    server.run("policy load www.example.com hash --token-file deploy.token");
    assert_eq!(server.json("policy list")["history"][0]["by"], "deploy");
    assert_contains!(
        server.run_failing("reload --token-file deploy.token"),
        "needs the role admin"
    );

    server.run("token revoke deploy");
    assert_contains!(server.run_failing("drain --site fra --token-file deploy.token"), "revoked");
    assert_eq!(server.metric("windrose_unauthorised_requests_total"), 1.0);

    server.kill();
    server.dir.write("state/tokens.msgpack", include_bytes!("../fixtures/tokens-1.msgpack"));
    server.start();
    let identity = json!({ "name": "first", "role": "operator", "services": [WWW] });
    assert_eq!(
        server.api_call(include_str!("../fixtures/tokens-1.txt"), "whoami", None),
        (200, identity)
    );
}

#[test]
fn a_limited_token_neither_sees_nor_changes_another_service() {
    let server = two_services();
    let token = server.create_token("web --role operator --service WWW.example.com.");
    for (name, endpoint) in [(WWW, "192.0.2.2"), (OTHER, "192.0.2.4")] {
        server.run(&format!("policy load {name} hash"));
        server.run(&format!("drain {name} {endpoint}"));
        server.dig(name);
    }

    for route in ["usage", "usage.csv?by=endpoint", "status", "overview", "policies", "events"] {
        let all = server.api_get(route).to_string();
        let visible = server.api_call(&token, route, None).1.to_string();
        assert!(all.contains(OTHER) && visible.contains(WWW), "{route}: {visible}");
        assert!(!visible.contains(OTHER) && !visible.contains("192.0.2.4"), "{route}: {visible}");
    }

    let about_other = ["status", "policies", "history", "events", "usage", "usage.csv"]
        .map(|route| format!("{route}?service={OTHER}"));
    let server_wide = [
        "history",
        "history/latency",
        "usage?by=outcome",
        "latency",
        "clusters",
        "clusters/prefixes",
        "tokens",
    ];
    let explained = [OTHER, "alias.example.com"].map(|name| format!("explain?name={name}"));
    for route in about_other.iter().chain(&explained).map(String::as_str).chain(server_wide) {
        assert_eq!(server.api_call(&token, route, None).0, 403, "{route}");
    }

    let changes = [
        ("drain", json!({ "service": OTHER, "endpoint": "192.0.2.3" })),
        ("undrain", json!({ "service": OTHER, "endpoint": "192.0.2.4" })),
        ("drain", json!({ "site": "fra" })),
        ("policies", json!({ "service": OTHER, "role": "select", "policy": "failover" })),
        ("policies/promote", json!({ "service": OTHER })),
        ("policies/rollback", json!({ "service": OTHER })),
    ];
    for (route, body) in changes {
        assert_eq!(server.api_call(&token, route, Some(body)).0, 403, "{route}");
    }

    for url in [OTHER, "192.0.2.3"] {
        assert_eq!(server.api_call(&token, "page-check", Some(json!({ "url": url }))).0, 422);
    }
    assert_eq!(
        server.api_call(&token, "policies/rollback", Some(json!({ "service": WWW }))).0,
        200
    );
}

#[test]
fn cross_origin_and_proxied_requests_are_refused() {
    let server = two_services();
    let token = format!("Authorization: Bearer {}", server.dir.read("state/admin.token").trim());
    let same_origin = format!("Origin: http://{}", server.admin);
    let cases = [
        ("Origin: http://elsewhere.example", 403),
        ("Origin: null", 403),
        ("Sec-Fetch-Site: same-site", 403),
        (&same_origin, 200),
    ];

    for (header, status) in cases {
        assert_eq!(
            server.curl("/api/v1/reload", &["-H", header, "-H", &token, "-d", ""]).0,
            status,
            "{header}"
        );
    }

    assert_eq!(server.curl("/api/v1/status", &["-H", "X-Forwarded-For: 192.0.2.9"]).0, 401);
    assert_contains!(server.curl("/", &["-i"]).1, "frame-ancestors 'none'", "nosniff");
}

#[test]
fn the_audit_log_records_every_change_and_refusal_with_its_author() {
    let mut server = two_services();
    let viewer = server.create_token("guest");

    server.run("drain --site fra");
    server.api_call(&viewer, "undrain", Some(json!({ "site": "fra", "by": "someone else" })));
    server.run_failing("policy load www.example.com nothing\n{\"forged\":1}");
    server.edit("name = \"www.example.com\"", "name = \"www.example.com\"\nselect = \"hash\"");
    server.process().signal(nix::sys::signal::Signal::SIGHUP);

    let path = server.dir.path().join("state/audit.log");
    wait_until("the reload is audited", || {
        std::fs::read_to_string(&path).is_ok_and(|log| log.contains("SIGHUP"))
    });

    let log = server.dir.read("state/audit.log");
    assert!(!log.contains(&viewer));
    let summarise = |text| {
        let entry: Value = serde_json::from_str(text).unwrap();
        json!([entry["action"], entry["by"], entry["token"], entry["from"], entry["refused"]])
    };
    let expected = json!([
        ["start", "(the server)", null, null, false],
        ["tokens", "tester", "admin", "127.0.0.1", false],
        ["drain", "tester", "admin", "127.0.0.1", false],
        ["undrain", "guest", "guest", "127.0.0.1", true],
        ["policies", "tester", "admin", "127.0.0.1", true],
        ["policy", "(the file)", null, null, false],
        ["reload", "(SIGHUP)", null, null, false],
    ]);
    assert_eq!(log.lines().map(summarise).collect::<Value>(), expected, "{log}");
    assert_contains!(
        log,
        "site fra is drained",
        "the token guest is made, as viewer of all services"
    );
}
