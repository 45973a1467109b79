//! Answers recursive queries from the forwarder's cache.

use windrose_cache::{CacheFrontend, Variant};
use windrose_dns::{CLASS_IN, Query, Rcode, Reply};

use crate::{Outcome, Request, Snapshot};

/// Returns whether the forwarder handles a query for which our zones are not authoritative.
#[inline]
pub(crate) fn applies_to(forwarder: &CacheFrontend, query: &Query) -> bool {
    query.recursion_desired() && query.class == CLASS_IN && forwarder.has_route(query.name)
}

/// Replaces the reply with a cached answer, and returns its outcome and length. Returns `None` on
/// a cache miss.
#[inline(never)]
pub(crate) fn answer_from_cache(
    forwarder: &CacheFrontend,
    snapshot: &Snapshot,
    query: &Query,
    request: &Request,
    reply: &mut Reply,
) -> Option<(Outcome, usize)> {
    reply.clear();
    reply.authoritative = false;

    let written =
        forwarder.cache.hit(query.name, Variant::from_query(query), request.now_ms, |entry| {
            let is_prefetch = query.edns.as_ref().is_some_and(|edns| edns.is_prefetch);
            if !is_prefetch {
                forwarder.record_hit(request.source, entry, request.now_ms);
            }
            entry.write(reply, request.now_ms)
        })?;
    let (rcode, error) = written.unwrap_or_else(|_| {
        reply.truncate();
        (Rcode::NoError, None)
    });

    let outcome = match rcode {
        Rcode::NxDomain => Outcome::CachedNxDomain,
        Rcode::ServFail => Outcome::CachedFailure,
        _ => Outcome::Cached,
    };
    Some((outcome, reply.finish(rcode, error, snapshot.udp_payload, &snapshot.nsid)))
}
