//! The admin listener under stalled clients and oversized input.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::json;
use socket2::{Domain, Socket, Type};
use windrose_harness::{TEST_TIMEOUT, wait_until};

use crate::assert_contains;
use crate::rig::{TestServer, make_certificate, named_service, service};

/// Sends the start of a request from a socket that will take little of the response.
fn stall(server: &TestServer, bytes: &[u8]) -> TcpStream {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_recv_buffer_size(1024).unwrap();
    socket.set_tcp_mss(100).unwrap();
    socket.connect(&server.admin.into()).unwrap();

    let mut stream = TcpStream::from(socket);
    stream.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
    drop(stream.write_all(bytes));
    stream
}

/// Returns services whose status and metrics are too large for a stalled socket's buffers.
fn many_services() -> String {
    let numbered = |number| named_service(&format!("s{number}.example.com"), "", &["192.0.2.1"]);
    (0..600).map(numbered).collect()
}

#[test]
fn stalled_connections_lock_out_neither_a_drain_nor_the_health_route() {
    let tls = "admin_tls = { certificate = \"admin.pem\", key = \"admin.pem\" }\n";
    let services = service("", &["192.0.2.1", "192.0.2.2"]) + &many_services();
    let mut server = TestServer::new("", &(tls.to_owned() + &services));
    server.dir.write("admin.pem", make_certificate("127.0.0.1").0);
    server.start();
    let idle_sockets = server.process().open_sockets();

    let token = server.dir.read("state/admin.token");
    let post = "POST /api/v1/drain HTTP/1.1\r\nContent-Length: 100\r\n";
    let starts = [
        String::new(),
        "GET /metrics HTTP/1.1\r\n".into(),
        format!("{post}\r\n{{"),
        format!("{post}Authorization: Bearer {}\r\n\r\n{{", token.trim()),
        "\x16\x03\x01\x01\x00".into(),
        "GET /api/v1/status HTTP/1.1\r\n\r\n".into(),
        "GET /metrics HTTP/1.1\r\n\r\n".into(),
    ];
    for start in starts {
        let _stalled: Vec<_> = (0..150).map(|_| stall(&server, start.as_bytes())).collect();

        assert_eq!(server.curl("/healthz", &[]).0, 200, "{start:?}");
        assert_contains!(server.run("drain www.example.com 192.0.2.1"), "is drained");
        assert_contains!(server.run("undrain www.example.com 192.0.2.1"), "is undrained");
        assert!(server.process().open_sockets() <= idle_sockets + 64, "{start:?}");
    }
}

#[test]
fn scrapers_that_do_not_read_hold_up_no_other() {
    let server = TestServer::serve("", &many_services());
    let mut stalled = [(); 8].map(|()| stall(&server, b"GET /metrics HTTP/1.1\r\n\r\n"));
    for stream in &mut stalled {
        stream.read_exact(&mut [0]).unwrap();
    }

    assert_contains!(server.curl("/metrics", &[]).1, "{service=\"s599.example.com\"} 0\n");
}

#[test]
fn a_huge_name_is_cut_in_the_reply_and_in_the_logs() {
    let server = TestServer::serve("", &service("", &["192.0.2.1"]));
    let authorization = format!("Authorization: Bearer {}", server.dir.read("state/admin.token"));
    let post = |route: &str, body: serde_json::Value| {
        let file = format!("@{}", server.dir.write("body", body.to_string()).display());
        let options = ["-H", authorization.trim(), "--data-binary", &file];
        server.curl(&format!("/api/v1/{route}"), &options)
    };

    let huge = "a".repeat(1 << 20);
    let requests = [
        ("drain", json!({ "service": huge, "endpoint": "x" })),
        ("drain", json!({ "service": "www.example.com", "endpoint": huge })),
        ("drain", json!({ "site": huge })),
        ("drain", json!({ huge.clone(): 1 })),
        ("policies", json!({ "service": "www.example.com", "role": "select", "policy": huge })),
        ("transfer", json!({ "zone": huge })),
    ];
    for (route, body) in requests.clone() {
        let (status, reply) = post(route, body);
        assert!(status >= 400 && reply.len() < 1000, "{route}: {status}, {} bytes", reply.len());
    }
    assert_contains!(post("drain", json!({ "rollback": vec![0; 400_000] })).1, "commas");

    let audit_log = || std::fs::read_to_string(server.dir.path().join("state/audit.log"));
    wait_until("the requests are audited", || {
        audit_log().is_ok_and(|log| log.lines().count() > requests.len())
    });
    assert!(audit_log().unwrap().len() + server.log().len() < 20_000);
}
