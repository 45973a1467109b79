//! A map from IP addresses to values, stored as ranges of addresses that share a value.
//!
//! Adjacent networks with the same value are merged into one range. This makes the ECS scope as
//! wide as possible, since a database's own networks are often far smaller than a country.

use std::net::IpAddr;

use windrose_model::Network;

/// A family with more ranges than this gets an index, which avoids most of a search's cache misses.
const INDEX_THRESHOLD: usize = 256;
/// The index is keyed by this many leading bits of an address.
const INDEX_BITS: u32 = 16;

/// An immutable map from IPv4 and IPv6 addresses to values, with longest-prefix matching.
pub struct IpRangeMap<V> {
    v4: Ranges<u32, V>,
    v6: Ranges<u128, V>,
}

/// Builds an [`IpRangeMap`] from networks in ascending order, each before the networks inside it.
pub(crate) struct Builder<V> {
    v4: RangesBuilder<u32, V>,
    v6: RangesBuilder<u128, V>,
}

/// The bits of an address of either family.
trait AddressBits: Copy + Ord {
    fn from_aligned(aligned: u128) -> Self;
    /// Returns the address with its first bit as the highest bit of a `u128`.
    fn aligned(self) -> u128;
}

impl AddressBits for u32 {
    fn from_aligned(aligned: u128) -> Self {
        (aligned >> 96) as u32
    }

    #[inline]
    fn aligned(self) -> u128 {
        u128::from(self) << 96
    }
}

impl AddressBits for u128 {
    fn from_aligned(aligned: u128) -> Self {
        aligned
    }

    #[inline]
    fn aligned(self) -> u128 {
        self
    }
}

#[inline]
fn index_key(address: impl AddressBits) -> usize {
    (address.aligned() >> (u128::BITS - INDEX_BITS)) as usize
}

/// The ranges of one address family, which together cover all its addresses.
struct Ranges<A, V> {
    /// The first address of each range, in ascending order from 0.
    starts: Vec<A>,
    values: Vec<Option<V>>,
    /// For each index key, the number of ranges that start before it.
    index: Vec<u32>,
}

impl<A: AddressBits, V: Copy + PartialEq> Ranges<A, V> {
    fn new() -> Self {
        Self { starts: vec![A::from_aligned(0)], values: vec![None], index: Vec::new() }
    }

    /// Assigns a value to all addresses from `start` on.
    fn set_from(&mut self, start: u128, value: Option<V>) {
        let start = A::from_aligned(start);
        while self.starts.pop_if(|last| *last >= start).is_some() {
            self.values.pop();
        }

        if self.values.last() != Some(&value) {
            self.starts.push(start);
            self.values.push(value);
        }
    }

    fn build_index(&mut self) {
        let ranges_before = |key| self.starts.partition_point(|&start| index_key(start) < key);
        self.index = (0..=1 << INDEX_BITS).map(|key| ranges_before(key) as u32).collect();
    }

    #[inline]
    fn get(&self, address: A) -> (Option<V>, u8) {
        let key = index_key(address);
        let (low, high) = match self.index.get(key..key + 2) {
            Some(&[low, high]) => (low as usize, high as usize),
            _ => (0, self.starts.len()),
        };
        let next = low + self.starts[low..high].partition_point(|&start| start <= address);

        // The prefix must exclude the last address before the range, and the first one after it.
        let excluding = |other: u128| (address.aligned() ^ other).leading_zeros() as u8 + 1;
        let before = self.starts[next - 1].aligned().checked_sub(1).map_or(0, excluding);
        let after = self.starts.get(next).map_or(0, |start| excluding(start.aligned()));

        (self.values[next - 1], before.max(after))
    }
}

impl<V: Copy + PartialEq> Default for IpRangeMap<V> {
    fn default() -> Self {
        Self { v4: Ranges::new(), v6: Ranges::new() }
    }
}

