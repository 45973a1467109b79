//! Which resolvers the sites may probe, and when.
//!
//! Anyone can send a query with a spoofed source address, so without these rules anyone could aim
//! all the sites at a victim. An address is *proved* once it has completed a TCP handshake or a
//! reflection.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::Ordering::Relaxed;

use windrose_model::ProbeMode;

use crate::client::is_resolver_group;
use crate::db::ProbeEvent;
use crate::latency::{PROOF_WORD, REQUESTED_WORD, read_measurement};
use crate::table::{Row, join_word, split_word};
use crate::{
    AddressSource, Client, ClientDb, LatencyTable, Reach, RttMeasurement, group_network, hash_ipv6,
    is_public, resolver_group,
};

/// How long an address stays proved. Addresses change hands, but seldom within a week.
const PROOF_LIFETIME_SECONDS: u32 = 7 * 86_400;
/// A proof is written again when it is this old.
const PROOF_RENEWAL_SECONDS: u32 = 3600;
/// The sites are asked to probe a group at most this often, or every `refresh` if that is shorter.
const MIN_PROBE_INTERVAL_SECONDS: u32 = 60;

/// A resolver to probe, and the sites to probe it from.
#[derive(Debug, PartialEq)]
pub struct ProbeTarget {
    pub address: IpAddr,
    /// Whether a `[[client]]` rule allows the probe, so the address may be in a private range.
    pub is_listed: bool,
    /// Whether other addresses in its group fall under different rules.
    pub has_own_rule: bool,
    pub sites: Vec<String>,
}

/// Whether an address may be probed.
#[derive(Clone, Copy, PartialEq)]
enum Permission {
    Denied,
    IfProved,
    Granted,
}

impl ClientDb {
    /// Reports that `address` has been proved to belong to the sender of a query.
    pub fn record_proof(&self, address: IpAddr, now_ms: u64) {
        let address = address.to_canonical();
        let Some(latencies) = &self.latencies else { return };
        if !self.latency_settings.active || self.permission(address, false) != Permission::IfProved
        {
            return;
        }

        let row = latencies.table.get(resolver_group(address));
        if proof_age(row, address, self.unix_seconds(now_ms)) >= PROOF_RENEWAL_SECONDS {
            _ = self.probe_events.push(ProbeEvent::Proved(address));
        }
    }

    /// Stores the result of a completed reflection, which also proves the address. Returns whether
    /// the result was stored.
    ///
    /// A result that is not confirmed cannot raise a complete measurement. Only the thread that
    /// calls [`Self::take_probe_targets`] may call this.
    pub fn record_reflection(
        &self,
        address: IpAddr,
        site: &str,
        microseconds: u32,
        is_confirmed: bool,
        now_ms: u64,
    ) -> bool {
        let now = self.unix_seconds(now_ms);
        let Some(latencies) = &self.latencies else { return false };
        let Some(row) = self.get_or_insert_row(latencies, address, now) else { return false };

        if proof_age(Some(row), address, now) >= PROOF_RENEWAL_SECONDS {
            write_proof(row, address, now);
        }

        let old = latencies.column(site).and_then(|column| read_measurement(row, column));
        let has_lower = old.is_some_and(|old| {
            old.is_complete() && !self.has_expired(old, now) && old.microseconds < microseconds
        });
        if has_lower && !is_confirmed {
            return false;
        }

        latencies.write(
            row,
            site,
            RttMeasurement { microseconds, reach: Reach::Reflected, measured_at: now },
        )
    }

    /// Stores another node's measurement, unless this node has a newer one.
    ///
    /// Only the thread that calls [`Self::take_probe_targets`] may call this.
    pub fn merge_measurement(&self, group: u64, site: &str, remote: RttMeasurement, now: u32) {
        if let Some(latencies) = &self.latencies
            && is_resolver_group(group)
            && let Some(column) = latencies.column(site)
            && let Some(row) =
                self.get_or_insert_row(latencies, group_network(group).address(), now)
            && read_measurement(row, column).is_none_or(|local| local.age(now) >= remote.age(now))
        {
            latencies.write(row, site, remote);
        }
    }

