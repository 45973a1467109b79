//! Answers recursive queries from the forwarder's cache.

use windrose_cache::{Front, Variant};
use windrose_dns::{CLASS_IN, Query, Rcode, Reply};

use crate::{Outcome, Request, Snapshot};

/// Returns whether the forwarder handles a query for which our zones are not authoritative.
#[inline]
pub(crate) fn applies_to(forwarder: &Front, query: &Query) -> bool {
    query.wants_recursion() && query.class == CLASS_IN && forwarder.has_route(query.name)
}

/// Replaces the reply with a cached answer, and returns its outcome and length. Returns `None` on
/// a cache miss.
#[inline(never)]
pub(crate) fn answer_from_cache(
    forwarder: &Front,
    snapshot: &Snapshot,
    query: &Query,
    request: &Request,
    reply: &mut Reply,
) -> Option<(Outcome, usize)> {
    reply.clear();
    reply.authoritative = false;

    let written = forwarder.cache.hit(query.name, Variant::of(query), request.now, |entry| {
        let is_prefetch = query.edns.as_ref().is_some_and(|edns| edns.is_predicted);
        if !is_prefetch {
            forwarder.note_hit(request.source, entry, request.now);
        }
        entry.write(reply, request.now)
    })?;
    let (rcode, error) = written.unwrap_or_else(|_| {
        reply.truncate();
        (Rcode::NoError, None)
    });

    let outcome = match rcode {
        Rcode::NxDomain => Outcome::CachedNoName,
        Rcode::ServFail => Outcome::CachedFailure,
        _ => Outcome::Cached,
    };
    Some((outcome, reply.finish(rcode, error, snapshot.udp_payload, &snapshot.nsid)))
}
