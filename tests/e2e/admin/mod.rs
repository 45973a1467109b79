//! The admin listener: authentication, TLS, and liveness and readiness.

mod client;
mod limits;

use std::process::Command;
use std::time::Duration;

use windrose_harness::{free_port, wait_until};

use crate::assert_contains;
use crate::rig::{
    Backend, TestServer, WINDROSE, make_certificate, service, uring_is_blocked, web_check,
};

#[test]
fn on_loopback_reads_are_open_and_changes_need_a_token() {
    let server = TestServer::serve("", &service("", &["192.0.2.1", "192.0.2.2"]));
    let token = format!("Authorization: Bearer {}", server.dir.read("state/admin.token").trim());
    let drain = r#"{"service": "www.example.com", "endpoint": "192.0.2.1"}"#;

    assert_eq!(server.curl("/api/v1/status", &[]).0, 200);
    assert_eq!(server.curl("/api/v1/status", &["-H", "Host: rebound.example.net"]).0, 401);
    for route in ["drain", "undrain", "reload", "policies"].map(|route| format!("/api/v1/{route}"))
    {
        for header in ["X: y", "Authorization: Bearer", &token[..token.len() - 1]] {
            assert_eq!(server.curl(&route, &["-d", drain, "-H", header]).0, 401);
        }
    }
    assert_eq!(server.answered_addresses().len(), 2);

    let post = |route: &str, body: &str| {
        server.curl(&format!("/api/v1/{route}"), &["-H", &token, "--data-binary", body])
    };
    let oversized = format!("@{}", server.dir.write("oversized", vec![b' '; 13 << 20]).display());
    let by_path = r#"{"service": "www.example.com", "role": "select", "policy": "./x.wasm"}"#;
    let cases = [
        ("drain", "{", 400, "not the JSON expected"),
        ("drain", "{}", 422, "name a service and an endpoint"),
        ("drain", &oversized, 413, "limit of 12 MiB"),
        ("policies", by_path, 422, "send its content"),
        ("nothing", "{}", 404, "no such route"),
        ("drain", drain, 200, "is drained"),
    ];
    for (route, body, status, text) in cases {
        let response = post(route, body);
        assert_eq!(response.0, status, "{response:?}");
        assert_contains!(response.1, text);
    }
    assert_eq!(server.answered_addresses(), ["192.0.2.2"]);

    let direct_flags =
        format!("--config none.toml --admin {} --token-file state/admin.token", server.admin);
    assert_contains!(
        server.run(&format!("undrain www.example.com 192.0.2.1 {direct_flags}")),
        "is undrained"
    );
}

/// The server gets a network namespace of its own, with a second address on its loopback device.
#[test]
fn off_loopback_everything_but_metrics_and_health_needs_tls_and_a_token() {
    let server = TestServer::new("", "");
    server.edit(&server.admin.to_string(), "192.0.2.1:8053");
    server.edit("threads = 2", "admin_tls = { certificate = \"admin.pem\", key = \"admin.pem\" }");
    for name in ["admin", "renewed"] {
        let (certificate, authority) = make_certificate("192.0.2.1");
        server.dir.write(&format!("{name}.pem"), certificate);
        server.dir.write(&format!("{name}-ca.pem"), authority);
    }

    let script = r#"ip link set lo up && ip address add 192.0.2.1/32 dev lo || exit
        "$0" serve & trap "kill $!" EXIT
        get() { curl -s --noproxy '*' -m 10 -o /dev/null -w '%{http_code} ' "$@"; }
        for _ in $(seq 600); do [ "$(get 192.0.2.1:8053/readyz)" = "200 " ] && break; sleep 0.1; done
        for route in metrics healthz readyz api/v1/status ''; do get 192.0.2.1:8053/$route; done
        get -X POST -H "Authorization: Bearer $(cat state/admin.token)" 192.0.2.1:8053/api/v1/reload
        for route in '' api/v1/status; do get --cacert admin-ca.pem https://192.0.2.1:8053/$route; done
        remote="--admin https://192.0.2.1:8053 --token-file state/admin.token --ca-file"
        cp renewed.pem admin.pem
        "$0" reload $remote admin-ca.pem
        "$0" status $remote admin-ca.pem 2>&1
        "$0" token list $remote renewed-ca.pem
        echo broken > admin.pem
        "$0" reload 2>&1
        "$0" status $remote renewed-ca.pem"#;

    let unshare = |arguments: &[&str]| {
        Command::new("unshare")
            .arg("-rn")
            .args(arguments)
            .current_dir(server.dir.path())
            .output()
            .unwrap()
    };
    if !unshare(&["true"]).status.success() && std::env::var_os("CI").is_none() {
        return eprintln!("skipped: this machine allows no network namespaces");
    }

    let output = unshare(&["bash", "-c", script, &WINDROSE]);
    assert_contains!(
        String::from_utf8_lossy(&output.stdout),
        "200 200 200 403 403 403 200 401 reloaded",
        "the TLS handshake with 192.0.2.1:8053 failed: the certificate ",
        "there are no named tokens",
        "admin.pem contains no PEM certificate",
        "the last reload was refused"
    );
}

#[test]
fn the_server_is_live_before_it_is_ready_and_can_stop_while_starting() {
    let port = free_port();
    let backend = Backend::start("127.0.0.2", port);
    backend.set(|behaviour| behaviour.delay = Duration::from_secs(120));
    let check = web_check(port, "").replace("10s", "2m");
    let mut server = TestServer::new("", &(check + &service("check = \"web\"", &["127.0.0.2"])));

    let spawned = std::time::Instant::now();
    server.spawn(uring_is_blocked());
    wait_until("the first check is under way", || backend.requests("/") > 0);
    assert_eq!(server.curl("/healthz", &[]).0, 200);
    // The start waits 3 s for the check, which a busy machine may have used up.
    let readiness = server.curl("/readyz", &[]).0;
    assert!(readiness == 503 || spawned.elapsed() >= Duration::from_secs(3), "{readiness}");

    server.process().signal(nix::sys::signal::Signal::SIGTERM);
    assert!(server.process().wait().success());

    backend.set(|behaviour| behaviour.delay = Duration::ZERO);
    server.start();
    assert_eq!(server.curl("/readyz", &[]), (200, "ready\n".into()));
}
