//! What is known about each resolver and its clients.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use windrose_clients::ConfidenceTable;
use windrose_model::{Colouring, Network};

use crate::time::{millis, seconds};

/// A confidence is the mean of about this many RTT comparisons.
const COMPARISON_WINDOW: u32 = 50;
/// A resolver has no confidence until it has this many comparisons.
const MIN_COMPARISONS: u32 = 5;
/// Two short RTTs that differ by about this much still count as agreeing.
const RTT_TOLERANCE_MS: f64 = 20.0;
const MAX_IPV4_PREFIX: u8 = 28;
const MAX_IPV6_PREFIX: u8 = 56;

/// The resolver of each client network, and a record for each resolver.
///
/// The networks form a binary tree of prefixes, in which two siblings with the same resolver are
/// merged into their parent. A client belongs to the longest prefix that contains it.
pub struct Clusters {
    prefixes: BTreeMap<Prefix, Membership>,
    /// For IPv4 and IPv6, a bit for each prefix length that has been in use.
    used_lengths: [u64; 2],
    resolvers: HashMap<u64, ResolverRecord>,
    /// The resolvers' confidences, which the workers read.
    pub confidences: Arc<ConfidenceTable>,
    version: u64,
    /// The updates that have not been sent to other nodes. This is `None` outside a fleet.
    pub pending_updates: Option<Vec<ClusterUpdate>>,
}

/// A change to the clusters, as it is sent to other nodes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ClusterUpdate {
    /// The clients in this network use this resolver.
    Clients(Network, u64),
    /// This resolver's lease has ended. The flag says whether it was found to ignore TTLs.
    LeaseEnded(u64, bool),
}

/// What is known about a resolver. Times are Unix seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ResolverRecord {
    /// When it was found to ignore TTLs.
    pub blacklisted: Option<u32>,
    /// When its last lease ended.
    pub coloured: Option<u32>,
    /// The mean agreement between its RTTs and its clients', from 0 to 1.
    agreement: f32,
    comparisons: u32,
    #[serde(rename = "touched")]
    updated: u32,
}

impl ResolverRecord {
    /// Returns how well its RTTs predict its clients', once there are enough comparisons.
    pub fn confidence(&self) -> Option<f64> {
        (self.comparisons >= MIN_COMPARISONS).then(|| f64::from(self.agreement).clamp(0.0, 1.0))
    }
}

/// A node of the prefix tree.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Prefix {
    is_ipv6: bool,
    /// The leading bits of the address, from the top.
    bits: u64,
    len: u8,
}

/// The resolver that a prefix's clients use.
#[derive(Clone, Copy)]
struct Membership {
    resolver: u64,
    /// When this was last confirmed, in Unix seconds.
    confirmed: u32,
}

impl Prefix {
    fn of(network: Network) -> Self {
        let (is_ipv6, bits, max_len) = match network.address() {
            IpAddr::V4(address) => (false, u64::from(address.to_bits()) << 32, MAX_IPV4_PREFIX),
            IpAddr::V6(address) => (true, (address.to_bits() >> 64) as u64, MAX_IPV6_PREFIX),
        };

        Self { is_ipv6, bits, len: 64 }.truncate(network.prefix_len().min(max_len))
    }

    fn truncate(self, len: u8) -> Self {
        Self { bits: self.bits & !(u64::MAX >> len), len, ..self }
    }

    /// Returns the other half of the parent. The root has none.
    fn sibling(self) -> Option<Self> {
        (self.len > 0).then(|| Self { bits: self.bits ^ (1 << (64 - self.len)), ..self })
    }

    fn network(self) -> Network {
        let address = if self.is_ipv6 {
            Ipv6Addr::from_bits(u128::from(self.bits) << 64).into()
        } else {
            Ipv4Addr::from_bits((self.bits >> 32) as u32).into()
        };

        Network::new(address, self.len)
    }
}

impl Clusters {
    /// Creates an empty set of clusters. `secret` keys the hash of the confidence table.
    pub fn new(secret: u64) -> Self {
        Self {
            prefixes: BTreeMap::new(),
            used_lengths: [0; 2],
            resolvers: HashMap::new(),
            confidences: Arc::new(ConfidenceTable::new(secret)),
            version: 0,
            pending_updates: None,
        }
    }

    /// Returns a counter that changes whenever there is something new to save.
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn prefix_count(&self) -> usize {
        self.prefixes.len()
    }

