//! Turns a request into an action and, for most requests, a reply.

use windrose_dns::edns::MIN_PAYLOAD;
use windrose_dns::{
    BufferFull, CLASS_ANY, CLASS_IN, MAX_MESSAGE, NameBuf, Query, QueryError, RecordType, Reply,
    name,
};
use windrose_reflect::ReflectionBudget;
use windrose_sign::Signer;
use windrose_steer::{Choice, Steerer};
use windrose_zone::{Catalog, LookupResult, Zone};

use crate::lookup::{Findings, Lookup};
use crate::{
    Action, Ingress, Outcome, RateLimiter, Request, Snapshot, SteeredBy, Transport, WorkerCounters,
    recursion, reflector,
};

/// The state that one worker needs to answer queries.
pub struct Responder {
    pub steerer: Steerer,
    signer: Signer,
    /// The Unix time in seconds, as of the last [`Responder::maintain`].
    unix_time: u64,
    /// Scratch space for steering decisions.
    choice: Choice,
    reflection_budget: ReflectionBudget,
}

impl Responder {
    /// Creates a responder that decides with `steerer`.
    pub fn new(steerer: Steerer) -> Self {
        Self {
            steerer,
            signer: Signer::default(),
            unix_time: windrose_dns::unix_time(),
            choice: Choice::default(),
            reflection_budget: ReflectionBudget::default(),
        }
    }

    /// Updates the clock for signatures and cookies, releases unused policies, and adds the
    /// signing statistics to `counters`. A worker calls this several times a second.
    pub fn maintain(&mut self, unix_time: u64, counters: &WorkerCounters) {
        self.unix_time = unix_time;
        self.steerer.sweep();
        counters.signatures.add(std::mem::take(&mut self.signer.signatures_made));
        counters.unsigned_replies.add(std::mem::take(&mut self.signer.rate_limited));
    }

