//! The forwarder and its cache, with Unbound upstream. Unbound's root is a server of the test's.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::RecordType;
use hickory_proto::rr::rdata::opt::{ClientSubnet, EdnsCode, EdnsOption};
use windrose_harness::{TEST_TIMEOUT, TestQuery, free_port, wait_until};

use crate::assert_holds;
use crate::rig::{
    Lab, PATIENT, Resolver, Scripted, addresses, answer, named_service, recursive, scope,
};

fn unbound(origin: &Lab) -> (Resolver, SocketAddr) {
    let port = free_port();
    (Resolver::unbound(port, origin.dns, &[PATIENT]), ([127, 0, 0, 1], port).into())
}

fn upstream_queries(lab: &Lab) -> u64 {
    let count = |it: &serde_json::Value| it["answered"].as_u64().unwrap();
    lab.json("cache")["upstreams"].as_array().unwrap().iter().map(count).sum()
}

#[test]
fn answers_are_cached_count_down_and_expire() {
    let big = String::from_iter((0..20).map(|it| format!("big TXT {it:0200}\n")));
    let origin = Lab::serve(&format!("a A 192.0.2.1\nbrief 2 A 192.0.2.2\nto CNAME a\n{big}"), "");
    let (_unbound, upstream) = unbound(&origin);
    let lab =
        Lab::forwarder(&[upstream], "mine A 192.0.2.7\nout CNAME to.example.com.", "").started();
    let dig = |question: &str| lab.dig(&format!("+recurse {question}"));
    assert_holds!(
        dig("To.Example.com"),
        "flags: qr rd ra;",
        "To.Example.com. 3600 IN CNAME",
        "IN A 192.0.2.1"
    );
    assert_holds!(dig("none.example.com"), "NXDOMAIN", "example.com. 300 IN SOA");
    assert_holds!(dig("a.example.com MX"), "NOERROR", "ANSWER: 0, AUTHORITY: 1");
    assert_holds!(dig("big.example.com TXT"), "Truncated, retrying in TCP", "ANSWER: 20");
    let before = upstream_queries(&lab);
    wait_until("TTLs count down", || lab.resolve("to.example.com").answers[1].ttl < 3599);
    wait_until("a negative TTL does too", || {
        lab.resolve("none.example.com").authorities[0].ttl < 300
    });
    assert_holds!(dig("+tcp big.example.com TXT"), "ANSWER: 20");
    assert_holds!(dig("mine.own.example"), "flags: qr aa rd ra;", "192.0.2.7");
    assert_holds!(dig("out.own.example"), "ANSWER: 3", "192.0.2.1");
    assert_eq!(upstream_queries(&lab), before);

    assert_eq!(addresses(&lab.resolve("brief.example.com")), ["192.0.2.2"]);
    origin.folder.edit("example.com.zone", "192.0.2.2", "192.0.2.3");
    origin.run("reload");
    wait_until("the answer expires", || {
        addresses(&lab.resolve("brief.example.com")) == ["192.0.2.3"]
    });

    assert_holds!(dig("-b 127.0.0.2 to.example.com"), "REFUSED", "flags: qr rd;");
    assert_holds!(dig("-b 127.0.0.2 out.own.example"), "ANSWER: 1,");
    assert_holds!(lab.dig("to.example.com"), "REFUSED");
    assert_holds!(lab.run("cache"), &upstream.to_string(), "prediction off");
    assert_holds!(lab.run("cache lookup TO.example.com. a"), "NOERROR", "192.0.2.1");
    assert_holds!(lab.run("cache flush to.example.com"), "to.example.com: 1");
    assert_holds!(lab.fail("cache lookup to.example.com"), "holds no such answer");
    assert_holds!(lab.run("cache lookup none.example.com"), "NXDOMAIN");
    lab.run("cache flush");
    assert_eq!(lab.metric("windrose_cache_entries"), 0.0);
    assert_holds!(origin.fail("cache"), "add [forward]");
}

