//! Encodes and sends the replies to forwarded queries.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use windrose_answer::{SharedState, Transport, max_reply_len};
use windrose_cache::{Entry, Key, PendingQuery, Variant};
use windrose_dns::edns::{ExtendedError, ExtendedErrorCode};
use windrose_dns::{
    MAX_MESSAGE, Message, Name, NameBuf, Query, Rcode, RecordType, Reply, Section, unix_time,
};
use windrose_log::{Exchange, Tap};

use crate::counters::Counters;

pub(crate) struct Replier {
    pub(crate) shared: Arc<SharedState>,
    pub(crate) counters: Arc<Counters>,
    tap: Tap,
    buffer: Vec<u8>,
}

/// The RCODE and the extended error (RFC 8914) of a reply that has no answer.
#[derive(Clone, Copy)]
pub(crate) struct Failure {
    rcode: Rcode,
    code: ExtendedErrorCode,
    text: &'static str,
}

impl Failure {
    pub(crate) const NO_ANSWER: Self =
        Self::servfail(ExtendedErrorCode::NetworkError, "no upstream has an answer");
    pub(crate) const BUSY: Self = Self::servfail(ExtendedErrorCode::Other, "too many lookups");
    pub(crate) const LOOP: Self = Self::servfail(ExtendedErrorCode::Other, "forwarding loop");
    pub(crate) const PROHIBITED: Self =
        Self { rcode: Rcode::Refused, code: ExtendedErrorCode::Prohibited, text: "" };

    const fn servfail(code: ExtendedErrorCode, text: &'static str) -> Self {
        Self { rcode: Rcode::ServFail, code, text }
    }
}

/// Returns the target of the last CNAME in a reply from the local zones.
pub(crate) fn last_cname_target(partial_reply: &[u8]) -> Option<Name> {
    Message::decode(partial_reply)?
        .section(Section::Answer)
        .filter(|record| record.record_type == RecordType::CNAME)
        .last()?
        .target()
}

impl Replier {
    pub(crate) fn new(shared: Arc<SharedState>, counters: Arc<Counters>, tap: Tap) -> Self {
        Self { shared, counters, tap, buffer: vec![0; MAX_MESSAGE] }
    }

    /// Sends a client its reply, and counts and logs it.
    pub(crate) fn reply(&mut self, pending: PendingQuery, result: Result<&Entry, Failure>) {
        let Some((length, rcode)) = self.encode(&pending, result) else { return };
        let reply = &self.buffer[..length];

        if let Some(counter) = self.counters.replies.get(rcode as usize) {
            counter.fetch_add(1, Relaxed);
        }
        if self.tap.should_sample() {
            self.tap.record(&Exchange {
                client: pending.client,
                server: pending.server,
                is_tcp: pending.is_tcp,
                query: &pending.query,
                reply,
                outcome: "forwarded",
                service: &[],
                reason: "",
                policy: "",
            });
        }

        (pending.send)(reply);
    }

    /// Writes the reply into the buffer, and returns its length and RCODE.
    fn encode(
        &mut self,
        pending: &PendingQuery,
        result: Result<&Entry, Failure>,
    ) -> Option<(usize, Rcode)> {
        let snapshot = self.shared.snapshot.load();
        let now = self.shared.now_ms();
        let mut name = NameBuf::new();
        let query = Query::decode(&pending.query, &mut name)?;

        let has_local_part = !pending.partial_reply.is_empty();
        let combined;
        let result = match result {
            Ok(entry) if has_local_part => {
                combined = prepend_local_answers(&query, &pending.partial_reply, entry, now);
                combined.as_ref().ok_or(Failure::NO_ANSWER)
            }
            result => result,
        };

        let transport = if pending.is_tcp { Transport::Tcp } else { Transport::Udp };
        let max_len = max_reply_len(transport, &query, snapshot.udp_payload);
        let mut reply = Reply::new(&query, &mut self.buffer[..max_len], &snapshot.nsid)?;
        reply.recursion_available = true;
        reply.authoritative = has_local_part && result.is_ok();
        reply.cookie = query
            .cookie()
            .and_then(|cookie| snapshot.cookies.verify(cookie, pending.client.ip(), unix_time()).0);

        let (rcode, error) = match result {
            Ok(entry) => entry.write(&mut reply, now).unwrap_or_else(|_| {
                reply.truncate();
                (Rcode::NoError, None)
            }),
            Err(Failure { rcode, code, text }) => (rcode, Some(ExtendedError { code, text })),
        };
        Some((reply.finish(rcode, error, snapshot.udp_payload, &snapshot.nsid), rcode))
    }
}

/// Combines the CNAMEs from the local zones with the upstream's answer for their final target.
fn prepend_local_answers(
    query: &Query,
    partial_reply: &[u8],
    upstream: &Entry,
    now: u64,
) -> Option<Entry> {
    if upstream.rcode == Rcode::ServFail {
        return None;
    }

    let local = Message::decode(partial_reply)?;
    let remote = Message::decode(&upstream.to_bytes(now)?)?;
    let records =
        local.section(Section::Answer).chain(&remote.records).map(|record| (record, record.ttl));

    // The CNAMEs may have been steered, so the result is valid only for the client's ECS prefix.
    let key = Key { name: Name::from_wire(query.name), variant: Variant::from_query(query) };
    Entry::from_records(key, upstream.rcode, records, 0, now)
}
