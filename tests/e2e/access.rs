//! Named tokens, and what each may reach.

use serde_json::{Value, json};
use windrose_harness::wait_until;

use crate::assert_holds;
use crate::rig::{Lab, WWW, named_service, service};

const OTHER: &str = "secret.example.com";

fn two_services() -> Lab {
    Lab::serve(
        "alias CNAME secret",
        &(service("", &["192.0.2.1 site = \"fra\"", "192.0.2.2"])
            + &named_service(OTHER, "", &["192.0.2.3 site = \"fra\"", "192.0.2.4"])),
    )
}

#[test]
fn a_token_is_stored_hashed_outlives_a_restart_and_ends_when_revoked() {
    let mut lab = two_services();
    let token = lab.token("Deploy --role operator");
    assert!(!lab.folder.read("state/tokens.msgpack").contains(&token[3..]));
    assert_holds!(lab.fail("token create deploy"), "already");
    assert_holds!(
        lab.fail("token create a --role admin --service www.example.com"),
        "cannot be limited"
    );
    assert_holds!(
        lab.fail("token create a --service ww.example.com"),
        "did you mean www.example.com"
    );
    lab.restart();
    assert_holds!(lab.run("token list"), "deploy  operator", "tester");

    lab.folder.write("deploy.token", &token);
    lab.run("policy load www.example.com hash --token-file deploy.token");
    assert_eq!(lab.json("policy list")["history"][0]["by"], "deploy");
    assert_holds!(lab.fail("reload --token-file deploy.token"), "needs the role admin");
    lab.run("token revoke deploy");
    assert_holds!(lab.fail("drain --site fra --token-file deploy.token"), "revoked");
    assert_eq!(lab.metric("windrose_unauthorised_requests_total"), 1.0);

    lab.kill();
    lab.folder.write("state/tokens.msgpack", include_bytes!("../fixtures/tokens-1.msgpack"));
    lab.start();
    let who = json!({ "name": "first", "role": "operator", "services": [WWW] });
    assert_eq!(lab.call(include_str!("../fixtures/tokens-1.txt"), "whoami", None), (200, who));
}

#[test]
fn a_limited_token_neither_sees_nor_changes_another_service() {
    let lab = two_services();
    let token = lab.token("web --role operator --service WWW.example.com.");
    for (name, endpoint) in [(WWW, "192.0.2.2"), (OTHER, "192.0.2.4")] {
        lab.run(&format!("policy load {name} hash"));
        lab.run(&format!("drain {name} {endpoint}"));
        lab.dig(name);
    }
    for route in ["usage", "usage.csv?by=endpoint", "status", "overview", "policies", "events"] {
        let [all, own] =
            [lab.read(route), lab.call(&token, route, None).1].map(|it| it.to_string());
        assert!(
            all.contains(OTHER)
                && own.contains(WWW)
                && !own.contains(OTHER)
                && !own.contains("192.0.2.4"),
            "{route}: {own}"
        );
    }
    let named = ["status", "policies", "history", "events", "usage", "usage.csv"]
        .map(|it| format!("{it}?service={OTHER}"));
    let whole = [
        "history",
        "history/latency",
        "usage?by=outcome",
        "latency",
        "clusters",
        "clusters/prefixes",
        "tokens",
    ];
    let explained = [OTHER, "alias.example.com"].map(|it| format!("explain?name={it}"));
    for route in named.iter().chain(&explained).map(String::as_str).chain(whole) {
        assert_eq!(lab.call(&token, route, None).0, 403, "{route}");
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
        assert_eq!(lab.call(&token, route, Some(body)).0, 403, "{route}");
    }
    for url in [OTHER, "192.0.2.3"] {
        assert_eq!(lab.call(&token, "page-check", Some(json!({ "url": url }))).0, 422);
    }
    assert_eq!(lab.call(&token, "policies/rollback", Some(json!({ "service": WWW }))).0, 200);
}

#[test]
fn requests_made_for_another_site_or_through_a_proxy_are_refused() {
    let lab = two_services();
    let token = format!("Authorization: Bearer {}", lab.folder.read("state/admin.token").trim());
    let own = format!("Origin: http://{}", lab.admin);
    let cases = [
        ("Origin: http://elsewhere.example", 403),
        ("Origin: null", 403),
        ("Sec-Fetch-Site: same-site", 403),
        (&own, 200),
    ];
    for (header, status) in cases {
        assert_eq!(
            lab.curl("/api/v1/reload", &["-H", header, "-H", &token, "-d", ""]).0,
            status,
            "{header}"
        );
    }
    assert_eq!(lab.curl("/api/v1/status", &["-H", "X-Forwarded-For: 192.0.2.9"]).0, 401);
    assert_holds!(lab.curl("/", &["-i"]).1, "frame-ancestors 'none'", "nosniff");
}

#[test]
fn the_audit_log_has_every_change_and_refusal_with_who_made_it() {
    let mut lab = two_services();
    let viewer = lab.token("guest");
    lab.run("drain --site fra");
    lab.call(&viewer, "undrain", Some(json!({ "site": "fra", "by": "someone else" })));
    lab.fail("policy load www.example.com nothing\n{\"forged\":1}");
    lab.edit("name = \"www.example.com\"", "name = \"www.example.com\"\nselect = \"hash\"");
    lab.process().signal(nix::sys::signal::Signal::SIGHUP);
    let path = lab.folder.path().join("state/audit.log");
    wait_until("the reload is audited", || {
        std::fs::read_to_string(&path).is_ok_and(|it| it.contains("SIGHUP"))
    });

    let log = lab.folder.read("state/audit.log");
    assert!(!log.contains(&viewer));
    let line = |text| {
        let it: Value = serde_json::from_str(text).unwrap();
        json!([it["action"], it["by"], it["token"], it["from"], it["refused"]])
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
    assert_eq!(log.lines().map(line).collect::<Value>(), expected, "{log}");
    assert_holds!(log, "site fra is drained", "the token guest is made, as viewer of all services");
}
