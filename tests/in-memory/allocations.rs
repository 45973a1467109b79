//! The query path leaves the heap alone.

use hickory_proto::rr::RecordType;
use windrose_answer::Transport;
use windrose_config::Config;
use windrose_harness::{TestDir, TestQuery, ZONE_HEAD};
use windrose_in_memory::InMemory;
use windrose_log::{Exchange, Loggers};

#[test]
fn no_query_allocates_in_our_code_or_in_wasmtime() {
    let records = "@ MX 10 www\nalias CNAME www\nold DNAME example.com.\nsub NS ns.sub\nns.sub A 192.0.2.9\n*.w TXT x";
    let service = |name, keys| {
        format!(
            "[[service]]\nname = \"{name}.example.com\"\n{keys}\nendpoints = [\"192.0.2.1\", {{ address = \"192.0.2.2\", site = \"fra\" }}]\n"
        )
    };
    let services = "dnssec = true\n".to_owned()
        + &service("www", "")
        + &service("api", "select = \"hash\"\nttl = \"health-ttl\"\nanswers = 2")
        + &service("kept", "select = \"fastest\"\npersist = { idle = 60 }")
        + "[[client]]\nnetwork = \"10.1.0.0/16\"\nlocation = [1, 2]\nlatency.fra = \"5ms\"\n"
        + &service("even", "select = \"balanced\"\nttl = \"adaptive-ttl\"")
        + &service("near", "select = \"nearest\"")
        + &service("best", "select = \"score\"");
    let mut server = InMemory::load(format!("{ZONE_HEAD}{records}"), &services).unwrap();
    let names = [
        "www.", "api.", "kept.", "near.", "even.", "best.", "alias.", "www.old.", "a.sub.", "a.w.",
        "none.", "", "not",
    ];
    let questions = names.into_iter().flat_map(|name| {
        [RecordType::A, RecordType::MX, RecordType::TXT]
            .map(|it| TestQuery::new(&format!("{name}example.com"), it))
    });
    let questions = questions.flat_map(|it| {
        [TestQuery { edns: Some((1232, 0x8000)), ..it.clone() }.option(10, &[7; 8]), it]
    });
    let queries: Vec<_> = questions.map(|it| it.ecs([10, 1, 2, 0].into(), 24).bytes()).collect();
    let mut answer_all =
        || queries.iter().for_each(|it| assert!(!server.respond(it, Transport::Udp).is_empty()));
    // A core takes its instances, and tells them of a service, at the first query.
    answer_all();
    assert_eq!(allocation_counter::measure(&mut answer_all).count_total, 0);
    let unseen = TestQuery {
        edns: Some((1232, 0x8000)),
        ..TestQuery::new("new.example.com", RecordType::A)
    }
    .bytes();
    let sign = || assert_eq!(server.respond(&unseen, Transport::Udp)[9], 4);
    assert_eq!(allocation_counter::measure(sign).count_total, 0);
    assert_eq!(allocation_counter::measure(|| drop(std::hint::black_box(vec![1]))).count_total, 1);
}

#[test]
fn handing_a_query_to_the_logs_allocates_nothing_even_when_they_are_behind() {
    let (folder, loggers) = (TestDir::default(), Loggers::start(1).unwrap());
    let path = folder.write(
        "windrose.toml",
        "[server]\nlisten = \"::1\"\n[log.queries]\nshare = 1\n[log.dnstap]\nfile = \"/dev/null\"",
    );
    loggers.configure(
        Config::load(&path, &mut Default::default()).unwrap().model.settings.logs.clone(),
        "",
    );
    let (mut tap, end, largest) = (loggers.tap(), ([127, 0, 0, 1], 53).into(), vec![0; 65_535]);
    let exchange = Exchange {
        client: end,
        server: end,
        is_tcp: true,
        query: &largest,
        reply: &largest,
        outcome: "static",
        service: &[1; 255],
        reason: "",
        policy: "",
    };
    let log_until_behind = || {
        for _ in (0..100_000).take_while(|_| loggers.counts()[0].dropped == 0) {
            assert!(tap.draws());
            tap.record(&exchange);
        }
    };
    assert_eq!(allocation_counter::measure(log_until_behind).count_total, 0);
    assert!(loggers.counts()[0].dropped > 0);
    loggers.close();
}
