//! Answers a site's own clients from the cache.

use windrose_cache::{Front, Variant};
use windrose_dns::{CLASS_IN, Query, Rcode, Reply};

use crate::{Outcome, Request, Snapshot};

/// Whether a query that our zones have no last word on is for the cache.
#[inline]
pub(crate) fn is_for(front: &Front, query: &Query) -> bool {
    query.wants_recursion() && query.class == CLASS_IN && front.has_route(query.name)
}

#[inline(never)]
pub(crate) fn answer(
    front: &Front,
    snapshot: &Snapshot,
    query: &Query,
    request: &Request,
    reply: &mut Reply,
) -> (Outcome, usize) {
    reply.clear();
    reply.authoritative = false;
    let written = front.cache.hit(query.name, Variant::of(query), request.now, |entry| {
        if !query.edns.as_ref().is_some_and(|it| it.is_predicted) {
            front.note_hit(request.source, entry, request.now);
        }
        entry.write(reply, request.now)
    });
    let Some(written) = written else { return (Outcome::Forwarded, 0) };
    let (rcode, error) = written.unwrap_or_else(|_| {
        reply.truncate();
        (Rcode::NoError, None)
    });
    let outcome = match rcode {
        Rcode::NxDomain => Outcome::CachedNoName,
        Rcode::ServFail => Outcome::CachedFailure,
        _ => Outcome::Cached,
    };
    (outcome, reply.finish(rcode, error, snapshot.udp_payload, &snapshot.nsid))
}
