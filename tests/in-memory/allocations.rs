//! The query path makes no heap allocation.

use hickory_proto::rr::RecordType;
use windrose_answer::Transport;
use windrose_harness::{TestQuery, ZONE_HEAD};
use windrose_in_memory::InMemoryServer;

use crate::fixture::{dnssec_query, named_service};

const RECORDS: &str = "@ MX 10 www\nalias CNAME www\nold DNAME example.com.\nsub NS ns.sub\nns.sub A 192.0.2.9\n*.w TXT x";
const OPTION_COOKIE: u16 = 10;

/// Returns a signed zone's configuration, with a service for each kind of policy.
fn config() -> String {
    let services = [
        ("www", ""),
        ("api", "select = \"hash\"\nttl = \"health-ttl\"\nanswers = 2"),
        ("kept", "select = \"fastest\"\npersist = { idle = 60 }"),
        ("even", "select = \"balanced\"\nttl = \"adaptive-ttl\""),
        ("near", "select = \"nearest\""),
        ("best", "select = \"score\""),
    ];
    let endpoints = ["192.0.2.1", "192.0.2.2 site = \"fra\""];
    let services = services
        .map(|(label, keys)| named_service(&format!("{label}.example.com"), keys, &endpoints));
    let client_rule =
        "[[client]]\nnetwork = \"10.1.0.0/16\"\nlocation = [1, 2]\nlatency.fra = \"5ms\"";

    format!("dnssec = true\n{}{client_rule}\n", services.concat())
}

/// Returns ECS queries for every kind of name, with and without the DO flag and a cookie.
fn queries() -> Vec<Vec<u8>> {
    let prefixes = [
        "www.", "api.", "kept.", "near.", "even.", "best.", "alias.", "www.old.", "a.sub.", "a.w.",
        "none.", "", "not",
    ];

    let mut queries = Vec::new();
    for prefix in prefixes {
        let name = format!("{prefix}example.com");
        for record_type in [RecordType::A, RecordType::MX, RecordType::TXT] {
            queries.push(dnssec_query(&name, record_type).option(OPTION_COOKIE, &[7; 8]));
            queries.push(TestQuery::new(&name, record_type));
        }
    }
    queries.into_iter().map(|query| query.ecs([10, 1, 2, 0].into(), 24).bytes()).collect()
}

fn count_allocations(work: impl FnOnce()) -> u64 {
    allocation_counter::measure(work).count_total
}

#[test]
fn no_query_allocates_in_our_code_or_in_wasmtime() {
    let mut server = InMemoryServer::load(format!("{ZONE_HEAD}{RECORDS}"), &config()).unwrap();
    let queries = queries();
    let mut answer_all = || {
        for query in &queries {
            assert!(!server.respond(query, Transport::Udp).is_empty());
        }
    };

    // At a service's first query, the worker takes its policy instances and configures them.
    answer_all();
    assert_eq!(count_allocations(&mut answer_all), 0);

    // The denial of a new name needs a signature that is not cached.
    let new_name = dnssec_query("new.example.com", RecordType::A).bytes();
    let sign = || {
        let authority_count = server.respond(&new_name, Transport::Udp)[9];
        assert_eq!(authority_count, 4);
    };
    assert_eq!(count_allocations(sign), 0);

    // The counter itself works.
    assert_eq!(count_allocations(|| drop(std::hint::black_box(vec![1]))), 1);
}
