//! The metrics of the forwarder and its cache.

use std::sync::atomic::Ordering::Relaxed;

use windrose_api::{CacheStatus, PredictionStatus, UpstreamStatus};
use windrose_forward::Forwarder;

use super::record::{counter, gauge};

pub(super) fn record(forwarder: &Forwarder, status: &CacheStatus) {
    record_cache(status);
    record_queries(forwarder);
    record_prefetches(&status.predictions);
    for upstream in &status.upstreams {
        record_upstream(upstream);
    }
}

fn record_cache(status: &CacheStatus) {
    let help = "Queries that a worker answered from the cache.";
    counter("windrose_cache_hits_total", help, &[], status.hits);
    counter("windrose_cache_misses_total", "Queries passed to the forwarder.", &[], status.misses);

    let help = "Entries evicted before they had expired.";
    counter("windrose_cache_evictions_total", help, &[], status.evictions);

    gauge("windrose_cache_entries", "Answers in the cache.", &[], status.entries as f64);
    gauge("windrose_cache_bytes", "The memory that the cache takes.", &[], status.bytes as f64);
}

fn record_queries(forwarder: &Forwarder) {
    let counts = &forwarder.counters;
    let totals = [
        (
            "windrose_cache_stale_total",
            "Queries that got a stale answer after waiting.",
            &counts.stale,
        ),
        (
            "windrose_forward_dropped_total",
            "Queries for which the forwarder had no room.",
            &counts.dropped,
        ),
        (
            "windrose_forward_mismatched_total",
            "Datagrams that did not match our query.",
            &counts.mismatched,
        ),
        ("windrose_forward_loops_total", "Queries that looped back to this server.", &counts.loops),
        ("windrose_hints_total", "Questions taken as hints.", &counts.hints),
    ];
    for (name, help, count) in totals {
        counter(name, help, &[], count.load(Relaxed));
    }

    for (way, count) in ["cache", "relay"].into_iter().zip(&counts.intercepted) {
        let help = "Intercepted queries, by how they were served.";
        counter("windrose_intercepted_total", help, &[("way", &way.into())], count.load(Relaxed));
    }
}

fn record_prefetches(status: &PredictionStatus) {
    let help = "Prefetches, which are lookups made ahead of any client.";
    counter("windrose_predictions_made_total", help, &[], status.made);

    let help = "Prefetches whose answer a client has used.";
    counter("windrose_predictions_used_total", help, &[], status.used);

    let help = "Prefetches that failed, or whose answer was never used.";
    counter("windrose_predictions_wasted_total", help, &[], status.wasted);
}

fn record_upstream(status: &UpstreamStatus) {
    let upstream = ("upstream", &status.address.to_string().into());
    gauge("windrose_upstream_up", "Whether an upstream answers.", &[upstream], status.up.into());

    for (result, count) in [("success", status.answered), ("failure", status.unanswered)] {
        let labels = [upstream, ("result", &result.into())];
        counter(
            "windrose_upstream_queries_total",
            "Queries to an upstream, by result.",
            &labels,
            count,
        );
    }
}
