//! Replies to the clients that have waited.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use windrose_answer::{Board, Transport, room};
use windrose_cache::{Entry, Key, Pending};
use windrose_dns::edns::{ExtendedError, ExtendedErrorCode};
use windrose_dns::{
    MAX_MESSAGE, Message, Name, NameBuf, Query, Rcode, RecordType, Reply, Section, unix_time,
};
use windrose_log::{Exchange, Tap};

use crate::Tallies;

pub(crate) struct Replier {
    pub(crate) board: Arc<Board>,
    pub(crate) counts: Arc<Tallies>,
    tap: Tap,
    buffer: Vec<u8>,
}

/// Why there is no answer.
#[derive(Clone, Copy)]
pub(crate) struct Failure(pub(crate) Rcode, pub(crate) ExtendedErrorCode, pub(crate) &'static str);

impl Failure {
    pub(crate) const UNANSWERED: Self =
        Self(Rcode::ServFail, ExtendedErrorCode::NetworkError, "no upstream has an answer");
    pub(crate) const BUSY: Self =
        Self(Rcode::ServFail, ExtendedErrorCode::Other, "too many look-ups");
    pub(crate) const LOOP: Self =
        Self(Rcode::ServFail, ExtendedErrorCode::Other, "forwarding loop");
    pub(crate) const PROHIBITED: Self = Self(Rcode::Refused, ExtendedErrorCode::Prohibited, "");
}

/// The name that a reply from our zones ends in.
pub(crate) fn loose_end(begun: &[u8]) -> Option<Name> {
    Message::decode(begun)?
        .section(Section::Answer)
        .filter(|it| it.record_type == RecordType::CNAME)
        .last()?
        .target()
}

impl Replier {
    pub(crate) fn new(board: Arc<Board>, counts: Arc<Tallies>, tap: Tap) -> Self {
        Self { board, counts, tap, buffer: vec![0; MAX_MESSAGE] }
    }

    pub(crate) fn reply(&mut self, pending: Pending, result: Result<&Entry, Failure>) {
        let (snapshot, now, mut name) =
            (self.board.snapshot.load(), self.board.now(), NameBuf::new());
        let Some(query) = Query::decode(&pending.query, &mut name) else { return };
        let joined = result
            .ok()
            .filter(|_| !pending.begun.is_empty())
            .and_then(|it| join(&query, &pending.begun, it, now));
        let result = match joined {
            Some(ref joined) => Ok(joined),
            None if pending.begun.is_empty() => result,
            None => Err(result.err().unwrap_or(Failure::UNANSWERED)),
        };
        let room = room(
            if pending.is_tcp { Transport::Tcp } else { Transport::Udp },
            &query,
            snapshot.udp_payload,
        );
        let Some(mut reply) = Reply::new(&query, &mut self.buffer[..room], &snapshot.nsid) else {
            return;
        };
        (reply.offers_recursion, reply.authoritative) = (true, joined.is_some());
        reply.cookie = query
            .cookie()
            .and_then(|it| snapshot.cookies.judge(it, pending.client.ip(), unix_time()).0);
        let (rcode, error) = match result.map(|it| it.write(&mut reply, now)) {
            Ok(Ok(ending)) => ending,
            Ok(Err(_)) => {
                reply.truncate();
                (Rcode::NoError, None)
            }
            Err(Failure(rcode, code, text)) => (rcode, Some(ExtendedError { code, text })),
        };
        let length = reply.finish(rcode, error, snapshot.udp_payload, &snapshot.nsid);
        self.counts
            .replies
            .get(rcode as usize)
            .into_iter()
            .for_each(|it| _ = it.fetch_add(1, Relaxed));
        if self.tap.draws() {
            let Pending { client, server, is_tcp, .. } = pending;
            let (query, reply) = (&pending.query, &self.buffer[..length]);
            self.tap.record(&Exchange {
                client,
                server,
                is_tcp,
                query,
                reply,
                outcome: "forwarded",
                service: &[],
                reason: "",
                policy: "",
            });
        }
        (pending.send)(&self.buffer[..length]);
    }
}

/// Our zones' aliases, and then what upstream says of the name that they end in.
fn join(query: &Query, begun: &[u8], rest: &Entry, now: u64) -> Option<Entry> {
    let (ours, theirs) = (Message::decode(begun)?, Message::decode(&rest.to_bytes(now)?)?);
    let records = ours.section(Section::Answer).chain(&theirs.records).map(|it| (it, it.ttl));
    // The aliases may have been steered, so the whole holds for the client's subnet alone.
    let key =
        Key { name: Name::from_wire(query.name), variant: windrose_cache::Variant::of(query) };
    Entry::of_records(key, rest.rcode, records, 0, now).filter(|it| it.rcode != Rcode::ServFail)
}
