//! Online signing: its rate limits, and the CDS records. The clock does not advance.

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::{RData, RecordType};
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

/// Another signer's key, and its SHA-256 digest as `dnssec-dsfromkey` gives it.
const OTHER_KEY: &str = "257 3 13 tjbv1K+N/7yKwRGnGs0mODiSctFKRFiMMFPoprthmDuJ75R+kPMhpXLBOJa+ \
                         2CbAjIOZ36rInvYIMicJLqglNg==";
const OTHER_DS: &str =
    "18129 13 2 438D7C5E8F5F8A78C3BACD4D48C8EEAA03EC49B9668A80AC6FC8A16B63CD985B";
const CDS_TYPES: [RecordType; 2] = [RecordType::CDS, RecordType::CDNSKEY];

/// Returns how many CDS and CDNSKEY records the apex has, and checks that its NSEC record agrees.
fn count_cds(records: &str, keys: &str) -> [usize; 2] {
    let mut server = TestServer::new(records, &format!("dnssec = true\n{keys}"));
    let denial = server.send(&dnssec_query("example.com", RecordType::TXT));
    let RData::Unknown { rdata: nsec, .. } = &denial.authorities[2].data else {
        panic!("no NSEC record in {denial}")
    };
    // The next name is `\000.example.com`, and the window's number and length follow it.
    let bitmap = &nsec.anything[15 + 2..];

    CDS_TYPES.map(|record_type| {
        let count = server.ask("example.com", record_type).answers.len();
        let bit = usize::from(u16::from(record_type));
        let is_listed = bitmap.get(bit / 8).is_some_and(|byte| byte & (0x80 >> (bit % 8)) != 0);
        assert_eq!(is_listed, count > 0, "{record_type} with {records}");
        count
    })
}

#[test]
fn cds_names_the_keys_of_every_signer_or_does_not_exist() {
    let dnskey = format!("@ DNSKEY {OTHER_KEY}\n");
    let cdnskey = format!("@ CDNSKEY {OTHER_KEY}\n");
    let cds = format!("@ CDS {OTHER_DS}\n");

    assert_eq!(count_cds("", ""), [1, 1]);
    assert_eq!(count_cds(&format!("{dnskey}{cds}"), ""), [2, 2]);
    assert_eq!(count_cds(&format!("{cdnskey}{cds}"), ""), [2, 2]);
    assert_eq!(count_cds(&cdnskey, ""), [2, 2]);
    assert_eq!(count_cds(&cds, ""), [2, 0]);
    assert_eq!(count_cds(&dnskey, ""), [0, 0]);
    assert_eq!(count_cds("@ CDS 0 0 0 00\n@ CDNSKEY 0 3 0 AA==", ""), [1, 1]);
}

#[test]
fn cds_can_be_turned_off() {
    assert_eq!(count_cds("", "cds = false"), [0, 0]);
    assert_eq!(count_cds(&format!("@ CDS {OTHER_DS}"), "cds = false"), [0, 0]);
}

#[test]
fn cds_below_the_apex_is_ordinary_data() {
    let mut server = TestServer::new(&format!("_dsboot.a CDS {OTHER_DS}"), "dnssec = true");
    assert_eq!(server.ask("_dsboot.a.example.com", RecordType::CDS).answers.len(), 1);
}
