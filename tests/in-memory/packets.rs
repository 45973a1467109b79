//! Seeded properties of the query decoder and of replies, with hickory-proto as the judge.

use std::cell::RefCell;

use hickory_proto::op::{Message, MessageType, OpCode};
use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestRunner};
use windrose_answer::Transport;
use windrose_dns::{Defect, NameBuf, Query, name};
use windrose_harness::TestQuery;
use windrose_in_memory::InMemory;

fn runner() -> TestRunner {
    TestRunner::new(Config {
        cases: 30_000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })
}

/// Valid queries, of which more than half then have some bytes changed, added or cut.
fn packets() -> impl Strategy<Value = Vec<u8>> {
    let labels = select(
        &["www", "WWW", "alias", "old", "sub", "ns", "w", "big", "cdn", "loop", "*", "x"][..],
    );
    let name =
        (vec(labels, 0..4), select(&["example.com", "EXAMPLE.com", "example.com", "com", ""][..]));
    let types = prop_oneof![4 => select(&[1, 2, 5, 6, 15, 16, 28, 33, 39, 43, 65, 252, 255][..]), 1 => any::<u16>()];
    let subnets =
        select(vec![vec![0, 1, 24, 0, 10, 1, 2], vec![0, 1, 0, 0], vec![0, 2, 20, 0, 32, 1, 16]]);
    let option = prop_oneof![
        subnets.prop_map(|it| (8, it)),
        (select(&[3, 10, 12, 999][..]), vec(any::<u8>(), 0..9))
    ];
    let edns = proptest::option::weighted(
        0.8,
        (0..5000_u16, select(&[0, 0, 0x8000, 0x4000, 0x1_0000][..])),
    );
    let damage = vec((0..4_u8, any::<Index>(), prop_oneof![any::<u8>(), 0..3_u8]), 0..3);
    (any::<u16>(), name, types, edns, vec(option, 0..3), damage).prop_map(
        |(id, (labels, zone), record_type, edns, options, damage)| {
            let name = format!("{}.{zone}", labels.join("."));
            let mut bytes =
                TestQuery { id, flags: id & 0x0130, name, record_type, class: 1, edns, options }
                    .bytes();
            for (kind, place, byte) in damage {
                let at = place.index(bytes.len());
                match kind {
                    0 => bytes.insert(at, byte),
                    1 => bytes.truncate(at + 1),
                    _ => bytes[at] = byte,
                }
            }
            bytes
        },
    )
}

/// Why we may refuse a query that hickory takes.
fn stricter_by(bytes: &[u8], query: &Query, theirs: &Message) -> Option<&'static str> {
    let mut decoder = BinDecoder::new(bytes);
    Message::read(&mut decoder).unwrap();
    let options_length = |edns: &hickory_proto::op::Edns| edns.options().as_ref().len();
    match query.defect? {
        Defect::UnknownOpcode if theirs.metadata.op_code != OpCode::Query => {
            Some("RFC 1035 §4.1.1: not implemented")
        }
        Defect::UnknownEdnsVersion if theirs.version() != 0 => Some("RFC 6891 §6.1.3: BADVERS"),
        Defect::BadSubnet if !has_one_exact_subnet(bytes, theirs) => {
            Some("RFC 7871 §6: no surplus, no scope")
        }
        Defect::OnlyCookie if theirs.queries.is_empty() => Some("RFC 7873 §5.4: no question"),
        Defect::Malformed if has_odd_cookie(theirs) => Some("RFC 7873 §5.2.2: a cookie's length"),
        Defect::Malformed if theirs.queries.len() != 1 => Some("RFC 9619: one question"),
        Defect::Malformed if !decoder.is_empty() => {
            Some("RFC 1035 §4.1: nothing follows the last section")
        }
        Defect::Malformed if name::split(&bytes[12..]).is_none() => {
            Some("RFC 1035 §4.1.4: no earlier name to point to")
        }
        Defect::Malformed
            if theirs.edns.as_ref().map(options_length) == Some(0) && !bytes.ends_with(&[0, 0]) =>
        {
            Some("RFC 6891 §6.1.2: options fill the record, where hickory drops them all")
        }
        Defect::Malformed
            if theirs.edns.is_some() && theirs.to_vec().unwrap()[4..] != bytes[4..] =>
        {
            Some("RFC 6891 §6.1.2: the root owns OPT, and its options are whole")
        }
        _ => None,
    }
}

fn has_odd_cookie(theirs: &Message) -> bool {
    let cookie = theirs.edns.as_ref().and_then(|it| it.option(EdnsCode::Cookie));
    matches!(cookie, Some(EdnsOption::Unknown(_, value)) if !matches!(value.len(), 8 | 16..=40))
}