#[test]
fn another_upstream_takes_over_and_without_any_stale_answers_are_given() {
    let origin = Lab::serve("* 1 A 192.0.2.1", "");
    let (mut resolvers, upstreams): (Vec<_>, Vec<_>) = (0..2).map(|_| unbound(&origin)).unzip();
    let silent = Scripted::start(|_| Vec::new());
    let lab = Lab::forwarder(&[silent.address, upstreams[0], upstreams[1]], "", "").started();
    let is_up =
        |address| lab.metric(&format!("windrose_upstream_up{{upstream=\"{address}\"}}")) == 1.0;
    let ask_all = |round| {
        for name in (0..10).map(|it| format!("{round}{it}.example.com")) {
            assert_eq!(addresses(&lab.resolve(&name)), ["192.0.2.1"]);
        }
    };
    ask_all("a");
    resolvers.remove(0);
    ask_all("b");
    assert!(is_up(upstreams[1]) && silent.seen.lock().unwrap().len() < 10);

    resolvers.clear();
    wait_until("it is stale", || lab.resolve("b0.example.com").answers[0].ttl == 30);
    assert_holds!(lab.dig("+recurse b0.example.com"), "EDE: 3 (Stale Answer)", "30 IN A 192.0.2.1");
    for name in ["new", "newer", "newest"] {
        assert_holds!(lab.dig(&format!("+recurse {name}.example.com")), "SERVFAIL", "EDE: 23");
    }
    assert!(!is_up(upstreams[0]) && !is_up(upstreams[1]));
    let _back = Resolver::unbound(upstreams[0].port(), origin.dns, &[PATIENT]);
    wait_until("it is asked again", || !lab.resolve("new.example.com").answers.is_empty());
}

#[test]
fn wrong_replies_and_records_that_were_not_asked_for_are_ignored() {
    let upstream = Scripted::start(|query| {
        let other = recursive("bank.example", RecordType::A).bytes();
        let mut other = Message::from_vec(&other).unwrap();
        other.metadata.id = query.metadata.id;
        let [mut wrong_id, mut wrong_type, mut right] = [66, 66, 1].map(|it| answer(query, it, 60));
        wrong_id.metadata.id ^= 1;
        wrong_type.queries[0].set_query_type(RecordType::MX);
        let stray = answer(&other, 66, 60);
        if query.queries != other.queries {
            right.answers.extend(stray.answers.clone());
            right.additionals.extend(stray.answers.clone());
            return vec![wrong_id, wrong_type, stray, query.clone(), right];
        }
        vec![right]
    });
    let lab = Lab::forwarder(&[upstream.address], "", "").started();
    for name in (0..20).map(|it| format!("n{it}.example")) {
        let reply = lab.resolve(&name);
        assert_eq!((addresses(&reply), reply.additionals.len()), (vec!["192.0.2.1".into()], 0));
    }
    assert!(lab.metric("windrose_forward_mismatched_total") >= 80.0);
    assert_eq!(addresses(&lab.resolve("bank.example")), ["192.0.2.1"]);
    let seen = upstream.seen.lock().unwrap();
    for numbers in [
        Vec::from_iter(seen.iter().map(|it| it.1)),
        seen.iter().map(|it| it.0.metadata.id).collect(),
    ] {
        assert!(
            numbers.windows(2).filter(|it| it[0].abs_diff(it[1]) < 16).count() < 4,
            "{numbers:?}"
        );
    }
}

#[test]
fn one_question_is_one_look_up_and_a_slow_one_holds_up_no_other_on_tcp() {
    let is_held = Arc::new(AtomicBool::new(true));
    let held = Arc::clone(&is_held);
    let slow = Scripted::start(move |query| {
        wait_until("it is let go", || !held.load(Relaxed));
        vec![answer(query, 2, 60)]
    });
    let (quick, domains) = (
        Scripted::with_ttl(60),
        format!("domains = {{ \"slow.example\" = \"{}\" }}", slow.address),
    );
    let lab = Lab::forwarder(&[quick.address], "", &domains).started();
    let question = recursive("a.slow.example", RecordType::A);
    let mut stream = TcpStream::connect(lab.dns).unwrap();
    stream.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
    let sent = Vec::from_iter((0..50).map(|_| question.send(lab.dns)));
    stream
        .write_all(
            &[question.framed(), recursive("quick.example", RecordType::A).framed()].concat(),
        )
        .unwrap();
    stream.shutdown(std::net::Shutdown::Write).unwrap();
    for expected in ["192.0.2.1", "192.0.2.2"] {
        let mut length = [0; 2];
        stream.read_exact(&mut length).unwrap();
        let mut reply = vec![0; u16::from_be_bytes(length).into()];
        stream.read_exact(&mut reply).unwrap();
        assert_eq!(addresses(&Message::from_vec(&reply).unwrap()), [expected]);
        is_held.store(false, Relaxed);
    }
    assert!(sent.into_iter().all(|it| addresses(&it.reply()) == ["192.0.2.2"]));
    assert!((1..=3).contains(&slow.asked("a.slow.example")) && quick.asked("a.slow.example") == 0);
}