    /// Returns the prefix that contains a client, its resolver, and the Unix second in which that
    /// was last confirmed.
    pub fn find(&self, client: IpAddr) -> Option<(Network, u64, u32)> {
        let host = Network::new(client, if client.is_ipv4() { 32 } else { 128 });
        let (prefix, membership) = self.longest_match(Prefix::of(host))?;

        Some((prefix.network(), membership.resolver, membership.confirmed))
    }

    fn longest_match(&self, inner: Prefix) -> Option<(Prefix, Membership)> {
        let used_lengths = self.used_lengths[usize::from(inner.is_ipv6)];

        (0..=inner.len)
            .rev()
            .filter(|len| used_lengths >> len & 1 == 1)
            .map(|len| inner.truncate(len))
            .find_map(|prefix| Some((prefix, *self.prefixes.get(&prefix)?)))
    }

    /// Records that the clients in a network, truncated to /28 or /56, use a resolver.
    pub fn add(&mut self, clients: Network, resolver: u64, now: u64) {
        self.queue_update(ClusterUpdate::Clients(clients, resolver));
        self.version += 1;

        let mut prefix = Prefix::of(clients);
        if let Some((enclosing, membership)) = self.longest_match(prefix)
            && membership.resolver == resolver
        {
            prefix = enclosing;
        }

        let mut confirmed = seconds(now);
        while let Some(sibling) = prefix.sibling()
            && let Some(&membership) = self.prefixes.get(&sibling)
            && membership.resolver == resolver
        {
            self.prefixes.remove(&sibling);
            self.prefixes.remove(&prefix);
            prefix = prefix.truncate(prefix.len - 1);
            confirmed = confirmed.max(membership.confirmed);
        }

        self.restore_prefix(prefix.network(), resolver, confirmed);
    }

    /// Applies an update that another node made at `time`, unless it is outdated.
    pub fn apply_update(&mut self, update: ClusterUpdate, time: u64) {
        // A remote update must not be queued for the other nodes again.
        let queued = self.pending_updates.take();

        match update {
            ClusterUpdate::Clients(clients, resolver) => {
                let known = self.longest_match(Prefix::of(clients));
                if known.is_none_or(|(_, known)| known.confirmed <= seconds(time) + 1) {
                    self.add(clients, resolver, time);
                }
            }
            ClusterUpdate::LeaseEnded(resolver, ignores_ttls) => {
                if self.resolver(resolver).coloured < Some(seconds(time)) {
                    self.end_lease(resolver, ignores_ttls, time);
                }
            }
        }

        self.pending_updates = queued;
    }

    fn queue_update(&mut self, update: ClusterUpdate) {
        if let Some(updates) = &mut self.pending_updates {
            updates.push(update);
        }
    }

    /// Inserts a prefix as [`Self::prefixes`] returned it, without merging.
    pub fn restore_prefix(&mut self, clients: Network, resolver: u64, confirmed: u32) {
        let prefix = Prefix::of(clients);
        self.used_lengths[usize::from(prefix.is_ipv6)] |= 1 << prefix.len;
        self.prefixes.insert(prefix, Membership { resolver, confirmed });
    }

    /// Returns a resolver's record, which is empty if the resolver is unknown.
    pub fn resolver(&self, resolver: u64) -> ResolverRecord {
        self.resolvers.get(&resolver).copied().unwrap_or_default()
    }

    pub(crate) fn end_lease(&mut self, resolver: u64, ignores_ttls: bool, now: u64) {
        self.queue_update(ClusterUpdate::LeaseEnded(resolver, ignores_ttls));

        self.update_resolver(resolver, now, |record| {
            record.coloured = Some(seconds(now));
            if ignores_ttls {
                record.blacklisted = Some(seconds(now));
            }
        });
    }

    /// Updates a resolver's confidence from its RTT to a site and that of one of its clients.
    pub fn compare_rtts(&mut self, resolver: u64, resolver_ms: f64, client_ms: f64, now: u64) {
        let difference = (resolver_ms - client_ms).abs();
        let agreement = 1.0 - difference / (resolver_ms.max(client_ms) + RTT_TOLERANCE_MS);

        self.update_resolver(resolver, now, |record| {
            record.comparisons = record.comparisons.saturating_add(1).min(COMPARISON_WINDOW);
            record.agreement += (agreement as f32 - record.agreement) / record.comparisons as f32;
        });
    }

    fn update_resolver(
        &mut self,
        resolver: u64,
        now: u64,
        update: impl FnOnce(&mut ResolverRecord),
    ) {
        let mut record = ResolverRecord { updated: seconds(now), ..self.resolver(resolver) };
        update(&mut record);
        self.restore_resolver(resolver, record);
    }