/// Whether the subnet that hickory found is in the message just as RFC 7871 would have it.
fn has_one_exact_subnet(bytes: &[u8], theirs: &Message) -> bool {
    let options = theirs.edns.as_ref().unwrap().options().get_all(EdnsCode::Subnet);
    let [EdnsOption::Subnet(subnet)] = options[..] else { return false };
    let bits = match subnet.addr() {
        std::net::IpAddr::V4(address) => u128::from(address.to_bits()) << 96,
        std::net::IpAddr::V6(address) => address.to_bits(),
    };
    let (_, value) =
        &TestQuery::new("", 1.into()).ecs(subnet.addr(), subnet.source_prefix()).options[0];
    let option = [&[0, 8, 0, value.len() as u8], &value[..]].concat();
    bits.unbounded_shl(subnet.source_prefix().into()) == 0
        && bytes.windows(option.len()).any(|it| it == option)
}

#[test]
fn the_decoder_agrees_with_hickory_unless_an_rfc_says_otherwise() {
    let agreed = RefCell::new([0; 2]);
    let result = runner().run(&packets(), |bytes| {
        let mut name = NameBuf::new();
        match (Query::decode(&bytes, &mut name), Message::from_vec(&bytes)) {
            (None, theirs) => prop_assert!(
                theirs.ok().is_none_or(|it| it.metadata.message_type == MessageType::Response)
            ),
            (Some(ours), Ok(theirs)) if ours.defect.is_some() => {
                prop_assert!(stricter_by(&bytes, &ours, &theirs).is_some(), "{ours:?}");
            }
            (Some(ours), Ok(theirs)) => {
                let [question] = &theirs.queries[..] else { panic!("{theirs:?}") };
                prop_assert!(name::labels(ours.name).eq(question.name().to_lowercase().iter()));
                prop_assert_eq!(
                    (ours.record_type.0, ours.class),
                    (question.query_type().into(), question.query_class().into())
                );
                let edns = theirs
                    .edns
                    .as_ref()
                    .map(|it| (it.max_payload().max(512), it.flags().dnssec_ok));
                prop_assert_eq!(ours.edns.map(|it| (it.payload, it.dnssec_ok)), edns);
                let subnet =
                    theirs.edns.as_ref().and_then(|it| match it.option(EdnsCode::Subnet)? {
                        EdnsOption::Subnet(subnet) => Some((subnet.addr(), subnet.source_prefix())),
                        _ => None,
                    });
                prop_assert_eq!(
                    ours.edns.and_then(|it| it.subnet).map(|it| (it.address(), it.prefix())),
                    subnet
                );
                agreed.borrow_mut()[0] += 1;
            }
            // RFC 3597 §2: a record that we have no use for is opaque, and hickory looks inside.
            (Some(ours), Err(error)) if ours.defect.is_none() => {
                let records: usize = bytes[6..12].iter().map(|&it| usize::from(it)).sum();
                prop_assert!(records > usize::from(ours.edns.is_some()), "{error}");
            }
            (Some(_), Err(_)) => agreed.borrow_mut()[1] += 1,
        }
        Ok(())
    });
    result.unwrap();
    assert!(agreed.borrow().iter().all(|&count| count > 3000), "{agreed:?}");
}

#[test]
fn every_reply_decodes_fits_and_matches_its_query() {
    let zone = include_str!("../fixtures/varied.zone");
    let rest = concat!("dnssec = true\n", include_str!("../fixtures/varied.toml"));
    let server = RefCell::new(InMemory::load(zone, rest).unwrap());
    let result = runner().run(&(packets(), any::<bool>()), |(bytes, tcp)| {
        let mut server = server.borrow_mut();
        let reply = server.respond(&bytes, if tcp { Transport::Tcp } else { Transport::Udp });
        prop_assert_eq!(reply.is_empty(), bytes.len() < 12 || bytes[2] >= 0x80);
        if !reply.is_empty() {
            let mut decoder = BinDecoder::new(reply);
            let decoded = Message::read(&mut decoder).unwrap();
            prop_assert!(decoder.is_empty() && reply[..2] == bytes[..2] && reply[2] >= 0x80);
            if let Ok(query) = Message::from_vec(&bytes) {
                prop_assert!(tcp || reply.len() <= query.max_payload().min(1232).into());
                prop_assert!(decoded.queries.is_empty() || decoded.queries == query.queries);
            }
        }
        Ok(())
    });
    result.unwrap();
}
