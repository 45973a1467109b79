//! What is known of each resolver and its clients.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use windrose_clients::Confidences;
use windrose_model::{Colouring, Network};

use crate::millis;

/// A confidence is the mean of about this many comparisons, and needs the first few.
const COMPARISONS: u32 = 50;
const FEWEST_COMPARISONS: u32 = 5;
/// Between short round trips, a difference of this order is no disagreement.
const SLACK_MS: f64 = 20.0;

/// A node of the prefix tree: whether it is IPv6, its bits from the top, and how many they are.
type Prefix = (bool, u64, u8);

/// The clusters are one binary tree of prefixes, in which two halves that have the same resolver
/// become their parent. The longest prefix that holds a client counts.
pub struct Clusters {
    /// With the resolver, and the second in which it was last confirmed.
    prefixes: BTreeMap<Prefix, (u64, u32)>,
    /// By family, a bit for each length that has been in use.
    lengths: [u64; 2],
    resolvers: HashMap<u64, Resolver>,
    pub confidences: Arc<Confidences>,
    changes: u64,
    /// What leases have taught since it was last taken; none unless there are other nodes to tell.
    pub lessons: Option<Vec<Lesson>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lesson {
    Clients(Network, u64),
    /// With whether the resolver ignores TTLs.
    LeaseEnded(u64, bool),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Resolver {
    /// The second in which it was found to ignore TTLs.
    pub blacklisted: Option<u32>,
    /// The second in which its last lease ended.
    pub coloured: Option<u32>,
    agreement: f32,
    comparisons: u32,
    /// The second of the last change to any of these.
    touched: u32,
}

impl Resolver {
    pub fn confidence(&self) -> Option<f64> {
        (self.comparisons >= FEWEST_COMPARISONS).then(|| f64::from(self.agreement).clamp(0.0, 1.0))
    }
}

fn seconds(now: u64) -> u32 {
    (now / 1000) as u32
}

fn prefix(network: Network) -> Prefix {
    let (is_ipv6, bits) = match network.address() {
        IpAddr::V4(it) => (false, u64::from(it.to_bits()) << 32),
        IpAddr::V6(it) => (true, (it.to_bits() >> 64) as u64),
    };
    cut((is_ipv6, bits, 64), network.prefix_len().min(if is_ipv6 { 56 } else { 28 }))
}

fn cut((is_ipv6, bits, _): Prefix, length: u8) -> Prefix {
    (is_ipv6, bits & !(u64::MAX >> length), length)
}

fn network((is_ipv6, bits, length): Prefix) -> Network {
    let address = if is_ipv6 {
        Ipv6Addr::from_bits(u128::from(bits) << 64).into()
    } else {
        Ipv4Addr::from_bits((bits >> 32) as u32).into()
    };
    Network::new(address, length)
}

impl Clusters {
    pub fn new(secret: u64) -> Self {
        let (prefixes, lengths, resolvers) = Default::default();
        Self {
            prefixes,
            lengths,
            resolvers,
            confidences: Arc::new(Confidences::new(secret)),
            changes: 0,
            lessons: None,
        }
    }

    /// Moves whenever there is something new to save.
    pub fn changes(&self) -> u64 {
        self.changes
    }

    pub fn prefix_count(&self) -> usize {
        self.prefixes.len()
    }

    /// The prefix that holds a client, its resolver, and the second in which that was confirmed.
    pub fn find(&self, client: IpAddr) -> Option<(Network, u64, u32)> {
        let (found, &(resolver, seen)) =
            self.longest(prefix(Network::new(client, if client.is_ipv4() { 32 } else { 128 })))?;
        Some((network(found), resolver, seen))
    }

    fn longest(&self, inner: Prefix) -> Option<(Prefix, &(u64, u32))> {
        let lengths = (0..=inner.2)
            .rev()
            .filter(|length| self.lengths[usize::from(inner.0)] >> length & 1 == 1);
        lengths.map(|length| cut(inner, length)).find_map(|it| Some((it, self.prefixes.get(&it)?)))
    }

    /// Nothing longer than a /28 or a /56 is kept.
    pub fn add(&mut self, clients: Network, resolver: u64, now: u64) {
        self.lessons.iter_mut().for_each(|it| it.push(Lesson::Clients(clients, resolver)));
        let (mut node, mut seen) = (prefix(clients), seconds(now));
        self.changes += 1;
        if let Some((found, _)) = self.longest(node).filter(|(_, it)| it.0 == resolver) {
            node = found;
        }
        while node.2 > 0
            && let sibling = (node.0, node.1 ^ 1 << (64 - node.2), node.2)
            && let Some(&(_, other)) = self.prefixes.get(&sibling).filter(|it| it.0 == resolver)
        {
            self.prefixes.remove(&sibling);
            self.prefixes.remove(&node);
            (node, seen) = (cut(node, node.2 - 1), seen.max(other));
        }
        self.restore_prefix(network(node), resolver, seen);
    }

    /// Takes in what another node has learnt at `then`, unless that is outdated.
    pub fn learn(&mut self, lesson: Lesson, then: u64) {
        let lessons = self.lessons.take();
        match lesson {
            Lesson::Clients(clients, resolver)
                if self
                    .longest(prefix(clients))
                    .is_none_or(|(_, it)| it.1 <= seconds(then) + 1) =>
            {
                self.add(clients, resolver, then)
            }
            Lesson::LeaseEnded(resolver, ignores_ttls)
                if self.resolver(resolver).coloured < Some(seconds(then)) =>
            {
                self.end_lease(resolver, ignores_ttls, then)
            }
            Lesson::Clients(..) | Lesson::LeaseEnded(..) => {}
        }
        self.lessons = lessons;
    }

    pub fn restore_prefix(&mut self, clients: Network, resolver: u64, seen: u32) {
        let node = prefix(clients);
        self.lengths[usize::from(node.0)] |= 1 << node.2;
        self.prefixes.insert(node, (resolver, seen));
    }

    pub fn resolver(&self, resolver: u64) -> Resolver {
        self.resolvers.get(&resolver).copied().unwrap_or_default()
    }

    pub(crate) fn end_lease(&mut self, resolver: u64, ignores_ttls: bool, now: u64) {
        self.lessons.iter_mut().for_each(|it| it.push(Lesson::LeaseEnded(resolver, ignores_ttls)));
        self.edit(resolver, now, |it| {
            (it.coloured, it.blacklisted) =
                (Some(seconds(now)), ignores_ttls.then_some(seconds(now)).or(it.blacklisted))
        });
    }

    /// Takes a resolver's round trip to a site, and that of one of its clients.
    pub fn compare(&mut self, resolver: u64, own_ms: f64, client_ms: f64, now: u64) {
        let agreement = 1.0 - (own_ms - client_ms).abs() / (own_ms.max(client_ms) + SLACK_MS);
        self.edit(resolver, now, |it| {
            it.comparisons = it.comparisons.saturating_add(1).min(COMPARISONS);
            it.agreement += (agreement as f32 - it.agreement) / it.comparisons as f32;
        });
    }

    fn edit(&mut self, resolver: u64, now: u64, edit: impl FnOnce(&mut Resolver)) {
        let mut record = Resolver { touched: seconds(now), ..self.resolver(resolver) };
        edit(&mut record);
        self.restore(resolver, record);
    }

    pub fn restore(&mut self, resolver: u64, record: Resolver) {
        if resolver != 0
            && (self.resolvers.len() < Confidences::GROUPS
                || self.resolvers.contains_key(&resolver))
        {
            self.resolvers.insert(resolver, record);
            self.confidences.set(resolver, record.confidence());
            self.changes += 1;
        }
    }

    /// Forgets what is too old. Over the cap, it also forgets the oldest tenth of the prefixes.
    pub fn prune(&mut self, settings: &Colouring, now: u64) {
        let (oldest, before) = (
            seconds(now.saturating_sub(millis(settings.max_age))),
            self.prefixes.len() + self.resolvers.len(),
        );
        self.prefixes.retain(|_, (_, seen)| *seen >= oldest);
        if self.prefixes.len() > settings.prefixes {
            let mut ages: Vec<_> =
                self.prefixes.iter().map(|(&prefix, &(_, seen))| (seen, prefix)).collect();
            let surplus = ages.len() - (settings.prefixes - settings.prefixes / 10);
            for (_, prefix) in ages.select_nth_unstable(surplus).0 {
                self.prefixes.remove(prefix);
            }
        }
        self.resolvers.retain(|&resolver, it| {
            it.blacklisted.take_if(|since| *since < oldest);
            if it.touched < oldest {
                self.confidences.set(resolver, None);
            }
            it.touched >= oldest
        });
        self.changes += (before - self.prefixes.len() - self.resolvers.len()) as u64;
    }

    /// In the order of their addresses, as [`Self::find`] gives them.
    pub fn prefixes(&self) -> impl Iterator<Item = (Network, u64, u32)> {
        self.prefixes.iter().map(|(&prefix, &(resolver, seen))| (network(prefix), resolver, seen))
    }

    pub fn resolvers(&self) -> impl Iterator<Item = (u64, Resolver)> {
        self.resolvers.iter().map(|(&resolver, &record)| (resolver, record))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listed(clusters: &Clusters) -> String {
        Vec::from_iter(
            clusters.prefixes().map(|(network, resolver, _)| format!("{network}={resolver}")),
        )
        .join(" ")
    }

    #[test]
    fn halves_merge_an_exception_wins_and_the_old_are_forgotten() {
        let (mut clusters, settings) =
            (Clusters::new(0), Colouring { prefixes: 3, ..Colouring::default() });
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
        assert_eq!(listed(&clusters), "10.0.0.0/26=1 10.0.0.16/28=2 2001:db8::/56=3");
        assert_eq!(
            [15, 16, 63, 64].map(|it| clusters.find([10, 0, 0, it].into()).map(|it| it.1)),
            [Some(1), Some(2), Some(1), None]
        );
        clusters.add("10.9.0.0/28".parse().unwrap(), 4, 9000);
        clusters.prune(&settings, 9000);
        assert_eq!(listed(&clusters), "10.0.0.16/28=2 10.9.0.0/28=4 2001:db8::/56=3");
        clusters.prune(&settings, 7000 + millis(settings.max_age));
        assert_eq!(listed(&clusters), "10.9.0.0/28=4");
    }
}
