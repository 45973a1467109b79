//! What the forwarder fetches before it is asked.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use hickory_proto::rr::RecordType;
use windrose_harness::{TEST_TIMEOUT, free_port, wait_until};

use crate::assert_holds;
use crate::rig::{Lab, PATIENT, Resolver, Scripted, answer, recursive};

const PREDICT: &str = "predict = true";
const MADE: &str = "windrose_predictions_made_total";

/// Each of thirty clients asks for these, in order.
fn teach(lab: &Lab, names: &[&str]) {
    for client in 2..32 {
        let socket = UdpSocket::bind(SocketAddr::from(([127, 0, 9, client], 0))).unwrap();
        socket.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
        for name in names {
            socket.send_to(&recursive(name, RecordType::A).bytes(), lab.dns).unwrap();
            while socket
                .recv(&mut [0; 512])
                .is_err_and(|it| it.kind() == std::io::ErrorKind::Interrupted)
            {}
        }
    }
    // Hits are learnt from a moment later.
    std::thread::sleep(Duration::from_millis(200));
}

fn forwarder(upstream: SocketAddr, keys: &str) -> Lab {
    let lab = Lab::forwarder(&[upstream], "", keys);
    lab.edit("allow = \"127.0.0.1\"", "allow = \"127.0.0.0/8\"");
    lab
}

#[test]
fn a_pair_is_learnt_from_thirty_sightings_and_known_after_a_restart() {
    let upstream = Scripted::start(|query| {
        vec![answer(
            query,
            1,
            if query.queries[0].name().to_string().starts_with("brief") { 9 } else { 600 },
        )]
    });
    let mut lab = forwarder(upstream.address, PREDICT).started();
    teach(&lab, &["page.example", "part.example", "brief.example", "5.9.0.127.in-addr.arpa"]);
    lab.stop();
    let saved = lab.folder.read("state/predictions.msgpack");
    assert!(saved.contains("part.example") && !saved.contains("127"));
    if std::env::var_os("UPDATE_FIXTURES").is_some() {
        std::fs::copy(
            lab.folder.path().join("state/predictions.msgpack"),
            "tests/fixtures/predictions-1.msgpack",
        )
        .unwrap();
    }

    for first_format in [None, Some(include_bytes!("../fixtures/predictions-1.msgpack"))] {
        first_format.map(|it| lab.folder.write("state/predictions.msgpack", it));
        upstream.seen.lock().unwrap().clear();
        lab.start();
        lab.resolve("page.example");
        wait_until("the part is cached", || lab.metric("windrose_cache_entries") == 2.0);
        lab.resolve("part.example");
        assert_eq!(
            (upstream.asked("brief.example"), lab.metric("windrose_cache_misses_total")),
            (0, 1.0)
        );
        assert_eq!([MADE, "windrose_predictions_used_total"].map(|it| lab.metric(it)), [1.0, 1.0]);
        lab.stop();
    }
}

#[test]
fn two_predicting_servers_that_forward_to_each_other_go_quiet() {
    let (origin, port) = (Lab::serve("*.x 10 A 192.0.2.1\n*.y 10 A 192.0.2.2", ""), free_port());
    let _unbound = Resolver::unbound(port, origin.dns, &[PATIENT]);
    // Each gets one domain from Unbound, and all else from the other.
    let own = |domain| {
        format!("{PREDICT}\ndomains = {{ \"{domain}.example.com\" = \"127.0.0.1:{port}\" }}")
    };
    let first = forwarder(([127, 0, 0, 1], 1).into(), &own("x"));
    let second = forwarder(first.dns, &own("y")).started();
    first.edit("127.0.0.1:1\"", &format!("{}\"", second.dns));
    let labs = [first.started(), second];
    teach(&labs[0], &["a.x.example.com", "b.y.example.com", "c.x.example.com", "nowhere.example"]);
    teach(&labs[1], &["b.y.example.com", "a.x.example.com", "d.y.example.com", "nowhere.example"]);
    labs.iter().for_each(|it| drop(it.run("cache flush")));
    labs[0].resolve("a.x.example.com");
    labs[1].resolve("b.y.example.com");
    wait_until("both have predicted", || labs.iter().all(|it| it.metric(MADE) > 0.0));

    let traffic = || {
        labs.each_ref().map(|it| {
            [MADE, "windrose_cache_misses_total", "windrose_cache_hits_total"]
                .map(|name| it.metric(name))
        })
    };
    wait_until("nothing is asked for longer than an answer lives", || {
        let before = traffic();
        std::thread::sleep(Duration::from_secs(12));
        traffic() == before
    });
    assert!(
        labs.iter().all(
            |it| it.metric(MADE) < 20.0 && it.metric("windrose_predictions_wasted_total") > 0.0
        )
    );
}

#[test]
fn hints_warm_the_cache_within_the_budget_and_get_no_reply() {
    let (upstream, port) = (Scripted::with_ttl(600), free_port());
    let lab = Lab::forwarder(
        &[upstream.address],
        "",
        &format!("hints = \"127.0.0.1:{port}\"\nbudget = 10"),
    )
    .started();
    let hint = |from: &str, name: &str| {
        let socket = UdpSocket::bind((from, 0)).unwrap();
        socket.send_to(&recursive(name, RecordType::A).bytes(), ("127.0.0.1", port)).unwrap();
        socket.set_nonblocking(true).unwrap();
        socket
    };
    let sockets = [hint("127.0.0.2", "stranger.example"), hint("127.0.0.1", "hinted.example")];
    let page =
        "<a href=//link.example/>x</a><IMG SRC='https://img.example/a'><a href=http://own.example>";
    let token = format!("Authorization: Bearer {}", lab.token("proxy --role viewer"));
    assert_holds!(lab.curl("/api/v1/hints", &["-H", &token, "--data-binary", page]).1, "hints: 2");
    wait_until("all are cached", || {
        ["hinted", "link", "img"]
            .iter()
            .all(|it| lab.json(&format!("cache lookup {it}.example A")).is_array())
    });
    for name in ["hinted.example", "link.example", "img.example"] {
        lab.resolve(name);
    }
    assert_eq!(
        (lab.metric("windrose_cache_misses_total"), upstream.asked("stranger.example")),
        (0.0, 0)
    );
    assert!(sockets.iter().all(|it| it.recv(&mut [0; 512]).is_err()));

    let (started, before) = (std::time::Instant::now(), lab.metric(MADE));
    (0..200).for_each(|it| drop(hint("127.0.0.1", &format!("n{it}.example"))));
    assert!(!lab.resolve("real.example").answers.is_empty());
    wait_until("some are fetched", || lab.metric(MADE) > before + 12.0);
    assert!(lab.metric(MADE) - before <= 11.0 + 10.0 * started.elapsed().as_secs_f64());
}
