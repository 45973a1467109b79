//! The forwarder and its cache, with Unbound upstream. Unbound's root is a server that the test
//! starts.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::RecordType;
use hickory_proto::rr::rdata::opt::{ClientSubnet, EdnsCode, EdnsOption};
use windrose_harness::{TEST_TIMEOUT, TestQuery, free_port, wait_until};

use crate::assert_contains;
use crate::rig::{
    NO_DISCARD_TIMEOUT, Resolver, ScriptedUpstream, TestServer, WINDROSE, address_reply, addresses,
    ecs_scope, named_service, recursive_query,
};

/// Starts an Unbound that resolves from `origin`, and returns it with its address.
fn unbound(origin: &TestServer) -> (Resolver, SocketAddr) {
    let port = free_port();
    (Resolver::unbound(port, origin.dns, &[NO_DISCARD_TIMEOUT]), ([127, 0, 0, 1], port).into())
}

/// Returns the number of queries that the forwarder's upstreams have answered.
fn upstream_queries(server: &TestServer) -> u64 {
    let count = |upstream: &serde_json::Value| upstream["answered"].as_u64().unwrap();
    server.json("cache")["upstreams"].as_array().unwrap().iter().map(count).sum()
}

#[test]
fn answers_are_cached_count_down_and_expire() {
    let big = String::from_iter((0..20).map(|number| format!("big TXT {number:0200}\n")));
    let origin =
        TestServer::serve(&format!("a A 192.0.2.1\nbrief 2 A 192.0.2.2\nto CNAME a\n{big}"), "");
    let (_unbound, upstream) = unbound(&origin);
    let server =
        TestServer::forwarder(&[upstream], "mine A 192.0.2.7\nout CNAME to.example.com.", "")
            .started();
    let dig = |question: &str| server.dig(&format!("+recurse {question}"));

    assert_contains!(
        dig("To.Example.com"),
        "flags: qr rd ra;",
        "To.Example.com. 3600 IN CNAME",
        "IN A 192.0.2.1"
    );
    assert_contains!(dig("none.example.com"), "NXDOMAIN", "example.com. 300 IN SOA");
    assert_contains!(dig("a.example.com MX"), "NOERROR", "ANSWER: 0, AUTHORITY: 1");
    assert_contains!(dig("big.example.com TXT"), "Truncated, retrying in TCP", "ANSWER: 20");

    let before = upstream_queries(&server);
    wait_until("TTLs count down", || server.resolve("to.example.com").answers[1].ttl < 3599);
    wait_until("a negative TTL does too", || {
        server.resolve("none.example.com").authorities[0].ttl < 300
    });
    assert_contains!(dig("+tcp big.example.com TXT"), "ANSWER: 20");
    assert_contains!(dig("mine.own.example"), "flags: qr aa rd ra;", "192.0.2.7");
    assert_contains!(dig("out.own.example"), "ANSWER: 3", "192.0.2.1");
    assert_eq!(upstream_queries(&server), before);

    assert_eq!(addresses(&server.resolve("brief.example.com")), ["192.0.2.2"]);
    origin.dir.edit("example.com.zone", "192.0.2.2", "192.0.2.3");
    origin.run("reload");
    wait_until("the answer expires", || {
        addresses(&server.resolve("brief.example.com")) == ["192.0.2.3"]
    });

    assert_contains!(dig("-b 127.0.0.2 to.example.com"), "REFUSED", "flags: qr rd;");
    assert_contains!(dig("-b 127.0.0.2 out.own.example"), "ANSWER: 1,");
    assert_contains!(server.dig("to.example.com"), "REFUSED");

    assert_contains!(server.run("cache"), &upstream.to_string(), "prediction off");
    assert_contains!(server.run("cache lookup TO.example.com. a"), "NOERROR", "192.0.2.1");

    assert_contains!(server.run("cache flush to.example.com"), "to.example.com: 1");
    assert_contains!(server.run_failing("cache lookup to.example.com"), "has no matching answer");
    assert_contains!(server.run("cache lookup none.example.com"), "NXDOMAIN");
    server.run("cache flush");
    assert_eq!(server.metric("windrose_cache_entries"), 0.0);
    assert_contains!(origin.run_failing("cache"), "add [forward]");
}

