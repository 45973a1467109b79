//! The cache's bounds, and what it makes of any bytes from upstream.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use hickory_proto::op::{Message as Judged, MessageType};
use hickory_proto::rr::rdata::{A, CNAME, SOA};
use hickory_proto::rr::{RData, Record, RecordType as Kind};
use windrose_cache::{Entry, Keeper, Key, Variant};
use windrose_dns::{Message, Name, NameBuf, Query, RecordType, Reply};
use windrose_harness::TestQuery;
use windrose_model::CacheSettings;

fn key(name: &str) -> Key {
    Key { name: Name::parse(name).unwrap(), variant: Variant::plain(RecordType::A) }
}

/// An alias and an address, with an SOA that has no business there.
fn reply(name: &str) -> Vec<u8> {
    let mut reply = Judged::from_vec(&TestQuery::new(name, Kind::A).bytes()).unwrap();
    reply.metadata.message_type = MessageType::Response;
    let [name, host] =
        [name, "host.example."].map(|it| hickory_proto::rr::Name::from_ascii(it).unwrap());
    let soa = SOA::new(host.clone(), host.clone(), 1, 1, 1, 1, 60);
    reply.answers.push(Record::from_rdata(name, 600, RData::CNAME(CNAME(host.clone()))));
    reply.answers.push(Record::from_rdata(host.clone(), 600, RData::A(A::new(192, 0, 2, 1))));
    reply.authorities.push(Record::from_rdata(host, 600, RData::SOA(soa)));
    reply.to_vec().unwrap()
}

fn entry(name: &str) -> Arc<Entry> {
    Entry::from_reply(
        &key(name),
        &Message::decode(&reply(name)).unwrap(),
        &CacheSettings::default(),
        0,
    )
    .unwrap()
    .into()
}

#[test]
fn a_flood_stays_within_the_cap_and_evicts_only_itself() {
    let (mut keeper, popular) = (
        Keeper::new(200_000, Arc::default()),
        Vec::from_iter((0..100).map(|it| format!("p{it}.example."))),
    );
    let is_cached = |keeper: &Keeper, name: &str| {
        keeper.cache.hit(&key(name).name, key(name).variant, 1, |_| ()).is_some()
    };
    for name in &popular {
        keeper.store(&entry(name), false, 0);
        assert!(is_cached(&keeper, name));
    }
    for number in 0..10_000 {
        keeper.store(&entry(&format!("r{number}.example.")), false, 1);
        assert!(keeper.cache.counts.bytes.load(Relaxed) <= 200_000);
    }
    assert!(
        popular.iter().all(|it| is_cached(&keeper, it)) && !is_cached(&keeper, "r5000.example.")
    );
    assert!(keeper.is_crowded(2));
}

#[test]
fn a_hit_allocates_nothing() {
    let (mut keeper, bytes) =
        (Keeper::new(200_000, Arc::default()), TestQuery::new("a.example", Kind::A).bytes());
    keeper.store(&entry("a.example."), false, 0);
    let hit = || {
        let (mut name, mut out) = (NameBuf::new(), [0; 512]);
        let query = Query::decode(&bytes, &mut name).unwrap();
        let mut reply = Reply::new(&query, &mut out, &[]).unwrap();
        keeper
            .cache
            .hit(query.name, Variant::of(&query), 1, |it| it.write(&mut reply, 1))
            .unwrap()
            .unwrap();
    };
    hit();
    assert_eq!(allocation_counter::measure(hit).count_total, 0);
}

#[test]
fn a_damaged_reply_is_dropped_or_stored_as_one_that_decodes() {
    let (whole, asked, mut random, mut stored) =
        (reply("a.example."), key("a.example"), fastrand::Rng::with_seed(1), 0);
    for _ in 0..50_000 {
        let mut bytes = whole.clone();
        for _ in 0..random.usize(1..4) {
            bytes[random.usize(..whole.len())] =
                random.choice([0, 1, 5, 6, 12, 39, 46, 0xc0, random.clone().u8(..)]).unwrap();
        }
        bytes.truncate(random.usize(12..8 * whole.len()));
        if let Some(entry) = Message::decode(&bytes)
            .and_then(|it| Entry::from_reply(&asked, &it, &CacheSettings::default(), 0))
        {
            Judged::from_vec(&entry.to_bytes(0).unwrap())
                .unwrap_or_else(|error| panic!("{error}: {bytes:02x?}"));
            stored += 1;
        }
    }
    assert!(stored > 5000, "{stored}");
}