    /// Stores a resolver's record, if there is room.
    pub fn restore_resolver(&mut self, resolver: u64, record: ResolverRecord) {
        let has_room = self.resolvers.len() < ConfidenceTable::MAX_GROUPS
            || self.resolvers.contains_key(&resolver);

        if resolver != 0 && has_room {
            self.resolvers.insert(resolver, record);
            self.confidences.set(resolver, record.confidence());
            self.version += 1;
        }
    }

    /// Removes whatever is older than `max_age`.
    ///
    /// If there are still too many prefixes, it removes the oldest, down to 90% of the limit.
    pub fn prune(&mut self, settings: &Colouring, now: u64) {
        let cutoff = seconds(now.saturating_sub(millis(settings.max_age)));
        let count_before = self.prefixes.len() + self.resolvers.len();

        self.prefixes.retain(|_, membership| membership.confirmed >= cutoff);
        if self.prefixes.len() > settings.prefixes {
            self.evict_oldest_prefixes(settings.prefixes - settings.prefixes / 10);
        }

        self.resolvers.retain(|&resolver, record| {
            record.blacklisted.take_if(|since| *since < cutoff);
            let is_fresh = record.updated >= cutoff;
            if !is_fresh {
                self.confidences.set(resolver, None);
            }
            is_fresh
        });

        self.version += (count_before - self.prefixes.len() - self.resolvers.len()) as u64;
    }

    fn evict_oldest_prefixes(&mut self, keep: usize) {
        let mut by_age: Vec<_> = self
            .prefixes
            .iter()
            .map(|(&prefix, membership)| (membership.confirmed, prefix))
            .collect();
        let surplus = by_age.len() - keep;

        let (oldest, ..) = by_age.select_nth_unstable(surplus);
        for (_, prefix) in oldest {
            self.prefixes.remove(prefix);
        }
    }

    /// Returns all prefixes in address order, each in the form that [`Self::find`] returns.
    pub fn prefixes(&self) -> impl Iterator<Item = (Network, u64, u32)> {
        self.prefixes.iter().map(|(prefix, membership)| {
            (prefix.network(), membership.resolver, membership.confirmed)
        })
    }

    /// Returns every resolver with its record, in no particular order.
    pub fn resolvers(&self) -> impl Iterator<Item = (u64, ResolverRecord)> {
        self.resolvers.iter().map(|(&resolver, &record)| (resolver, record))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listing(clusters: &Clusters) -> String {
        let entries: Vec<_> = clusters
            .prefixes()
            .map(|(network, resolver, _)| format!("{network}={resolver}"))
            .collect();
        entries.join(" ")
    }

    #[test]
    fn siblings_merge_longer_prefix_wins_and_old_prefixes_are_pruned() {
        let mut clusters = Clusters::new(0);
        let additions = [
            ("10.0.0.9/32", 1),
            ("10.0.0.16/28", 1),
            ("10.0.0.48/28", 1),
            ("10.0.0.32/28", 1),
            ("10.0.0.16/28", 2),
            ("2001:db8::1/128", 3),
        ];
        for (second, (network, resolver)) in (1..).zip(additions) {
            clusters.add(network.parse().unwrap(), resolver, 1000 * second);
        }
        assert_eq!(listing(&clusters), "10.0.0.0/26=1 10.0.0.16/28=2 2001:db8::/56=3");

        let resolver_of =
            |host| clusters.find([10, 0, 0, host].into()).map(|(_, resolver, _)| resolver);
        assert_eq!([15, 16, 63, 64].map(resolver_of), [Some(1), Some(2), Some(1), None]);

        let settings = Colouring { prefixes: 3, ..Colouring::default() };
        clusters.add("10.9.0.0/28".parse().unwrap(), 4, 9000);
        clusters.prune(&settings, 9000);
        assert_eq!(listing(&clusters), "10.0.0.16/28=2 10.9.0.0/28=4 2001:db8::/56=3");

        clusters.prune(&settings, 7000 + millis(settings.max_age));
        assert_eq!(listing(&clusters), "10.9.0.0/28=4");
    }

    #[test]
    fn remote_update_is_not_queued_again_and_is_ignored_if_outdated() {
        let network = "10.0.0.0/28".parse().unwrap();
        let mut clusters = Clusters::new(0);
        clusters.pending_updates = Some(Vec::new());

        clusters.apply_update(ClusterUpdate::Clients(network, 1), 9000);
        clusters.apply_update(ClusterUpdate::Clients(network, 2), 5000);
        assert_eq!(listing(&clusters), "10.0.0.0/28=1");
        assert_eq!(clusters.pending_updates, Some(Vec::new()));
    }
}