    /// Decides what to do with a request, and writes any reply to `buffer`, which should hold the
    /// largest reply that the transport allows.
    pub fn respond(&mut self, snapshot: &Snapshot, request: Request, buffer: &mut [u8]) -> Action {
        let mut qname = NameBuf::new();
        let Some(query) = Query::decode(request.message, &mut qname) else {
            return Action::Drop(Outcome::Ignored);
        };
        let is_tcp = request.transport == Transport::Tcp;
        if is_tcp {
            self.steerer.record_tcp_source(&snapshot.client_db, request.source, request.now_ms);
        }

        let max_len =
            max_reply_len(request.transport, &query, snapshot.udp_payload).min(buffer.len());
        let Some(mut reply) = Reply::new(&query, &mut buffer[..max_len], &snapshot.nsid) else {
            return Action::Drop(Outcome::Ignored);
        };

        // TCP or a valid server cookie shows that the source address is not spoofed.
        let mut is_source_verified = is_tcp;
        if let Some(cookie) = query.cookie() {
            let (server_cookie, is_valid) =
                snapshot.cookies.verify(cookie, request.source, self.unix_time);
            reply.cookie = server_cookie;
            is_source_verified |= is_valid;
        }

        let is_from_listener = request.ingress == Ingress::Listener;
        if let Some(limiter) = &snapshot.rate_limiter
            && !is_source_verified
            && is_from_listener
            && !limiter.try_acquire(request.source, request.now_ms)
        {
            return respond_over_rate_limit(limiter, &mut reply, snapshot);
        }

        let zone = match select_zone(&query, &snapshot.catalog) {
            Err(Outcome::Unsupported) if query.is_notify() => {
                match snapshot.notify.handle(&query, &request, self.unix_time) {
                    Ok(ack) if ack.len() <= max_len => {
                        let length = ack.len();
                        buffer[..length].copy_from_slice(&ack);
                        return Action::Reply {
                            length,
                            outcome: Outcome::Notified,
                            steered_by: None,
                        };
                    }
                    Ok(_) => Err(Outcome::Notified),
                    Err(outcome) => Err(outcome),
                }
            }
            Err(Outcome::Cookie) => Err(cookie_query_outcome(&query, &reply, is_source_verified)),
            zone => zone,
        };

        let forwarder = snapshot
            .forwarder
            .as_deref()
            .filter(|forwarder| is_from_listener && forwarder.allows(request.source));
        reply.recursion_available = forwarder.is_some();

        let may_be_for_reflector = !snapshot.reflectors.is_empty()
            && query.class == CLASS_IN
            && matches!(zone, Ok(_) | Err(Outcome::OutsideZones));
        let refused_signatures_before = self.signer.rate_limited;
        let mut findings = Findings::default();
        let result = if may_be_for_reflector
            && let Some(result) =
                reflector::answer(&snapshot.reflectors, &query, &request, &mut reply)
        {
            result
        } else {
            match zone {
                Err(outcome) => Ok(outcome),
                Ok(zone) => {
                    let keyrings = snapshot.keyrings.as_ref().filter(|_| needs_keys(&query));
                    let keyrings = keyrings.map(|keyrings| keyrings.load());
                    let mut lookup = Lookup {
                        snapshot,
                        zone,
                        query: &query,
                        request: &request,
                        steerer: &mut self.steerer,
                        choice: &mut self.choice,
                        reflection_budget: &mut self.reflection_budget,
                        forwarder: forwarder.filter(|_| query.recursion_desired()),
                        keyrings: keyrings.as_ref().map(|guard| &***guard),
                        signer: &mut self.signer,
                        is_source_verified,
                        unix_time: self.unix_time,
                        reply: &mut reply,
                        findings: &mut findings,
                    };
                    lookup.run()
                }
            }
        };
        if let Some(owner) = findings.partition_owner {
            return Action::Proxy(owner);
        }
        if let Some(service_index) = findings.deferred_by {
            return Action::Defer { service_index };
        }

        let outcome = match result {
            Ok(outcome) => outcome,
            Err(BufferFull) if is_tcp && self.signer.rate_limited > refused_signatures_before => {
                reply.clear();
                Outcome::SigningOverloaded
            }
            Err(BufferFull) => {
                reply.truncate();
                Outcome::Truncated
            }
        };

        if let Some(forwarder) = forwarder {
            // The DS RRset of one of our zones belongs to its parent.
            let is_apex_ds = query.record_type == RecordType::DS
                && zone.is_ok_and(|zone| zone.apex().name() == query.name);
            let is_elsewhere = matches!(outcome, Outcome::OutsideZones | Outcome::Referral)
                && !findings.cname_needs_recursion;

            if (is_elsewhere || is_apex_ds) && recursion::applies_to(forwarder, &query) {
                let cached =
                    recursion::answer_from_cache(forwarder, snapshot, &query, &request, &mut reply);
                return match cached {
                    Some((outcome, length)) => {
                        Action::Reply { length, outcome, steered_by: findings.steered_by }
                    }
                    None => Action::Forward { partial_length: 0 },
                };
            }
        }

        match finish(&mut reply, outcome, findings.steered_by, snapshot) {
            Action::Reply { length, .. }
                if findings.cname_needs_recursion && outcome != Outcome::Truncated =>
            {
                Action::Forward { partial_length: length }
            }
            action => action,
        }
    }
}

/// Completes the reply, or drops the request if the outcome has no RCODE.
#[inline]
fn finish(
    reply: &mut Reply,
    outcome: Outcome,
    steered_by: Option<SteeredBy>,
    snapshot: &Snapshot,
) -> Action {
    let Some(rcode) = outcome.rcode() else { return Action::Drop(outcome) };
    let length =
        reply.finish(rcode, outcome.extended_error(), snapshot.udp_payload, &snapshot.nsid);
    Action::Reply { length, outcome, steered_by }
}

/// Drops a request that is over the rate limit, or slips a reply that lets a genuine client retry
/// with a cookie or over TCP.
#[inline]
fn respond_over_rate_limit(
    limiter: &RateLimiter,
    reply: &mut Reply,
    snapshot: &Snapshot,
) -> Action {
    if !limiter.should_slip() {
        return Action::Drop(Outcome::RateLimited);
    }

    let outcome = if reply.cookie.is_some() {
        Outcome::BadCookie
    } else {
        reply.truncate();
        Outcome::Slipped
    };
    finish(reply, outcome, None, snapshot)
}

/// Returns the outcome of a query that has no question and only asks for a cookie (RFC 7873 §5.4).
fn cookie_query_outcome(query: &Query, reply: &Reply, is_source_verified: bool) -> Outcome {
    let sent_server_cookie = query.cookie().is_some_and(|cookie| cookie.server.is_some());
    if reply.cookie.is_none() {
        Outcome::Malformed
    } else if sent_server_cookie && !is_source_verified {
        Outcome::BadCookie
    } else {
        Outcome::Cookie
    }
}

