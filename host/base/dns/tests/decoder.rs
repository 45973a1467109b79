//! Compares the query decoder with hickory-proto, on generated packets.

use std::cell::Cell;
use std::net::IpAddr;

use hickory_proto::op::{Message, MessageType, OpCode};
use hickory_proto::rr::RecordType;
use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder};
use proptest::prelude::*;
use proptest::test_runner::TestCaseResult;
use windrose_dns::{NameBuf, Query, QueryError, name};
use windrose_harness::TestQuery;
use windrose_harness::arbitrary::{query_packets, seeded_runner};

/// Returns the RFC rule that justifies rejecting a query which hickory accepts.
fn reason_to_reject(bytes: &[u8], ours: &Query, hickory: &Message) -> Option<&'static str> {
    let mut decoder = BinDecoder::new(bytes);
    Message::read(&mut decoder).unwrap();
    let has_trailing_bytes = !decoder.is_empty();
    let option_count = hickory.edns.as_ref().map(|edns| edns.options().as_ref().len());

    match ours.error? {
        QueryError::UnknownOpcode if hickory.metadata.op_code != OpCode::Query => {
            Some("RFC 1035 §4.1.1: the opcode is not implemented")
        }
        QueryError::UnknownEdnsVersion if hickory.version() != 0 => {
            Some("RFC 6891 §6.1.3: BADVERS")
        }
        QueryError::BadEcs if !has_one_canonical_ecs(bytes, hickory) => {
            Some("RFC 7871 §6: a query's ECS option has no surplus bits and no scope")
        }
        QueryError::CookieOnly if hickory.queries.is_empty() => {
            Some("RFC 7873 §5.4: a query for a cookie has no question")
        }
        QueryError::Malformed if has_bad_cookie_length(hickory) => {
            Some("RFC 7873 §5.2.2: the cookie's length is invalid")
        }
        QueryError::Malformed if hickory.queries.len() != 1 => {
            Some("RFC 9619: a query has one question")
        }
        QueryError::Malformed if has_trailing_bytes => {
            Some("RFC 1035 §4.1: nothing follows the last section")
        }
        QueryError::Malformed if name::split(&bytes[12..]).is_none() => {
            Some("RFC 1035 §4.1.4: the QNAME has no earlier name to point to")
        }
        QueryError::Malformed if option_count == Some(0) && !bytes.ends_with(&[0, 0]) => {
            Some("RFC 6891 §6.1.2: options fill the RDATA; if they do not, hickory drops them all")
        }
        QueryError::Malformed
            if hickory.edns.is_some() && hickory.to_vec().unwrap()[4..] != bytes[4..] =>
        {
            Some(
                "RFC 6891 §6.1.2: the OPT record's owner is the root, and its options are complete",
            )
        }
        _ => None,
    }
}

fn has_bad_cookie_length(message: &Message) -> bool {
    let cookie = message.edns.as_ref().and_then(|edns| edns.option(EdnsCode::Cookie));
    matches!(cookie, Some(EdnsOption::Unknown(_, value)) if !matches!(value.len(), 8 | 16..=40))
}

/// Returns whether hickory found exactly one ECS option, and `bytes` encode it as RFC 7871 requires.
fn has_one_canonical_ecs(bytes: &[u8], message: &Message) -> bool {
    let options = message.edns.as_ref().unwrap().options().get_all(EdnsCode::Subnet);
    let [EdnsOption::Subnet(ecs)] = options[..] else { return false };

    let address_bits = match ecs.addr() {
        IpAddr::V4(address) => u128::from(address.to_bits()) << 96,
        IpAddr::V6(address) => address.to_bits(),
    };
    let host_bits = address_bits.unbounded_shl(ecs.source_prefix().into());

    let canonical = TestQuery::new("", RecordType::A).ecs(ecs.addr(), ecs.source_prefix());
    let (_, value) = &canonical.options[0];
    let encoded = [&[0, 8, 0, value.len() as u8], &value[..]].concat();

    host_bits == 0 && bytes.windows(encoded.len()).any(|window| window == encoded)
}

/// Checks that both decoders found the same question, EDNS fields and ECS option.
fn check_same_fields(ours: &Query, hickory: &Message) -> TestCaseResult {
    let [question] = &hickory.queries[..] else { panic!("{hickory:?}") };
    prop_assert!(name::labels(ours.name).eq(question.name().to_lowercase().iter()));
    prop_assert_eq!(ours.record_type.0, u16::from(question.query_type()));
    prop_assert_eq!(ours.class, u16::from(question.query_class()));

    let hickory_edns = hickory.edns.as_ref();
    prop_assert_eq!(
        ours.edns.map(|edns| (edns.udp_payload, edns.dnssec_ok)),
        hickory_edns.map(|edns| (edns.max_payload().max(512), edns.flags().dnssec_ok))
    );

    let our_ecs =
        ours.edns.and_then(|edns| edns.ecs).map(|ecs| (ecs.address(), ecs.source_prefix_len()));
    let hickory_ecs = match hickory_edns.and_then(|edns| edns.option(EdnsCode::Subnet)) {
        Some(EdnsOption::Subnet(ecs)) => Some((ecs.addr(), ecs.source_prefix())),
        _ => None,
    };
    prop_assert_eq!(our_ecs, hickory_ecs);
    Ok(())
}

#[test]
fn the_decoder_agrees_with_hickory_unless_an_rfc_says_otherwise() {
    let both_accepted = Cell::new(0);
    let both_rejected = Cell::new(0);

    let result = seeded_runner().run(&query_packets(), |bytes| {
        let mut name = NameBuf::new();
        match (Query::decode(&bytes, &mut name), Message::from_vec(&bytes)) {
            (None, Ok(hickory)) => {
                prop_assert_eq!(hickory.metadata.message_type, MessageType::Response);
            }
            (None, Err(_)) => {}
            (Some(ours), Ok(hickory)) if ours.error.is_some() => {
                prop_assert!(reason_to_reject(&bytes, &ours, &hickory).is_some(), "{ours:?}");
            }
            (Some(ours), Ok(hickory)) => {
                check_same_fields(&ours, &hickory)?;
                both_accepted.update(|count| count + 1);
            }
            // We treat records other than OPT as opaque (RFC 3597 §2), and hickory parses them.
            (Some(ours), Err(error)) if ours.error.is_none() => {
                let records: usize = bytes[6..12].iter().map(|&byte| usize::from(byte)).sum();
                prop_assert!(records > usize::from(ours.edns.is_some()), "{error}");
            }
            (Some(_), Err(_)) => both_rejected.update(|count| count + 1),
        }
        Ok(())
    });
    result.unwrap();

    assert!(both_accepted.get() > 3000, "{both_accepted:?}");
    assert!(both_rejected.get() > 3000, "{both_rejected:?}");
}