#[test]
fn upstreams_fail_over_and_stale_answers_are_served_when_all_are_down() {
    let origin = TestServer::serve("* 1 A 192.0.2.1", "");
    let (mut resolvers, upstreams): (Vec<_>, Vec<_>) = (0..2).map(|_| unbound(&origin)).unzip();
    let silent = ScriptedUpstream::start(|_| Vec::new());
    let server =
        TestServer::forwarder(&[silent.address, upstreams[0], upstreams[1]], "", "").started();
    let is_up =
        |address| server.metric(&format!("windrose_upstream_up{{upstream=\"{address}\"}}")) == 1.0;
    let resolve_ten = |round| {
        for name in (0..10).map(|number| format!("{round}{number}.example.com")) {
            assert_eq!(addresses(&server.resolve(&name)), ["192.0.2.1"]);
        }
    };

    resolve_ten("a");
    resolvers.remove(0);
    resolve_ten("b");
    assert!(is_up(upstreams[1]) && silent.queries.lock().unwrap().len() < 10);

    resolvers.clear();
    wait_until("a stale answer is served", || {
        server.resolve("b0.example.com").answers[0].ttl == 30
    });
    assert_contains!(
        server.dig("+recurse b0.example.com"),
        "EDE: 3 (Stale Answer)",
        "30 IN A 192.0.2.1"
    );
    for name in ["new", "newer", "newest"] {
        assert_contains!(
            server.dig(&format!("+recurse {name}.example.com")),
            "SERVFAIL",
            "EDE: 23"
        );
    }
    assert!(!is_up(upstreams[0]) && !is_up(upstreams[1]));

    let _restarted = Resolver::unbound(upstreams[0].port(), origin.dns, &[NO_DISCARD_TIMEOUT]);
    wait_until("the upstream is queried again", || {
        !server.resolve("new.example.com").answers.is_empty()
    });
}

#[test]
fn mismatched_replies_and_unrelated_records_are_ignored() {
    let upstream = ScriptedUpstream::start(|query| {
        let other = recursive_query("bank.example", RecordType::A).bytes();
        let mut other = Message::from_vec(&other).unwrap();
        other.metadata.id = query.metadata.id;

        let [mut wrong_id, mut wrong_type, mut correct] =
            [66, 66, 1].map(|host| address_reply(query, host, 60));
        wrong_id.metadata.id ^= 1;
        wrong_type.queries[0].set_query_type(RecordType::MX);
        let unrelated = address_reply(&other, 66, 60);
        if query.queries != other.queries {
            correct.answers.extend(unrelated.answers.clone());
            correct.additionals.extend(unrelated.answers.clone());
            return vec![wrong_id, wrong_type, unrelated, query.clone(), correct];
        }
        vec![correct]
    });
    let server = TestServer::forwarder(&[upstream.address], "", "").started();

    for name in (0..20).map(|number| format!("n{number}.example")) {
        let reply = server.resolve(&name);
        assert_eq!((addresses(&reply), reply.additionals.len()), (vec!["192.0.2.1".into()], 0));
    }
    assert!(server.metric("windrose_forward_mismatched_total") >= 80.0);
    assert_eq!(addresses(&server.resolve("bank.example")), ["192.0.2.1"]);

    // Source ports and message ids must be unpredictable (RFC 5452).
    let received = upstream.queries.lock().unwrap();
    let ports: Vec<_> = received.iter().map(|(_, port)| *port).collect();
    let ids: Vec<_> = received.iter().map(|(query, _)| query.metadata.id).collect();
    for numbers in [ports, ids] {
        let close_pairs = numbers.windows(2).filter(|pair| pair[0].abs_diff(pair[1]) < 16).count();
        assert!(close_pairs < 4, "{numbers:?}");
    }
}

