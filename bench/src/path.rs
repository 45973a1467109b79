//! From query bytes to reply bytes, with no socket.

use std::hint::black_box;
use std::time::Instant;

use hickory_proto::op::Message;
use hickory_proto::rr::rdata::A;
use hickory_proto::rr::{RData, Record};
use windrose_answer::Transport;
use windrose_harness::ZONE_HEAD;
use windrose_in_memory::InMemory;

use crate::geography;
use crate::report::{heading, median, target};
use crate::workload::{NAME, query, service};

const ROUNDS: usize = 15;
const QUERIES: usize = 4096;
const PASSES: usize = 25;

type Answer = Box<dyn FnMut(&[u8]) -> Option<u8>>;

pub fn run() {
    let mut cases: Vec<(String, Answer)> = vec![
        ("hickory `Message`: decode, answer, encode".into(), Box::new(hickory)),
        ("`weighted`, 8 endpoints".into(), windrose("", &service(NAME, 8, ""))),
        ("`weighted`, 200 endpoints".into(), windrose("", &service(NAME, 200, ""))),
        (
            "`weighted` and `health-ttl`, 8 endpoints".into(),
            windrose("", &service(NAME, 8, "ttl = \"health-ttl\"")),
        ),
        ("a static A record".into(), windrose("www A 192.0.2.1", "")),
    ];
    for policy in ["round-robin", "failover", "least-load", "hash"] {
        for count in [8, 200] {
            let service = service(NAME, count, &format!("select = \"{policy}\""));
            cases.push((format!("`{policy}`, {count} endpoints"), windrose("", &service)));
        }
    }
    for policy in ["nearest", "fastest", "score"] {
        let rule = "[[client]]\nnetwork = \"0.0.0.0/0\"\nlocation = [48.9, 2.4]";
        cases.push((
            format!("`{policy}`, 8 sites"),
            windrose("", &(geography::sections(NAME, policy) + rule)),
        ));
    }
    cases.push((
        "`weighted` with `persist`".into(),
        windrose("", &service(NAME, 8, "persist.idle = 600")),
    ));
    let keys = "select = \"balanced\"\nttl = \"adaptive-ttl\"";
    cases.push((
        "`balanced` and `adaptive-ttl`, 8 endpoints".into(),
        windrose("", &service(NAME, 8, keys)),
    ));
    let mut random = fastrand::Rng::with_seed(1);
    let queries: Vec<_> = (0..QUERIES).map(|_| query(NAME, &mut random)).collect();
    // The cases take turns, so that a slow moment of the machine falls on all alike.
    let rounds: Vec<Vec<f64>> = (0..ROUNDS)
        .map(|_| cases.iter_mut().map(|(_, answer)| time(&queries, answer)).collect())
        .collect();

    heading("Query bytes to reply bytes", &["Case", "ns", "× hickory"]);
    let ratio = |a: usize, b: usize| median(&rounds, |round| round[a] / round[b]);
    for (index, (label, _)) in cases.iter().enumerate() {
        println!(
            "| {label} | {:.0} | {:.2} |",
            median(&rounds, |round| round[index]),
            ratio(index, 0)
        );
    }
    println!();
    target("`weighted` ÷ hickory", ratio(1, 0), ..=0.4);
    target("200 endpoints ÷ 8", ratio(2, 1), ..=1.2);
}

/// Nanoseconds a query. `answer` returns its reply's count of answers.
fn time(queries: &[Vec<u8>], answer: &mut Answer) -> f64 {
    let started = Instant::now();
    for query in std::iter::repeat_n(queries, PASSES).flatten() {
        assert_eq!(answer(black_box(query)), Some(1));
    }
    started.elapsed().as_nanos() as f64 / (PASSES * queries.len()) as f64
}

fn windrose(records: &str, services: &str) -> Answer {
    let mut server = InMemory::load(format!("{ZONE_HEAD}{records}"), services).unwrap();
    Box::new(move |query| {
        let answers = black_box(server.respond(query, Transport::Udp)).get(7).copied();
        // An answer that the host made in the policy's place would be no measure of the policy.
        answers.filter(|_| server.snapshot.services.iter().all(|it| it.tally.fallbacks() == 0))
    })
}

/// The same reply, with a fixed address.
fn hickory(query: &[u8]) -> Option<u8> {
    let mut message = Message::from_vec(query).ok()?.into_response();
    let name = message.queries.first()?.name().clone();
    message.add_answer(Record::from_rdata(name, 30, RData::A(A::new(192, 0, 2, 1))));
    black_box(message.to_vec().ok()?).get(7).copied()
}
