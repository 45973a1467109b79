//! Lookups at upstreams on loopback that refuse EDNS features in different ways.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tokio::net::UdpSocket;
use windrose_cache::{EcsKey, Variant};
use windrose_dns::{HEADER_LEN, Name, RecordType, edns};
use windrose_model::CacheSettings;

use super::*;

/// Returns whether an upstream objects to a query.
type Objection = fn(&Message) -> bool;

const TO_ECS: Objection = |query| query.option(edns::ECS).is_some();
const TO_UNKNOWN_OPTIONS: Objection = |query| query.option(edns::FORWARDING_PATH).is_some();
const TO_ANY_OPTION: Objection = |query| query.options().next().is_some();
const TO_EDNS: Objection = |query| query.opt().is_some();

/// How an upstream refuses a query.
#[derive(Clone, Copy, Debug)]
enum Refusal {
    /// It sends the query back, with its OPT record and options.
    Echo(Rcode),
    BareHeader(Rcode),
    /// It sends a header that keeps the counts of the query.
    HeaderWithCounts(Rcode),
    Silence,
}

impl Refusal {
    fn reply(self, query: &[u8]) -> Option<Vec<u8>> {
        let (rcode, mut reply) = match self {
            Self::Echo(rcode) => (rcode, query.to_vec()),
            Self::BareHeader(rcode) => (rcode, [&query[..4], &[0; 8]].concat()),
            Self::HeaderWithCounts(rcode) => (rcode, query[..HEADER_LEN].to_vec()),
            Self::Silence => return None,
        };
        if rcode == Rcode::BadVers {
            // The upper bits of the RCODE follow the OPT record's name, type and class.
            reply[Message::decode(query)?.last_record_offset + 5] = 1;
        }
        reply[2] |= 0x80;
        reply[3] = 0x80 | (rcode as u8 & 0x0f);
        Some(reply)
    }
}

/// Starts an upstream that has no such name, and returns it with its count of queries.
async fn start(objects: Objection, refusal: Refusal) -> (Arc<Upstream>, Arc<AtomicUsize>) {
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let upstream = Upstream::new(socket.local_addr().unwrap());
    let queries = Arc::new(AtomicUsize::new(0));

    let counted = Arc::clone(&queries);
    tokio::spawn(async move {
        let mut buffer = [0; 512];
        while let Ok((length, client)) = socket.recv_from(&mut buffer).await {
            counted.fetch_add(1, Relaxed);
            let query = &buffer[..length];
            let is_refused = objects(&Message::decode(query).unwrap());
            let reply = if is_refused { refusal } else { Refusal::Echo(Rcode::NxDomain) };
            if let Some(reply) = reply.reply(query) {
                socket.send_to(&reply, client).await.unwrap();
            }
        }
    });
    (upstream, queries)
}

fn with_ecs() -> Variant {
    let ecs = Some(EcsKey::Exact("10.1.2.0/24".parse().unwrap()));
    Variant { ecs, ..Variant::plain(RecordType::A) }
}

async fn look_up(upstreams: &[&Arc<Upstream>], variant: Variant) -> Option<Entry> {
    let key = Key { name: Name::parse("a.example").unwrap(), variant };
    let lookup = Arc::new(Lookup {
        key: key.clone(),
        // A prefetch sends no copy to another upstream.
        path: PathOption::for_prefetch(&Default::default(), &key.name),
        counters: Arc::default(),
        sockets: Arc::new(Semaphore::new(8)),
    });
    let accept = |reply: &Message| Entry::from_reply(&key, reply, &CacheSettings::default(), 0);
    lookup.run(upstreams.iter().copied().cloned().collect(), accept).await
}

#[tokio::test]
async fn every_refusal_of_every_feature_is_retried_without_it() {
    let mut refusals = vec![Refusal::Echo(Rcode::BadVers)];
    for rcode in [Rcode::FormErr, Rcode::NotImp, Rcode::Refused, Rcode::ServFail] {
        refusals.extend(
            [Refusal::Echo, Refusal::BareHeader, Refusal::HeaderWithCounts].map(|form| form(rcode)),
        );
    }

    for (feature, objects) in
        [TO_ECS, TO_UNKNOWN_OPTIONS, TO_ANY_OPTION, TO_EDNS].into_iter().enumerate()
    {
        for &refusal in &refusals {
            let (upstream, _) = start(objects, refusal).await;
            for _ in 0..=FAILURES_TO_DOWN {
                assert!(look_up(&[&upstream], with_ecs()).await.is_some(), "{feature} {refusal:?}");
            }
            assert!(upstream.state().is_up(), "{feature} {refusal:?}");
        }
    }
}

#[tokio::test]
async fn a_feature_that_is_refused_or_dropped_is_left_out_next_time() {
    let learn = async |objects, refusal| {
        let (upstream, _) = start(objects, refusal).await;
        assert!(look_up(&[&upstream], with_ecs()).await.is_some());
        let key = Key { name: Name::parse("b.example").unwrap(), variant: with_ecs() };
        let Features { edns, path_option, ecs } = upstream.state().edns_support.first(&key, 0);
        [edns, path_option, ecs]
    };

    let formerr = Refusal::Echo(Rcode::FormErr);
    assert_eq!(learn(TO_ECS, formerr).await, [true, true, true]);
    assert_eq!(learn(TO_UNKNOWN_OPTIONS, formerr).await, [true, false, true]);
    assert_eq!(learn(TO_EDNS, formerr).await, [false; 3]);
    assert_eq!(learn(TO_ANY_OPTION, Refusal::Silence).await, [true, false, false]);
}

#[tokio::test]
async fn an_answer_without_the_refused_prefix_is_cached_for_that_prefix_alone() {
    let (upstream, _) = start(TO_ECS, Refusal::Echo(Rcode::Refused)).await;
    let entry = look_up(&[&upstream], with_ecs()).await.unwrap();
    assert_eq!(entry.key.variant.ecs, Some(EcsKey::Within("10.1.2.0/24".parse().unwrap())));
}

#[tokio::test]
async fn the_do_bit_is_never_left_out() {
    let (upstream, _) = start(TO_EDNS, Refusal::BareHeader(Rcode::FormErr)).await;
    let variant = Variant { dnssec_ok: true, ..Variant::plain(RecordType::A) };
    assert!(look_up(&[&upstream], variant).await.is_none());
}

#[tokio::test]
async fn servfail_from_an_upstream_that_accepts_the_features_is_not_retried() {
    let fails_for_aaaa: Objection = |query| query.question.as_ref().unwrap().1 == RecordType::AAAA;
    let (upstream, queries) = start(fails_for_aaaa, Refusal::Echo(Rcode::ServFail)).await;

    assert!(look_up(&[&upstream], Variant::plain(RecordType::A)).await.is_some());
    assert!(look_up(&[&upstream], Variant::plain(RecordType::AAAA)).await.is_none());
    assert_eq!(queries.load(Relaxed), 2);
}

#[tokio::test]
async fn a_bare_refusal_is_a_reply_and_leads_to_the_next_upstream() {
    let (refusing, _) = start(|_| true, Refusal::BareHeader(Rcode::Refused)).await;
    let (working, _) = start(|_| false, Refusal::Silence).await;
    assert!(look_up(&[&refusing, &working], with_ecs()).await.is_some());

    assert!(look_up(&[&refusing], with_ecs()).await.is_none());
    assert_eq!(refusing.state().last_error.as_deref(), Some("it replied with REFUSED"));
}
