//! The metrics of the forwarder and its cache.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use windrose_forward::Forwarder;

use super::{count, measure};
use crate::api::CacheStatus;

pub(super) fn record(forwarder: &Forwarder, status: &CacheStatus) {
    let (tallies, predictions) = (&forwarder.counts, &status.predictions);
    let read = |it: &AtomicU64| it.load(Relaxed);
    let totals = [
        (
            "windrose_cache_hits_total",
            "Queries that a core has answered from the cache.",
            status.hits,
        ),
        ("windrose_cache_misses_total", "Queries left to the forwarder.", status.misses),
        (
            "windrose_cache_evictions_total",
            "Entries evicted before they had expired.",
            status.evictions,
        ),
        (
            "windrose_cache_stale_total",
            "Clients that have waited, and then got an expired answer.",
            read(&tallies.stale),
        ),
        (
            "windrose_forward_dropped_total",
            "Queries for which the forwarder had no room.",
            read(&tallies.dropped),
        ),
        (
            "windrose_forward_mismatched_total",
            "Datagrams that were no reply to our query.",
            read(&tallies.mismatched),
        ),
        (
            "windrose_forward_loops_total",
            "Queries that have come back to this server.",
            read(&tallies.loops),
        ),
        ("windrose_hints_total", "Questions taken as hints.", read(&tallies.hints)),
        ("windrose_predictions_made_total", "Look-ups made ahead of any client.", predictions.made),
        (
            "windrose_predictions_used_total",
            "Those whose answer a client has had.",
            predictions.used,
        ),
        (
            "windrose_predictions_wasted_total",
            "Those that have failed, or ended unused.",
            predictions.wasted,
        ),
    ];
    totals.into_iter().for_each(|(name, help, value)| count(name, help, &[], value));
    measure("windrose_cache_entries", "Answers in the cache.", &[], status.entries as f64);
    measure("windrose_cache_bytes", "The memory that the cache takes.", &[], status.bytes as f64);
    for (way, value) in ["cache", "relay"].into_iter().zip(&tallies.intercepted) {
        count(
            "windrose_intercepted_total",
            "Intercepted queries, by how they were served.",
            &[("way", &way.into())],
            read(value),
        );
    }
    for it in &status.upstreams {
        let upstream = ("upstream", &it.address.to_string().into());
        measure("windrose_upstream_up", "Whether an upstream answers.", &[upstream], it.up.into());
        for (result, value) in [("success", it.answered), ("failure", it.unanswered)] {
            count(
                "windrose_upstream_queries_total",
                "Queries to an upstream, by result.",
                &[upstream, ("result", &result.into())],
                value,
            );
        }
    }
}
