//! Measures the query path from query bytes to reply bytes, with no socket.

use std::hint::black_box;
use std::time::Instant;

use hickory_proto::op::Message;
use hickory_proto::rr::rdata::A;
use hickory_proto::rr::{RData, Record};
use windrose_answer::Transport;
use windrose_harness::ZONE_HEAD;
use windrose_in_memory::InMemoryServer;

use crate::geography;
use crate::report::{heading, median, target};
use crate::workload::{NAME, query, service};

const ROUNDS: usize = 15;
const QUERIES: usize = 4096;
const PASSES: usize = 25;

/// Answers a query, and returns the number of records in the reply's answer section.
type Handler = Box<dyn FnMut(&[u8]) -> Option<u8>>;

/// Times each case, and compares it with hickory-proto.
pub fn run() {
    let mut cases = cases();
    let mut random = fastrand::Rng::with_seed(1);
    let queries: Vec<_> = (0..QUERIES).map(|_| query(NAME, &mut random)).collect();

    // The cases take turns, so that a slow period of the machine affects them all equally.
    let round =
        |_| cases.iter_mut().map(|(_, handler)| nanoseconds_per_query(&queries, handler)).collect();
    let rounds: Vec<Vec<f64>> = (0..ROUNDS).map(round).collect();

    heading("Query bytes to reply bytes", &["Case", "ns", "× hickory"]);
    let ratio = |case: usize, base: usize| median(&rounds, |round| round[case] / round[base]);
    for (index, (label, _)) in cases.iter().enumerate() {
        let nanoseconds = median(&rounds, |round| round[index]);
        println!("| {label} | {nanoseconds:.0} | {:.2} |", ratio(index, 0));
    }

    println!();
    target("`weighted` ÷ hickory", ratio(1, 0), ..=0.4);
    target("200 endpoints ÷ 8", ratio(2, 1), ..=1.2);
}

/// Returns the cases with their labels. The targets refer to the first three by position.
fn cases() -> Vec<(String, Handler)> {
    let steered = |endpoints, keys: &str| windrose("", &service(NAME, endpoints, keys));
    let mut cases: Vec<(String, Handler)> = vec![
        ("hickory `Message`: decode, answer, encode".into(), Box::new(hickory)),
        ("`weighted`, 8 endpoints".into(), steered(8, "")),
        ("`weighted`, 200 endpoints".into(), steered(200, "")),
        ("`weighted` and `health-ttl`, 8 endpoints".into(), steered(8, "ttl = \"health-ttl\"")),
        ("a static A record".into(), windrose("www A 192.0.2.1", "")),
    ];

    for policy in ["round-robin", "failover", "least-load", "hash"] {
        for endpoints in [8, 200] {
            let handler = steered(endpoints, &format!("select = \"{policy}\""));
            cases.push((format!("`{policy}`, {endpoints} endpoints"), handler));
        }
    }

    let client_rule = "[[client]]\nnetwork = \"0.0.0.0/0\"\nlocation = [48.9, 2.4]";
    for policy in ["nearest", "fastest", "score"] {
        let sections = geography::windrose_sections(NAME, policy) + client_rule;
        cases.push((format!("`{policy}`, 8 sites"), windrose("", &sections)));
    }

    cases.push(("`weighted` with `persist`".into(), steered(8, "persist.idle = 600")));
    let by_demand = steered(8, "select = \"balanced\"\nttl = \"adaptive-ttl\"");
    cases.push(("`balanced` and `adaptive-ttl`, 8 endpoints".into(), by_demand));
    cases
}

fn nanoseconds_per_query(queries: &[Vec<u8>], handler: &mut Handler) -> f64 {
    let started = Instant::now();
    for query in std::iter::repeat_n(queries, PASSES).flatten() {
        assert_eq!(handler(black_box(query)), Some(1));
    }
    started.elapsed().as_nanos() as f64 / (PASSES * queries.len()) as f64
}

/// Returns a handler that runs the server's own code.
fn windrose(records: &str, sections: &str) -> Handler {
    let mut server = InMemoryServer::load(format!("{ZONE_HEAD}{records}"), sections).unwrap();
    Box::new(move |query| {
        let answer_count = black_box(server.respond(query, Transport::Udp)).get(7).copied();

        // If the server had answered in place of a failed policy, the policy would not be measured.
        let services = &server.snapshot.services;
        answer_count.filter(|_| services.iter().all(|service| service.counters.fallbacks() == 0))
    })
}

/// Builds the same reply with hickory-proto, using a fixed address.
fn hickory(query: &[u8]) -> Option<u8> {
    let mut message = Message::from_vec(query).ok()?.into_response();
    let name = message.queries.first()?.name().clone();
    message.add_answer(Record::from_rdata(name, 30, RData::A(A::new(192, 0, 2, 1))));
    black_box(message.to_vec().ok()?).get(7).copied()
}
