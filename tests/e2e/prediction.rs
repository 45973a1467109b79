//! Prefetching by the forwarder, from predictions and from hints.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use hickory_proto::rr::RecordType;
use windrose_harness::{TEST_TIMEOUT, free_port, wait_until};

use crate::assert_contains;
use crate::rig::{
    NO_DISCARD_TIMEOUT, Resolver, ScriptedUpstream, TestServer, address_reply, recursive_query,
};

const PREDICT: &str = "predict = true";
const PREDICTIONS_MADE: &str = "windrose_predictions_made_total";

/// Has each of thirty clients query these names, in order.
fn train(server: &TestServer, names: &[&str]) {
    for client in 2..32 {
        let socket = UdpSocket::bind(SocketAddr::from(([127, 0, 9, client], 0))).unwrap();
        socket.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
        for name in names {
            socket.send_to(&recursive_query(name, RecordType::A).bytes(), server.dns).unwrap();
            while socket
                .recv(&mut [0; 512])
                .is_err_and(|error| error.kind() == std::io::ErrorKind::Interrupted)
            {}
        }
    }

    // The prefetcher learns from cache hits after a short delay.
    std::thread::sleep(Duration::from_millis(200));
}

fn forwarder(upstream: SocketAddr, keys: &str) -> TestServer {
    let server = TestServer::forwarder(&[upstream], "", keys);
    server.edit("allow = \"127.0.0.1\"", "allow = \"127.0.0.0/8\"");
    server
}

#[test]
fn a_pair_of_names_is_learnt_from_thirty_clients_and_survives_a_restart() {
    let upstream = ScriptedUpstream::start(|query| {
        let is_brief = query.queries[0].name().to_string().starts_with("brief");
        vec![address_reply(query, 1, if is_brief { 9 } else { 600 })]
    });
    let mut server = forwarder(upstream.address, PREDICT).started();

    train(&server, &["page.example", "part.example", "brief.example", "5.9.0.127.in-addr.arpa"]);
    server.stop();

    let saved = server.dir.read("state/predictions.msgpack");
    assert!(saved.contains("part.example") && !saved.contains("127"));
    if std::env::var_os("UPDATE_FIXTURES").is_some() {
        std::fs::copy(
            server.dir.path().join("state/predictions.msgpack"),
            "tests/fixtures/predictions-1.msgpack",
        )
        .unwrap();
    }

    for fixture in [None, Some(include_bytes!("../fixtures/predictions-1.msgpack"))] {
        if let Some(bytes) = fixture {
            server.dir.write("state/predictions.msgpack", bytes);
        }
        upstream.queries.lock().unwrap().clear();
        server.start();

        server.resolve("page.example");
        wait_until("the part is cached", || server.metric("windrose_cache_entries") == 2.0);
        server.resolve("part.example");
        assert_eq!(
            (upstream.query_count("brief.example"), server.metric("windrose_cache_misses_total")),
            (0, 1.0)
        );
        assert_eq!(
            [PREDICTIONS_MADE, "windrose_predictions_used_total"]
                .map(|series| server.metric(series)),
            [1.0, 1.0]
        );
        server.stop();
    }
}

#[test]
fn two_predicting_servers_that_forward_to_each_other_go_quiet() {
    let origin = TestServer::serve("*.x 10 A 192.0.2.1\n*.y 10 A 192.0.2.2", "");
    let port = free_port();
    let _unbound = Resolver::unbound(port, origin.dns, &[NO_DISCARD_TIMEOUT]);

    // Each gets one domain from Unbound, and all else from the other.
    let keys_for = |domain| {
        format!("{PREDICT}\ndomains = {{ \"{domain}.example.com\" = \"127.0.0.1:{port}\" }}")
    };
    let first = forwarder(([127, 0, 0, 1], 1).into(), &keys_for("x"));
    let second = forwarder(first.dns, &keys_for("y")).started();
    first.edit("127.0.0.1:1\"", &format!("{}\"", second.dns));
    let servers = [first.started(), second];

    train(
        &servers[0],
        &["a.x.example.com", "b.y.example.com", "c.x.example.com", "nowhere.example"],
    );
    train(
        &servers[1],
        &["b.y.example.com", "a.x.example.com", "d.y.example.com", "nowhere.example"],
    );

    for server in &servers {
        server.run("cache flush");
    }
    servers[0].resolve("a.x.example.com");
    servers[1].resolve("b.y.example.com");
    wait_until("both have predicted", || {
        servers.iter().all(|server| server.metric(PREDICTIONS_MADE) > 0.0)
    });

    let traffic = || {
        servers.each_ref().map(|server| {
            [PREDICTIONS_MADE, "windrose_cache_misses_total", "windrose_cache_hits_total"]
                .map(|name| server.metric(name))
        })
    };
    wait_until("there are no queries for longer than the TTL", || {
        let before = traffic();
        std::thread::sleep(Duration::from_secs(12));
        traffic() == before
    });
    for server in &servers {
        assert!(server.metric(PREDICTIONS_MADE) < 20.0);
        assert!(server.metric("windrose_predictions_wasted_total") > 0.0);
    }
}

#[test]
fn hints_warm_the_cache_within_the_budget_and_get_no_reply() {
    let upstream = ScriptedUpstream::with_ttl(600);
    let port = free_port();
    let server = TestServer::forwarder(
        &[upstream.address],
        "",
        &format!("hints = \"127.0.0.1:{port}\"\nbudget = 10"),
    )
    .started();
    let hint = |from: &str, name: &str| {
        let socket = UdpSocket::bind((from, 0)).unwrap();
        socket.send_to(&recursive_query(name, RecordType::A).bytes(), ("127.0.0.1", port)).unwrap();
        socket.set_nonblocking(true).unwrap();
        socket
    };

    let sockets = [hint("127.0.0.2", "stranger.example"), hint("127.0.0.1", "hinted.example")];
    let page =
        "<a href=//link.example/>x</a><IMG SRC='https://img.example/a'><a href=http://own.example>";
    let token = format!("Authorization: Bearer {}", server.create_token("proxy --role viewer"));
    assert_contains!(
        server.curl("/api/v1/hints", &["-H", &token, "--data-binary", page]).1,
        "hints: 2"
    );

    wait_until("the hinted names are cached", || {
        ["hinted", "link", "img"]
            .iter()
            .all(|label| server.json(&format!("cache lookup {label}.example A")).is_array())
    });

    for name in ["hinted.example", "link.example", "img.example"] {
        server.resolve(name);
    }
    assert_eq!(
        (server.metric("windrose_cache_misses_total"), upstream.query_count("stranger.example")),
        (0.0, 0)
    );
    assert!(sockets.iter().all(|socket| socket.recv(&mut [0; 512]).is_err()));

    let started = std::time::Instant::now();
    let before = server.metric(PREDICTIONS_MADE);
    for number in 0..200 {
        hint("127.0.0.1", &format!("n{number}.example"));
    }
    assert!(!server.resolve("real.example").answers.is_empty());
    wait_until("some hinted names are fetched", || server.metric(PREDICTIONS_MADE) > before + 12.0);
    assert!(
        server.metric(PREDICTIONS_MADE) - before <= 11.0 + 10.0 * started.elapsed().as_secs_f64()
    );
}