    /// Returns a predicate on site ids, which is true where the resolver's group has no fresh and
    /// complete measurement.
    pub fn unmeasured_sites(&self, resolver: IpAddr, now_ms: u64) -> impl Fn(u32) -> bool {
        let group = resolver_group(resolver);
        let row = self.latencies.as_ref().and_then(|latencies| latencies.table.get(group));
        let now = self.unix_seconds(now_ms);

        move |site| {
            let measurement = row.and_then(|row| read_measurement(row, self.latency_column(site)?));
            !measurement.is_some_and(|measurement| {
                measurement.is_complete() && measurement.age(now) < self.refresh_seconds()
            })
        }
    }

    /// Returns whether a `[[client]]` rule forbids measuring an address by any method.
    #[inline]
    pub fn forbids_measuring(&self, address: IpAddr) -> bool {
        let (mode, _) = self.rules.probe.get(address);
        mode == Some(ProbeMode::Never)
    }

    /// Reports that a policy wants a better measurement than `row` has.
    pub(crate) fn request_probe(
        &self,
        client: Client,
        row: Option<&Row>,
        has_down_endpoint: bool,
        now: u32,
    ) {
        if !self.is_probe_due(row, now) {
            return;
        }

        let address = client.address;
        let is_allowed = match client.source {
            AddressSource::Ecs => false,
            AddressSource::Udp => self.may_probe(address, row, has_down_endpoint, now),
            // The connection's proof is ahead of this event in the queue.
            AddressSource::Tcp => self.permission(address, has_down_endpoint) != Permission::Denied,
        };
        if is_allowed {
            _ = self.probe_events.push(ProbeEvent::Wanted { address, has_down_endpoint });
        }
    }

    /// Processes the events that the workers have queued, and returns up to `limit` resolvers to
    /// probe.
    ///
    /// `can_probe` says whether a site has a prober now. Only one thread may call this.
    pub fn take_probe_targets(
        &self,
        now_ms: u64,
        limit: usize,
        can_probe: impl Fn(&str) -> bool,
    ) -> Vec<ProbeTarget> {
        let Some(latencies) = &self.latencies else { return Vec::new() };
        let now = self.unix_seconds(now_ms);
        let events = std::iter::from_fn(|| self.probe_events.pop());

        let mut targets = Vec::new();
        for event in events.take(self.probe_events.capacity()) {
            match event {
                ProbeEvent::Proved(address) => {
                    if let Some(row) = self.get_or_insert_row(latencies, address, now) {
                        write_proof(row, address, now);
                    }
                }
                ProbeEvent::Wanted { address, has_down_endpoint } if targets.len() < limit => {
                    let target =
                        self.start_probe(latencies, address, has_down_endpoint, now, &can_probe);
                    targets.extend(target);
                }
                ProbeEvent::Wanted { .. } => {}
            }
        }
        targets
    }

    /// Returns the probe of `address` if one is due and allowed, and records that it was requested.
    fn start_probe(
        &self,
        latencies: &LatencyTable,
        address: IpAddr,
        has_down_endpoint: bool,
        now: u32,
        can_probe: impl Fn(&str) -> bool,
    ) -> Option<ProbeTarget> {
        let group = resolver_group(address);
        let row = latencies.table.get(group);
        if !self.is_probe_due(row, now) || !self.may_probe(address, row, has_down_endpoint, now) {
            return None;
        }

        let sites: Vec<_> = latencies
            .sites()
            .iter()
            .enumerate()
            .filter(|&(column, site)| self.needs_measurement(row, column, now) && can_probe(site))
            .map(|(_, site)| site.clone())
            .collect();
        if sites.is_empty() {
            return None;
        }

        let row = self.get_or_insert_row(latencies, address, now)?;
        row[REQUESTED_WORD].store(now.into(), Relaxed);

        let (rule, prefix_len) = self.rules.probe.get(address);
        Some(ProbeTarget {
            address,
            is_listed: rule.is_some(),
            has_own_rule: prefix_len > group as u8,
            sites,
        })
    }