#[test]
fn answers_are_kept_apart_by_do_cd_and_subnet_scope() {
    let upstream = Scripted::start(|query| {
        let (edns, checks) = (query.edns.as_ref().unwrap(), !query.metadata.checking_disabled);
        let Some(EdnsOption::Subnet(subnet)) = edns.option(EdnsCode::Subnet) else {
            return vec![answer(
                query,
                1 + u8::from(edns.flags().dnssec_ok) + 2 * u8::from(!checks),
                60,
            )];
        };
        let std::net::IpAddr::V4(address) = subnet.addr() else { panic!() };
        let mut reply = answer(query, address.octets()[1], 60);
        let options = reply.edns.as_mut().unwrap().options_mut();
        options.remove(EdnsCode::Subnet);
        options.insert(EdnsOption::Subnet(ClientSubnet::new(
            subnet.addr(),
            subnet.source_prefix(),
            16,
        )));
        vec![reply]
    });
    let lab = Lab::forwarder(&[upstream.address], "", "").started();
    let from = |address: [u8; 4]| {
        recursive("a.example", RecordType::A).ecs(address.into(), 24).exchange(lab.dns)
    };
    for _ in 0..2 {
        for (flags, host) in [("+nocd", 1), ("+dnssec", 2), ("+cd", 3), ("+cd +dnssec", 4)] {
            assert_eq!(
                lab.dig(&format!("+recurse +short {flags} a.example")),
                format!("192.0.2.{host}")
            );
        }
        assert_eq!(addresses(&from([10, 11, 1, 0])), ["192.0.2.11"]);
        assert_eq!(addresses(&from([10, 12, 1, 0])), ["192.0.2.12"]);
    }
    let neighbour = from([10, 11, 200, 0]);
    assert_eq!((addresses(&neighbour), scope(&neighbour)), (vec!["192.0.2.11".into()], 16));
    assert_eq!(lab.metric("windrose_cache_misses_total"), 6.0);
}

#[test]
fn a_loop_ends_at_once_and_so_does_one_through_unbound() {
    let (port, first) = (free_port(), Lab::forwarder(&[([127, 0, 0, 1], 1).into()], "", ""));
    let second = Lab::forwarder(&[first.dns], "", "").started();
    first.edit("127.0.0.1:1\"", &format!("{}\"", second.dns));
    let first = first.started();
    assert_eq!(first.resolve("a.example").metadata.response_code, ResponseCode::ServFail);
    assert_eq!(
        (first.metric("windrose_forward_loops_total"), first.metric("windrose_cache_misses_total")),
        (1.0, 2.0)
    );

    // Unbound passes on no option of ours, so its query waits for the look-up that has caused it.
    let origin = Lab::serve("", "");
    let back = format!(
        "\nforward-zone:\n name: loop.example.com\n forward-addr: 127.0.0.1@{}",
        first.dns.port()
    );
    let _unbound = Resolver::unbound(port, origin.dns, &[&back]);
    first.change(&second.dns.to_string(), &format!("127.0.0.1:{port}"));
    assert_eq!(first.resolve("loop.example.com").metadata.response_code, ResponseCode::ServFail);
    std::thread::sleep(Duration::from_millis(500));
    assert!(first.metric("windrose_cache_misses_total") < 30.0);
}

#[test]
fn a_host_name_at_the_apex_is_answered_with_its_addresses_as_they_change() {
    let origin = Lab::serve("cdn 1 A 192.0.2.1\ncdn 1 A 192.0.2.2\ncdn 1 AAAA 2001:db8::1", "");
    let (unbound, upstream) = unbound(&origin);
    let lab =
        Lab::forwarder(&[upstream], "", &named_service("own.example", "", &["cdn.example.com"]))
            .started();
    let ask = |record_type| {
        let mut all = addresses(&TestQuery::new("own.example", record_type).exchange(lab.dns));
        all.sort();
        all
    };
    assert_eq!(ask(RecordType::A), ["192.0.2.1", "192.0.2.2"]);
    assert_eq!(ask(RecordType::AAAA), ["2001:db8::1"]);
    assert_holds!(lab.dig("own.example SOA"), "ANSWER: 1", "hostmaster");
    origin.folder.edit("example.com.zone", "192.0.2.2", "192.0.2.3");
    origin.run("reload");
    wait_until("it follows", || ask(RecordType::A) == ["192.0.2.1", "192.0.2.3"]);
    drop(unbound);
    lab.run("cache flush");
    wait_until("a look-up has failed", || {
        lab.run("cache flush");
        lab.log().contains("cannot resolve cdn.example.com")
    });
    assert_eq!(ask(RecordType::A), ["192.0.2.1", "192.0.2.3"]);
}