#[test]
fn identical_queries_share_a_lookup_and_a_slow_one_blocks_no_other_on_tcp() {
    let is_held = Arc::new(AtomicBool::new(true));
    let held = Arc::clone(&is_held);
    let slow = ScriptedUpstream::start(move |query| {
        wait_until("the reply is released", || !held.load(Relaxed));
        vec![address_reply(query, 2, 60)]
    });
    let quick = ScriptedUpstream::with_ttl(60);
    let domains = format!("domains = {{ \"slow.example\" = \"{}\" }}", slow.address);
    let server = TestServer::forwarder(&[quick.address], "", &domains).started();

    let question = recursive_query("a.slow.example", RecordType::A);
    let mut stream = TcpStream::connect(server.dns).unwrap();
    stream.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
    let sent = Vec::from_iter((0..50).map(|_| question.send(server.dns)));
    let pipelined = [question.framed(), recursive_query("quick.example", RecordType::A).framed()];
    stream.write_all(&pipelined.concat()).unwrap();
    stream.shutdown(std::net::Shutdown::Write).unwrap();

    for expected in ["192.0.2.1", "192.0.2.2"] {
        let mut length = [0; 2];
        stream.read_exact(&mut length).unwrap();
        let mut reply = vec![0; u16::from_be_bytes(length).into()];
        stream.read_exact(&mut reply).unwrap();
        assert_eq!(addresses(&Message::from_vec(&reply).unwrap()), [expected]);
        is_held.store(false, Relaxed);
    }
    assert!(sent.into_iter().all(|pending| addresses(&pending.reply()) == ["192.0.2.2"]));
    assert!(
        (1..=3).contains(&slow.query_count("a.slow.example"))
            && quick.query_count("a.slow.example") == 0
    );
}

#[test]
fn the_cache_key_includes_do_cd_and_ecs_scope() {
    let upstream = ScriptedUpstream::start(|query| {
        let edns = query.edns.as_ref().unwrap();
        let Some(EdnsOption::Subnet(subnet)) = edns.option(EdnsCode::Subnet) else {
            let host = 1
                + u8::from(edns.flags().dnssec_ok)
                + 2 * u8::from(query.metadata.checking_disabled);
            return vec![address_reply(query, host, 60)];
        };

        let std::net::IpAddr::V4(address) = subnet.addr() else { panic!() };
        let mut reply = address_reply(query, address.octets()[1], 60);
        let options = reply.edns.as_mut().unwrap().options_mut();
        options.remove(EdnsCode::Subnet);
        options.insert(EdnsOption::Subnet(ClientSubnet::new(
            subnet.addr(),
            subnet.source_prefix(),
            16,
        )));
        vec![reply]
    });

    let server = TestServer::forwarder(&[upstream.address], "", "").started();
    let query_from = |address: [u8; 4]| {
        recursive_query("a.example", RecordType::A).ecs(address.into(), 24).exchange(server.dns)
    };

    for _ in 0..2 {
        for (flags, host) in [("+nocd", 1), ("+dnssec", 2), ("+cd", 3), ("+cd +dnssec", 4)] {
            assert_eq!(
                server.dig(&format!("+recurse +short {flags} a.example")),
                format!("192.0.2.{host}")
            );
        }
        assert_eq!(addresses(&query_from([10, 11, 1, 0])), ["192.0.2.11"]);
        assert_eq!(addresses(&query_from([10, 12, 1, 0])), ["192.0.2.12"]);
    }

    let neighbour = query_from([10, 11, 200, 0]);
    assert_eq!((addresses(&neighbour), ecs_scope(&neighbour)), (vec!["192.0.2.11".into()], 16));
    assert_eq!(server.metric("windrose_cache_misses_total"), 6.0);
}

#[test]
fn a_forwarding_loop_ends_at_once_even_through_unbound() {
    let port = free_port();
    let first = TestServer::forwarder(&[([127, 0, 0, 1], 1).into()], "", "");
    let second = TestServer::forwarder(&[first.dns], "", "").started();
    first.edit("127.0.0.1:1\"", &format!("{}\"", second.dns));
    let first = first.started();

    assert_eq!(first.resolve("a.example").metadata.response_code, ResponseCode::ServFail);
    assert_eq!(
        (first.metric("windrose_forward_loops_total"), first.metric("windrose_cache_misses_total")),
        (1.0, 2.0)
    );

    // Unbound does not pass on our EDNS option, so its query waits for the lookup that caused it.
    let origin = TestServer::serve("", "");
    let forward_zone = format!(
        "\nforward-zone:\n name: loop.example.com\n forward-addr: 127.0.0.1@{}",
        first.dns.port()
    );
    let _unbound = Resolver::unbound(port, origin.dns, &[&forward_zone]);
    first.edit_and_reload(&second.dns.to_string(), &format!("127.0.0.1:{port}"));

    assert_eq!(first.resolve("loop.example.com").metadata.response_code, ResponseCode::ServFail);
    std::thread::sleep(Duration::from_millis(500));
    assert!(first.metric("windrose_cache_misses_total") < 30.0);
}