    /// Returns whether a site should probe a group.
    ///
    /// It should if it has no fresh measurement, or if it has an incomplete one and the group has
    /// proved another address since.
    #[inline]
    pub(crate) fn needs_measurement(&self, row: Option<&Row>, column: usize, now: u32) -> bool {
        let Some(row) = row else { return true };
        let Some(measurement) = read_measurement(row, column) else { return true };

        let has_newer_proof = || u64::from(proof_time(row)) > row[REQUESTED_WORD].load(Relaxed);
        measurement.age(now) >= self.refresh_seconds()
            || !measurement.is_complete() && has_newer_proof()
    }

    fn is_probe_due(&self, row: Option<&Row>, now: u32) -> bool {
        let requested_at = row.map_or(0, |row| row[REQUESTED_WORD].load(Relaxed) as u32);
        now.abs_diff(requested_at) >= self.refresh_seconds().min(MIN_PROBE_INTERVAL_SECONDS)
    }

    fn may_probe(
        &self,
        address: IpAddr,
        row: Option<&Row>,
        has_down_endpoint: bool,
        now: u32,
    ) -> bool {
        match self.permission(address, has_down_endpoint) {
            Permission::Denied => false,
            Permission::IfProved => proof_age(row, address, now) < PROOF_LIFETIME_SECONDS,
            Permission::Granted => true,
        }
    }

    fn permission(&self, address: IpAddr, has_down_endpoint: bool) -> Permission {
        if address.is_multicast() || address.is_unspecified() || address == Ipv4Addr::BROADCAST {
            return Permission::Denied;
        }

        let (mode, _) = self.rules.probe.get(address);
        match mode {
            None if is_public(address) => Permission::IfProved,
            Some(ProbeMode::Proved) => Permission::IfProved,
            Some(ProbeMode::Always) => Permission::Granted,
            Some(ProbeMode::OnFailure) if has_down_endpoint => Permission::Granted,
            None | Some(ProbeMode::OnFailure | ProbeMode::Never) => Permission::Denied,
        }
    }

    /// Returns the row of an address's group, and inserts it if needed.
    ///
    /// A group that is in use is measured every `refresh`, and is never evicted. Of the other
    /// groups, those without a measurement are evicted first.
    fn get_or_insert_row<'a>(
        &self,
        latencies: &'a LatencyTable,
        address: IpAddr,
        now: u32,
    ) -> Option<&'a Row> {
        let priority = |row: &Row| {
            let last_measured = (0..latencies.sites().len())
                .filter_map(|column| read_measurement(row, column))
                .map(|measurement| measurement.measured_at)
                .max()
                .unwrap_or(0);

            let is_unused = now.abs_diff(last_measured) > 2 * self.refresh_seconds();
            is_unused.then_some(join_word(last_measured, proof_time(row)))
        };

        latencies.table.get_or_insert(resolver_group(address), priority)
    }

    #[inline]
    fn refresh_seconds(&self) -> u32 {
        self.latency_settings.refresh.as_secs() as u32
    }
}

fn write_proof(row: &Row, address: IpAddr, now: u32) {
    row[PROOF_WORD].store(join_word(address_hash(address), now), Relaxed);
}

/// Returns when any address of the row's group was last proved.
#[inline]
fn proof_time(row: &Row) -> u32 {
    let (_, proved_at) = split_word(row[PROOF_WORD].load(Relaxed));
    proved_at
}

/// Returns the seconds since `address` was proved, or `u32::MAX` if the row has no proof of it.
fn proof_age(row: Option<&Row>, address: IpAddr, now: u32) -> u32 {
    match row.map(|row| split_word(row[PROOF_WORD].load(Relaxed))) {
        Some((hash, proved_at)) if hash == address_hash(address) => now.abs_diff(proved_at),
        _ => u32::MAX,
    }
}

/// The hash is exact for IPv4. A spoofed IPv6 source that collides with a proved address is still
/// in the group that gave the proof.
fn address_hash(address: IpAddr) -> u32 {
    match address {
        IpAddr::V4(address) => address.to_bits(),
        IpAddr::V6(address) => hash_ipv6(address),
    }
}
