//! What operators do with the cache: look at it, flush it, and warm it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use windrose_answer::Outcome;
use windrose_api::{
    CacheEntry, CacheQuery, CacheStatus, ControlError, Done, Flush, PredictionStatus,
    UpstreamStatus,
};
use windrose_cache::{EcsKey, Entry, Key, Variant};
use windrose_dns::{Name, RecordType, name};
use windrose_model::parse_name;
use windrose_probe::printable;
use windrose_supervisor::blocking;

use crate::Forwarding;

const MAX_HOSTS_PER_PAGE: usize = 256;
const MAX_LISTED_ENTRIES: usize = 1000;

impl Forwarding {
    pub async fn status(&self) -> Result<CacheStatus, ControlError> {
        let (forwarder, settings) = self.enabled()?;
        let now = self.shared.now_ms();
        let (upstreams, (questions, bytes), paused) = forwarder
            .with(move |state| {
                (
                    state.upstreams(),
                    state.prefetcher.size(),
                    state.cache_writer.is_under_pressure(now),
                )
            })
            .await?;

        let upstreams = upstreams.into_iter().map(|(address, upstream)| UpstreamStatus {
            address,
            up: upstream.is_up(),
            round_trip_ms: upstream.rtt.map(|rtt| rtt.as_secs_f64() * 1000.0),
            answered: upstream.queries[0],
            unanswered: upstream.queries[1],
            last_error: upstream.last_error,
        });
        let counts = &forwarder.cache_counters;
        let total =
            |outcome: Outcome| self.shared.total(|worker| worker.outcomes[outcome as usize].get());

        Ok(CacheStatus {
            entries: counts.entries.load(Relaxed),
            bytes: counts.bytes.load(Relaxed),
            max_bytes: settings.cache.bytes as u64,
            hits: total(Outcome::Cached)
                + total(Outcome::CachedNxDomain)
                + total(Outcome::CachedFailure),
            misses: total(Outcome::Forwarded),
            evictions: counts.evictions.load(Relaxed),
            upstreams: upstreams.collect(),
            predictions: PredictionStatus {
                enabled: settings.cache.predict,
                paused,
                made: counts.prefetches.load(Relaxed),
                used: counts.prefetches_used.load(Relaxed),
                wasted: counts.prefetches_wasted.load(Relaxed),
                questions,
                bytes,
            },
        })
    }

    /// Returns a line for each upstream that is down.
    pub async fn errors(&self) -> Vec<String> {
        let upstreams = self.status().await.into_iter().flat_map(|status| status.upstreams);
        let describe = |upstream: UpstreamStatus| {
            format!(
                "upstream {} is down: {}",
                upstream.address,
                upstream.last_error.unwrap_or_default()
            )
        };
        upstreams.filter(|upstream| !upstream.up).map(describe).collect()
    }

    /// Returns what the cache holds for a name.
    pub async fn entries(&self, query: CacheQuery) -> Result<Vec<CacheEntry>, ControlError> {
        let name = parse_domain(&query.name)?;
        let (forwarder, _) = self.enabled()?;
        let cache = forwarder.with(|state| Arc::clone(&state.cache_writer.cache)).await?;
        let record_type = query.record_type.as_deref().map(parse_type).transpose()?;

        let now = self.shared.now_ms();
        let is_wanted = move |entry: &Arc<Entry>| {
            entry.key.name == name
                && entry.ttl() > 0
                && record_type.is_none_or(|wanted| wanted == entry.key.variant.record_type)
        };
        let entries = blocking(move || {
            let wanted = cache.entries().filter(is_wanted).take(MAX_LISTED_ENTRIES);
            wanted.map(|entry| describe(&entry, now)).collect()
        });
        Ok(entries.await)
    }

    /// Empties the cache, or a domain's part of it.
    pub async fn flush(&self, request: Flush) -> Result<Done, ControlError> {
        let domain = parse_domain(request.name.as_deref().unwrap_or(".").trim_start_matches("*."))?;
        let scope = request.name.map(|_| format!(" at and under {domain}")).unwrap_or_default();

        let (forwarder, _) = self.enabled()?;
        let flushed = forwarder.with(move |state| {
            state.prefetcher.forget_clients();
            state.cache_writer.flush(|entry| name::is_within(&entry.key.name, &domain))
        });
        Ok(Done::new(format!("entries flushed{scope}: {}", flushed.await?)))
    }

    /// Prefetches the addresses of the hosts that an HTML page names, its resources' hosts first.
    pub async fn prefetch_page(&self, html: Bytes) -> Result<Done, ControlError> {
        let (forwarder, _) = self.enabled()?;
        let hosts = blocking(move || hosts_in(&html)).await;

        let taken = forwarder.with(|state| {
            let mut hint = |name: &Name, record_type| {
                state.hint(Key { name: name.clone(), variant: Variant::plain(record_type) })
            };
            hosts
                .into_iter()
                .filter(|name| hint(name, RecordType::A) & hint(name, RecordType::AAAA))
                .count()
        });
        Ok(Done::new(format!("host names taken as hints: {}", taken.await?)))
    }
}

fn hosts_in(html: &[u8]) -> Vec<Name> {
    let mut links = windrose_page::extract_links(html, None);
    links.sort_by_key(|link| !link.is_resource);

    let mut seen = BTreeSet::new();
    let names = links.iter().filter_map(|link| parse_name(link.url.domain()?).ok());
    names.filter(|name| seen.insert(name.clone())).take(MAX_HOSTS_PER_PAGE).collect()
}

fn parse_domain(text: &str) -> Result<Name, ControlError> {
    parse_name(text)
        .map_err(|cause| ControlError::Invalid(format!("{text:?} is not a domain name: {cause}")))
}

fn parse_type(text: &str) -> Result<RecordType, ControlError> {
    RecordType::parse(text.as_bytes()).ok_or_else(|| {
        ControlError::Invalid(format!("{text:?} is no record type; write one such as A"))
    })
}

fn describe(entry: &Entry, now: u64) -> CacheEntry {
    let Variant { record_type, dnssec_ok, checking_disabled, server, ecs: subnet } =
        entry.key.variant;
    let reply =
        entry.to_bytes(now).and_then(|bytes| hickory_proto::op::Message::from_vec(&bytes).ok());
    let records = reply.iter().flat_map(|reply| reply.answers.iter().chain(&reply.authorities));

    CacheEntry {
        name: entry.key.name.to_string(),
        record_type: record_type.to_string(),
        dnssec_ok,
        checking_disabled,
        subnet: subnet.map(|subnet| EcsKey::network(subnet).to_string()),
        server,
        rcode: entry.rcode.to_string(),
        seconds_left: (entry.expires as i64 - now as i64).div_euclid(1000),
        records: records.map(|record| printable(&record.to_string())).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hosts_of_a_pages_resources_come_first_and_each_once() {
        let html = b"<a href='//a.example/'></a><img src='//b.example/1'><img src='//b.example/2'>";
        let hosts: Vec<_> = hosts_in(html).iter().map(Name::to_string).collect();
        assert_eq!(hosts, ["b.example", "a.example"]);
    }
}