impl<V: Copy + PartialEq> IpRangeMap<V> {
    /// Returns the value at an address, and the length of the shortest prefix around the address
    /// in which every address has that value.
    #[inline]
    pub fn get(&self, address: IpAddr) -> (Option<V>, u8) {
        let (value, prefix_len) = match address {
            IpAddr::V4(address) => self.v4.get(address.to_bits()),
            IpAddr::V6(address) => self.v6.get(address.to_bits()),
        };

        // Some resolvers give a reply with scope 0 to the clients of both families.
        let depends_on_family = prefix_len == 0 && self.v4.values != self.v6.values;
        (value, if depends_on_family { 1 } else { prefix_len })
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        matches!((&self.v4.values[..], &self.v6.values[..]), ([None], [None]))
    }
}

/// Where networks overlap, the longest prefix wins.
impl<V: Copy + PartialEq> FromIterator<(Network, V)> for IpRangeMap<V> {
    fn from_iter<T: IntoIterator<Item = (Network, V)>>(networks: T) -> Self {
        let mut networks = Vec::from_iter(networks);
        networks.sort_by_key(|(network, _)| (network.address(), network.prefix_len()));

        let mut builder = Builder::default();
        for (network, value) in networks {
            builder.add(network, Some(value));
        }
        builder.finish()
    }
}

impl<V: Copy + PartialEq> Default for Builder<V> {
    fn default() -> Self {
        Self { v4: RangesBuilder::new(), v6: RangesBuilder::new() }
    }
}

impl<V: Copy + PartialEq> Builder<V> {
    /// Adds a network. One without a value is skipped.
    pub(crate) fn add(&mut self, network: Network, value: Option<V>) {
        let Some(value) = value else { return };

        match network.address() {
            IpAddr::V4(address) => self.v4.add(address.to_bits(), network.prefix_len(), value),
            IpAddr::V6(address) => self.v6.add(address.to_bits(), network.prefix_len(), value),
        }
    }

    pub(crate) fn finish(self) -> IpRangeMap<V> {
        IpRangeMap { v4: self.v4.finish(), v6: self.v6.finish() }
    }
}

struct RangesBuilder<A, V> {
    ranges: Ranges<A, V>,
    /// The last address and the value of each network that has not ended yet, outermost first.
    open: Vec<(u128, V)>,
}

impl<A: AddressBits, V: Copy + PartialEq> RangesBuilder<A, V> {
    fn new() -> Self {
        Self { ranges: Ranges::new(), open: Vec::new() }
    }

    fn add(&mut self, address: A, prefix_len: u8, value: V) {
        let first = address.aligned();
        let last = first | u128::MAX.unbounded_shr(prefix_len.into());

        self.close_before(first);
        self.ranges.set_from(first, Some(value));
        self.open.push((last, value));
    }

    /// Ends the open networks that lie entirely before an address.
    fn close_before(&mut self, address: u128) {
        while let Some((last, _)) = self.open.pop_if(|(last, _)| *last < address) {
            let enclosing_value = self.open.last().map(|&(_, value)| value);
            self.ranges.set_from(last + 1, enclosing_value);
        }
    }

    fn finish(mut self) -> Ranges<A, V> {
        self.close_before(u128::MAX);

        let mut ranges = self.ranges;
        ranges.starts.shrink_to_fit();
        ranges.values.shrink_to_fit();
        if ranges.starts.len() > INDEX_THRESHOLD {
            ranges.build_index();
        }
        ranges
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn map(networks: &[(&str, u8)]) -> IpRangeMap<u8> {
        networks.iter().map(|&(network, value)| (network.parse().unwrap(), value)).collect()
    }

    #[test]
    fn longest_prefix_wins_and_equal_neighbours_merge() {
        let map = map(&[("10.128.0.0/9", 1), ("10.0.0.0/9", 1), ("10.1.0.0/16", 2)]);

        assert_eq!(map.get([10, 1, 2, 3].into()), (Some(2), 16));
        assert_eq!(map.get([10, 2, 0, 0].into()), (Some(1), 15));
        assert_eq!(map.get([10, 200, 0, 0].into()), (Some(1), 9));
        assert_eq!(map.get([11, 0, 0, 0].into()), (None, 8));
    }

    #[test]
    fn scope_is_zero_only_if_both_families_agree() {
        let address = [192, 0, 2, 1].into();

        assert_eq!(map(&[("0.0.0.0/0", 1)]).get(address), (Some(1), 1));
        assert_eq!(map(&[("0.0.0.0/0", 1), ("::/0", 1)]).get(address), (Some(1), 0));
    }
}