#[test]
fn a_host_name_at_the_apex_is_flattened_and_follows_changes() {
    let origin =
        TestServer::serve("cdn 1 A 192.0.2.1\ncdn 1 A 192.0.2.2\ncdn 1 AAAA 2001:db8::1", "");
    let (unbound, upstream) = unbound(&origin);
    let server = TestServer::forwarder(
        &[upstream],
        "",
        &named_service("own.example", "", &["cdn.example.com"]),
    )
    .started();
    let resolve = |record_type| {
        let mut all = addresses(&TestQuery::new("own.example", record_type).exchange(server.dns));
        all.sort();
        all
    };

    assert_eq!(resolve(RecordType::A), ["192.0.2.1", "192.0.2.2"]);
    assert_eq!(resolve(RecordType::AAAA), ["2001:db8::1"]);
    assert_contains!(server.dig("own.example SOA"), "ANSWER: 1", "hostmaster");

    origin.dir.edit("example.com.zone", "192.0.2.2", "192.0.2.3");
    origin.run("reload");
    wait_until("the answer follows the change", || {
        resolve(RecordType::A) == ["192.0.2.1", "192.0.2.3"]
    });

    drop(unbound);
    server.run("cache flush");
    wait_until("a lookup has failed", || {
        server.run("cache flush");
        server.log().contains("cannot resolve cdn.example.com")
    });
    assert_eq!(resolve(RecordType::A), ["192.0.2.1", "192.0.2.3"]);
}

#[test]
fn a_host_name_is_never_tried_under_a_search_domain() {
    // The system's resolver is a name server with `*.corp.example` and `live.cdn.example`.
    let origin = TestServer::new("*.corp A 192.0.2.66\nlive.cdn A 192.0.2.1", "");
    origin.edit("name = \"example.com\"", "name = \"example\"");
    origin.edit(&origin.dns.to_string(), "127.0.0.1:53");
    let services = ["gone", "live", "listed"].map(|host| {
        named_service(
            &format!("{host}.example.com"),
            "flatten = true",
            &[&format!("{host}.cdn.example")],
        )
    });
    let server = TestServer::new("", &services.concat());
    server.dir.write("resolv.conf", "nameserver 127.0.0.1\nsearch corp.example\n");
    server.dir.write("hosts", "192.0.2.2 listed.cdn.example\n");

    let script = r#"
        ip link set lo up
        mount --bind resolv.conf /etc/resolv.conf && mount --bind hosts /etc/hosts || exit
        trap 'kill $(jobs -p); wait' EXIT
        ask() { dig +short +tries=1 +time=1 @127.0.0.1 -p "$@" | grep '^192'; }
        wait_for() { for _ in $(seq 300); do ask "$@" >/dev/null && return; sleep 0.1; done; }
        (cd "$1" && exec "$0" serve) >origin.log 2>&1 &
        wait_for 53 live.cdn.example
        "$0" serve >server.log 2>&1 &
        wait_for "$2" live.example.com
        wait_for "$2" listed.example.com
        for host in gone live listed; do echo "$host=$(ask "$2" $host.example.com)"; done"#;
    let unshare = |arguments: &[&str]| {
        let mut command = Command::new("unshare");
        command.arg("-rnm").args(arguments).current_dir(server.dir.path()).output().unwrap()
    };
    if !unshare(&["true"]).status.success() && std::env::var_os("CI").is_none() {
        return eprintln!("skipped: this machine allows no network namespaces");
    }

    let origin_dir = origin.dir.path().display().to_string();
    let port = server.dns.port().to_string();
    let output = unshare(&["bash", "-c", script, &WINDROSE, &origin_dir, &port]);
    let answers = String::from_utf8_lossy(&output.stdout);
    assert_eq!(answers, "gone=\nlive=192.0.2.1\nlisted=192.0.2.2\n", "{output:?}");
}
