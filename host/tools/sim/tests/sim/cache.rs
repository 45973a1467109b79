//! The cache simulator, and the trace formats that it reads.

use hickory_proto::op::{Message, MessageType};
use hickory_proto::rr::rdata::A;
use hickory_proto::rr::{RData, Record, RecordType};
use windrose_harness::{TestDir, TestQuery, assert_contains};
use windrose_model::CacheSettings;
use windrose_sim::cache::{BrowsingModel, Method, ReplayResult, Trace, replay, shuffled};

/// Replays a trace with the defaults of `windrose sim cache`.
fn replay_with(method: Method, trace: &Trace) -> ReplayResult {
    let settings = CacheSettings { bytes: 64_000_000, ..CacheSettings::default() };
    replay(trace, method, settings, 60)
}

/// Returns prediction's misses and upstream queries, as multiples of those of refresh-ahead.
fn prediction_ratios(trace: &Trace) -> (f64, f64) {
    let baseline = replay_with(Method::RefreshAhead, trace);
    let prediction = replay_with(Method::Prediction, trace);

    let misses = prediction.misses as f64 / baseline.misses as f64;
    let upstream_queries = prediction.upstream_queries as f64 / baseline.upstream_queries as f64;
    (misses, upstream_queries)
}

#[test]
fn prediction_halves_the_misses_of_page_loads_and_costs_nothing_without_a_pattern() {
    let seed = 7;
    let page_loads = BrowsingModel { clients: 100, hours: 24, seed }.generate();

    let (misses, upstream_queries) = prediction_ratios(&page_loads);
    assert!(misses <= 0.5, "{misses}");
    assert!(upstream_queries <= 1.5, "{upstream_queries}");

    let (_, upstream_queries) = prediction_ratios(&shuffled(page_loads, seed));
    assert!(upstream_queries < 1.05, "{upstream_queries}");
}

fn read_trace(content: impl AsRef<[u8]>) -> Result<Trace, String> {
    let dir = TestDir::default();
    Trace::read(&dir.write("trace", content))
}

/// Asserts that a file holds three queries for one name whose TTL is known, of which only the second
/// is a cache hit.
#[track_caller]
fn assert_one_hit_in_three(content: impl AsRef<[u8]>) {
    let trace = read_trace(content).unwrap();
    let [_, _, questions_without_ttl, _] = trace.size();
    assert_eq!(questions_without_ttl, 0);

    let plain = replay_with(Method::Plain, &trace);
    assert_eq!(plain.queries, 3);
    assert_eq!(plain.misses, 2);
}

#[test]
fn csv_is_read_with_or_without_a_header() {
    assert_one_hit_in_three("0,a,x.example,60\n1.5,b,X.example.,60\n70,a,x.example,60\n");

    // A spreadsheet may write a byte order mark, semicolons, decimal commas and CRLF.
    assert_one_hit_in_three(
        "\u{feff}Name;TTL;Client;Time\r\nx.example;60;a;0\r\nx.example;60;b;1,5\r\nx.example;60;a;70",
    );
}

#[test]
fn an_error_in_csv_is_reported_with_its_line() {
    let error = read_trace("0,a,x.example,60\nnoon,a,x.example,60\n").err().unwrap();
    assert_contains!(error, "line 2", "\"noon\" is not a time");

    let error = read_trace("# a, comment\n0,a,x.example,60\n#N/A,a,x.example,60\n").err().unwrap();
    assert_contains!(error, "line 3", "\"#N/A\" is not a time");
}

/// Returns a pcap file of raw IPv4 packets. Each packet is a time in seconds and a UDP payload.
fn pcap_file(packets: &[(u32, &[u8])]) -> Vec<u8> {
    const IP_HEADER_BYTES: u32 = 20;
    const UDP_HEADER_BYTES: u32 = 8;
    const LINKTYPE_RAW: u32 = 101;

    let encode =
        |words: &[u32]| -> Vec<u8> { words.iter().flat_map(|word| word.to_be_bytes()).collect() };

    let mut file = encode(&[0xa1b2_c3d4, 0x0002_0004, 0, 0, 65_535, LINKTYPE_RAW]);
    for &(seconds, payload) in packets {
        let udp_length = UDP_HEADER_BYTES + payload.len() as u32;
        let ip_length = IP_HEADER_BYTES + udp_length;

        let record_header = [seconds, 0, ip_length, ip_length];
        let ip_header = [0x4500_0000 + ip_length, 0, 0x4011_0000, 0x0a00_0001, 0x0a00_0002];
        let udp_header = [53 << 16 | 53, udp_length << 16];
        file.extend(encode(&record_header));
        file.extend(encode(&ip_header));
        file.extend(encode(&udp_header));
        file.extend(payload);
    }
    file
}

#[test]
fn pcap_is_read_and_takes_its_ttls_from_the_replies() {
    let query = TestQuery {
        flags: 0x0100,
        edns: Some((1232, 0)),
        ..TestQuery::new("x.example", RecordType::A)
    };
    let query = query.bytes();

    let mut reply = Message::from_vec(&query).unwrap();
    let owner = reply.queries[0].name().clone();
    reply.metadata.message_type = MessageType::Response;
    reply.metadata.recursion_available = true;
    reply.answers.push(Record::from_rdata(owner, 60, RData::A(A::new(192, 0, 2, 1))));
    let reply = reply.to_vec().unwrap();

    assert_one_hit_in_three(pcap_file(&[(0, &query), (0, &reply), (2, &query), (70, &query)]));
}
