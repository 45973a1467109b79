//! The rations of signatures, on a clock that stands still.

use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::RecordType;
use windrose_answer::Transport;
use windrose_harness::{TestQuery, ZONE_HEAD};
use windrose_in_memory::InMemory;

#[test]
fn a_flood_of_random_names_takes_neither_the_time_nor_the_cache_of_other_signatures() {
    let service =
        "dnssec = true\n[[service]]\nname = \"www.example.com\"\nendpoints = [\"192.0.2.1\"]";
    let mut server = InMemory::load(ZONE_HEAD, service).unwrap();
    let mut ask = |name: &str, transport| {
        let question = TestQuery {
            edns: Some((1232, 0x8000)),
            ..TestQuery::new(&format!("{name}.example.com"), RecordType::A)
        };
        Message::from_vec(server.respond(&question.bytes(), transport)).unwrap()
    };
    let before = ask("ns1", Transport::Udp).answers;
    let mut flood = |transport| {
        Vec::from_iter((0..2000).map(|it| ask(&format!("{transport:?}{it}"), transport)))
    };
    let (udp, tcp) = (flood(Transport::Udp), flood(Transport::Tcp));
    // A quarter of a second's worth may come at once.
    assert!(udp[..750].iter().chain(&tcp[..750]).all(|it| it.authorities.len() == 4));
    assert!(udp[750..].iter().all(|it| it.metadata.truncation && it.authorities.is_empty()));
    assert!(tcp[750..].iter().all(|it| it.metadata.response_code == ResponseCode::ServFail));

    assert_eq!(ask("www", Transport::Udp).answers.len(), 2);
    // ECDSA never gives the same signature twice.
    assert_eq!((before.len(), ask("ns1", Transport::Udp).answers), (2, before));
}
