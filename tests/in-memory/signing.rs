//! The rate limits on online signing. The clock does not advance.

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RecordType;
use windrose_answer::Transport;

use crate::fixture::{TestServer, dnssec_query, service};

/// The number of signatures that may be made at once: a quarter of a second's allowance.
const BURST: usize = 750;

#[test]
fn a_random_name_flood_does_not_starve_or_evict_other_signatures() {
    let config = format!("dnssec = true\n{}", service("", &["192.0.2.1"]));
    let mut server = TestServer::new("", &config);
    let mut ask = |label: &str, transport| {
        server.send_over(transport, &dnssec_query(&format!("{label}.example.com"), RecordType::A))
    };

    let before = ask("ns1", Transport::Udp).answers;
    assert_eq!(before.len(), 2);

    let mut flood = |transport| -> Vec<_> {
        (0..2000).map(|number| ask(&format!("{transport:?}{number}"), transport)).collect()
    };
    let udp = flood(Transport::Udp);
    let tcp = flood(Transport::Tcp);

    for reply in udp[..BURST].iter().chain(&tcp[..BURST]) {
        assert_eq!(reply.authorities.len(), 4);
    }
    for reply in &udp[BURST..] {
        assert!(reply.metadata.truncation);
        assert!(reply.authorities.is_empty());
    }
    for reply in &tcp[BURST..] {
        assert_eq!(reply.metadata.response_code, ResponseCode::ServFail);
    }

    assert_eq!(ask("www", Transport::Udp).answers.len(), 2);
    // ECDSA signatures are randomised, so an identical one must come from the cache.
    assert_eq!(ask("ns1", Transport::Udp).answers, before);
}
