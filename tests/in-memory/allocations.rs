//! The query path leaves the heap alone.

use hickory_proto::rr::RecordType;
use windrose_answer::Transport;
use windrose_harness::{InMemory, Question, ZONE_HEAD};

#[test]
fn no_query_allocates_in_our_code_or_in_wasmtime() {
    let records = "@ MX 10 www\nalias CNAME www\nold DNAME example.com.\nsub NS ns.sub\nns.sub A 192.0.2.9\n*.w TXT x";
    let service = |name, keys| {
        format!(
            "[[service]]\nname = \"{name}.example.com\"\n{keys}\nendpoints = [\"192.0.2.1\", {{ address = \"192.0.2.2\", site = \"fra\" }}]\n"
        )
    };
    let services = service("www", "")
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
            .map(|it| Question::new(&format!("{name}example.com"), it))
    });
    let queries: Vec<_> = questions.map(|it| it.subnet([10, 1, 2, 0].into(), 24).bytes()).collect();
    let mut answer_all =
        || queries.iter().for_each(|it| assert!(!server.respond(it, Transport::Udp).is_empty()));
    // A core takes its instances, and tells them of a service, at the first query.
    answer_all();
    assert_eq!(allocation_counter::measure(&mut answer_all).count_total, 0);
    assert_eq!(allocation_counter::measure(|| drop(std::hint::black_box(vec![1]))).count_total, 1);
}