/// Returns whether DNSSEC keys can affect the reply to a query.
#[inline]
fn needs_keys(query: &Query) -> bool {
    use RecordType as T;
    query.dnssec_ok()
        || matches!(query.record_type, T::DNSKEY | T::CDS | T::CDNSKEY | T::DS | T::RRSIG)
}

/// Returns the maximum length of the reply to a query.
#[inline]
pub fn max_reply_len(transport: Transport, query: &Query, udp_payload: u16) -> usize {
    match (transport, &query.edns) {
        (Transport::Tcp, _) => MAX_MESSAGE,
        (Transport::Udp, Some(edns)) => edns.udp_payload.min(udp_payload).into(),
        (Transport::Udp, None) => MIN_PAYLOAD.into(),
    }
}

/// Returns the zone that answers a query, or the reason that none does.
#[inline]
fn select_zone<'a>(query: &Query, catalog: &'a Catalog) -> Result<&'a Zone, Outcome> {
    match query.error {
        None => {}
        Some(QueryError::Malformed) => return Err(Outcome::Malformed),
        Some(QueryError::BadEcs) => return Err(Outcome::BadEcs),
        Some(QueryError::CookieOnly) => return Err(Outcome::Cookie),
        Some(QueryError::UnknownOpcode) => return Err(Outcome::Unsupported),
        Some(QueryError::UnknownEdnsVersion) => return Err(Outcome::BadVersion),
    }

    let is_class_served = query.class == CLASS_IN || query.class == CLASS_ANY;
    let zone = match catalog.find_zone(query.name).filter(|_| is_class_served) {
        None => Err(Outcome::OutsideZones),
        Some(zone) if zone.is_unavailable() => Err(Outcome::ZoneUnavailable),
        Some(zone) => Ok(zone),
    };

    match query.record_type {
        // RFC 4035 §3.1.4.1: the parent zone answers for DS, if we serve it too.
        RecordType::DS => zone.map(|zone| delegating_parent(query.name, catalog).unwrap_or(zone)),
        RecordType::OPT | RecordType::TSIG => Err(Outcome::Malformed),
        // RFC 9824 §3.5.
        RecordType::NXNAME => Err(Outcome::BadType),
        RecordType::AXFR | RecordType::IXFR => zone.and(Err(Outcome::Transfer)),
        RecordType::TKEY | RecordType::MAILA | RecordType::MAILB => Err(Outcome::Unsupported),
        _ => zone,
    }
}

/// Returns the zone of ours that has a delegation at exactly `qname`.
fn delegating_parent<'a>(qname: &[u8], catalog: &'a Catalog) -> Option<&'a Zone> {
    let parent = catalog.find_zone(name::parent(qname)?)?;
    matches!(parent.find(qname), LookupResult::Delegation(cut) if cut.name() == qname)
        .then_some(parent)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use windrose_dns::encode_question;
    use windrose_model::RateLimit;

    use super::*;

    fn respond(snapshot: &Snapshot, flags: u16, ingress: Ingress) -> Action {
        let message = &encode_question(1, flags, b"\x07example\0", RecordType::A);
        let source = [192, 0, 2, 1].into();
        let request = Request { message, source, transport: Transport::Udp, ingress, now_ms: 0 };
        Responder::new(Steerer::dry_run(0)).respond(snapshot, request, &mut [0; 512])
    }

    #[test]
    fn query_outside_the_zones_gets_a_reply_and_a_response_is_dropped() {
        let snapshot = Snapshot::default();

        let refused =
            Action::Reply { length: 25, outcome: Outcome::OutsideZones, steered_by: None };
        assert_eq!(respond(&snapshot, 0, Ingress::Listener), refused);
        assert_eq!(respond(&snapshot, 0x8000, Ingress::Listener), Action::Drop(Outcome::Ignored));
    }

    #[test]
    fn internal_requests_are_not_rate_limited() {
        let settings = RateLimit { rate: 1, slip: 0, prefixes: [24, 56], exempt: Vec::new() };
        let limiter = Some(Arc::new(RateLimiter::new(&settings, &[])));
        let snapshot = Snapshot { rate_limiter: limiter, ..Snapshot::default() };

        assert_eq!(respond(&snapshot, 0, Ingress::Listener).outcome(), Outcome::OutsideZones);
        assert_eq!(respond(&snapshot, 0, Ingress::Listener), Action::Drop(Outcome::RateLimited));
        assert_eq!(respond(&snapshot, 0, Ingress::Internal).outcome(), Outcome::OutsideZones);
    }
}
