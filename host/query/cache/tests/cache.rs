//! Tests of the cache's size limit, its hit path and its handling of corrupt upstream replies.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use hickory_proto::op::{self, MessageType};
use hickory_proto::rr::rdata::{A, CNAME, SOA};
use hickory_proto::rr::{self, RData};
use windrose_cache::{CacheWriter, Entry, Key, Variant};
use windrose_dns::{Message, Name, NameBuf, Query, RecordType, Reply};
use windrose_harness::TestQuery;
use windrose_model::CacheSettings;

const CAPACITY_BYTES: usize = 200_000;

fn key(name: &str) -> Key {
    Key { name: Name::parse(name).unwrap(), variant: Variant::plain(RecordType::A) }
}

/// Returns a reply with a CNAME, its target's address, and an SOA record that does not belong.
fn upstream_reply(name: &str) -> Vec<u8> {
    let owner = rr::Name::from_ascii(name).unwrap();
    let target = rr::Name::from_ascii("host.example.").unwrap();
    let cname = RData::CNAME(CNAME(target.clone()));
    let address = RData::A(A::new(192, 0, 2, 1));
    let soa = RData::SOA(SOA::new(target.clone(), target.clone(), 1, 1, 1, 1, 60));

    let query = TestQuery::new(name, rr::RecordType::A).bytes();
    let mut reply = op::Message::from_vec(&query).unwrap();
    reply.metadata.message_type = MessageType::Response;
    reply.answers.push(rr::Record::from_rdata(owner, 600, cname));
    reply.answers.push(rr::Record::from_rdata(target.clone(), 600, address));
    reply.authorities.push(rr::Record::from_rdata(target, 600, soa));
    reply.to_vec().unwrap()
}

/// Returns the entry for a reply, or `None` if the cache would drop the reply.
fn parse_entry(key: &Key, reply: &[u8]) -> Option<Entry> {
    let message = Message::decode(reply)?;
    Entry::from_reply(key, &message, &CacheSettings::default(), 0)
}

fn entry(name: &str) -> Arc<Entry> {
    Arc::new(parse_entry(&key(name), &upstream_reply(name)).unwrap())
}

/// Looks a name up, which counts as a hit if it is cached.
fn is_cached(writer: &CacheWriter, name: &str) -> bool {
    let key = key(name);
    writer.cache.hit(&key.name, key.variant, 1, |_| ()).is_some()
}

#[test]
fn a_flood_of_names_stays_within_the_limit_and_evicts_no_popular_entry() {
    let mut writer = CacheWriter::new(CAPACITY_BYTES, Arc::default());
    let popular: Vec<_> = (0..100).map(|number| format!("p{number}.example.")).collect();
    for name in &popular {
        writer.store(&entry(name), false, 0);
        assert!(is_cached(&writer, name));
    }

    for number in 0..10_000 {
        writer.store(&entry(&format!("r{number}.example.")), false, 1);
        assert!(writer.cache.counters.bytes.load(Relaxed) as usize <= CAPACITY_BYTES);
    }

    assert!(popular.iter().all(|name| is_cached(&writer, name)));
    assert!(!is_cached(&writer, "r5000.example."));
    assert!(writer.is_under_pressure(2));
}

#[test]
fn a_hit_does_not_allocate() {
    let mut writer = CacheWriter::new(CAPACITY_BYTES, Arc::default());
    writer.store(&entry("a.example."), false, 0);
    let packet = TestQuery::new("a.example", rr::RecordType::A).bytes();

    let answer_from_cache = || {
        let mut name = NameBuf::new();
        let mut buffer = [0; 512];
        let query = Query::decode(&packet, &mut name).unwrap();
        let mut reply = Reply::new(&query, &mut buffer, &[]).unwrap();

        let variant = Variant::from_query(&query);
        let written = writer.cache.hit(query.name, variant, 1, |entry| entry.write(&mut reply, 1));
        written.unwrap().unwrap();
    };

    // A thread's first hit may initialise thread-local state.
    answer_from_cache();
    assert_eq!(allocation_counter::measure(answer_from_cache).count_total, 0);
}

#[test]
fn a_corrupt_reply_is_dropped_or_stored_in_a_form_that_decodes() {
    let intact = upstream_reply("a.example.");
    let key = key("a.example");
    let mut rng = fastrand::Rng::with_seed(1);
    let mut stored = 0;

    for _ in 0..50_000 {
        let mut bytes = intact.clone();
        for _ in 0..rng.usize(1..4) {
            // Most of the values are record types that the cache treats specially, or pointers.
            let any_byte = rng.clone().u8(..);
            let byte = rng.choice([0, 1, 5, 6, 12, 39, 46, 0xc0, any_byte]).unwrap();
            bytes[rng.usize(..intact.len())] = byte;
        }
        bytes.truncate(rng.usize(12..8 * intact.len()));

        if let Some(entry) = parse_entry(&key, &bytes) {
            let served = entry.to_bytes(0).unwrap();
            op::Message::from_vec(&served).unwrap_or_else(|error| panic!("{error}: {bytes:02x?}"));
            stored += 1;
        }
    }
    assert!(stored > 5000, "{stored}");
}
