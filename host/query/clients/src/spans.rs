//! One fact over the whole address space, as runs of addresses that share a value.
//!
//! Neighbours with the same value are one run. That is what makes a scope the widest possible:
//! a database's own networks are often far smaller than a country.

use std::net::IpAddr;

use windrose_model::Network;

/// A line of more runs than this gets an index, which spares a search most of its cache misses.
const INDEXED_RUNS: usize = 256;

pub struct Spans<V> {
    v4: Line<u32, V>,
    v6: Line<u128, V>,
}

/// Takes networks by rising address, a wider one before those inside it.
pub(crate) struct Builder<V> {
    spans: Spans<V>,
    /// For each family, the last addresses and values of the networks that have not ended yet.
    open: [Vec<(u128, V)>; 2],
}

/// An address, with its first bit as the highest of a `u128`.
trait Key: Copy + Ord {
    fn from_wide(wide: u128) -> Self;
    fn wide(self) -> u128;
}

impl Key for u32 {
    fn from_wide(wide: u128) -> Self {
        (wide >> 96) as u32
    }

    #[inline]
    fn wide(self) -> u128 {
        u128::from(self) << 96
    }
}

impl Key for u128 {
    fn from_wide(wide: u128) -> Self {
        wide
    }

    #[inline]
    fn wide(self) -> u128 {
        self
    }
}

struct Line<K, V> {
    /// Rising, and the first is 0.
    starts: Vec<K>,
    values: Vec<Option<V>>,
    /// For each value of an address's first 16 bits, how many runs start before it.
    index: Vec<u32>,
}

impl<K: Key, V: Copy + PartialEq> Line<K, V> {
    fn new() -> Self {
        Self { starts: vec![K::from_wide(0)], values: vec![None], index: Vec::new() }
    }

    /// Gives a value to all addresses from `start` on.
    fn set_from(&mut self, start: u128, value: Option<V>) {
        let start = K::from_wide(start);
        while self.starts.pop_if(|last| *last >= start).is_some() {
            self.values.pop();
        }
        if self.values.last() != Some(&value) {
            self.starts.push(start);
            self.values.push(value);
        }
    }

    fn finish(&mut self) {
        self.starts.shrink_to_fit();
        self.values.shrink_to_fit();
        if self.starts.len() > INDEXED_RUNS {
            let before = |top| self.starts.partition_point(|it| it.wide() >> 112 < top) as u32;
            self.index = (0..=1 << 16).map(before).collect();
        }
    }

    #[inline]
    fn get(&self, key: K) -> (Option<V>, u8) {
        let (address, top) = (key.wide(), (key.wide() >> 112) as usize);
        let (low, high) = match self.index.get(top..top + 2) {
            Some(&[low, high]) => (low as usize, high as usize),
            _ => (0, self.starts.len()),
        };
        let next = low + self.starts[low..high].partition_point(|&start| start <= key);
        // The prefix must part the address from the last one before its run, and the first after.
        let parting = |other: u128| (address ^ other).leading_zeros() as u8 + 1;
        let before = self.starts[next - 1].wide().checked_sub(1).map_or(0, parting);
        let after = self.starts.get(next).map_or(0, |start| parting(start.wide()));
        (self.values[next - 1], before.max(after))
    }
}

impl<V: Copy + PartialEq> Default for Spans<V> {
    fn default() -> Self {
        Self { v4: Line::new(), v6: Line::new() }
    }
}

impl<V: Copy + PartialEq> Spans<V> {
    /// The value, and the length of the widest prefix around the address that all has it.
    #[inline]
    pub fn get(&self, address: IpAddr) -> (Option<V>, u8) {
        let (value, prefix) = match address {
            IpAddr::V4(address) => self.v4.get(address.to_bits()),
            IpAddr::V6(address) => self.v6.get(address.to_bits()),
        };
        // Some resolvers give a reply of scope 0 to the clients of both families.
        (value, if prefix == 0 && self.v4.values != self.v6.values { 1 } else { prefix })
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        matches!((&self.v4.values[..], &self.v6.values[..]), ([None], [None]))
    }

    fn set_from(&mut self, is_v6: bool, start: u128, value: Option<V>) {
        if is_v6 { self.v6.set_from(start, value) } else { self.v4.set_from(start, value) }
    }
}

/// Where networks overlap, the longest prefix wins.
impl<V: Copy + PartialEq> FromIterator<(Network, V)> for Spans<V> {
    fn from_iter<T: IntoIterator<Item = (Network, V)>>(networks: T) -> Self {
        let (mut networks, mut builder) = (Vec::from_iter(networks), Builder::default());
        networks.sort_by_key(|(network, _)| (network.address(), network.prefix_len()));
        networks.into_iter().for_each(|(network, value)| builder.add(network, Some(value)));
        builder.finish()
    }
}

impl<V: Copy + PartialEq> Default for Builder<V> {
    fn default() -> Self {
        Self { spans: Spans::default(), open: Default::default() }
    }
}

impl<V: Copy + PartialEq> Builder<V> {
    pub(crate) fn add(&mut self, network: Network, value: Option<V>) {
        let Some(value) = value else { return };
        let (is_v6, first) = match network.address() {
            IpAddr::V4(address) => (false, address.to_bits().wide()),
            IpAddr::V6(address) => (true, address.to_bits()),
        };
        self.close(is_v6, first);
        self.spans.set_from(is_v6, first, Some(value));
        let last = first | u128::MAX.unbounded_shr(network.prefix_len().into());
        self.open[usize::from(is_v6)].push((last, value));
    }

    pub(crate) fn finish(mut self) -> Spans<V> {
        [false, true].into_iter().for_each(|is_v6| self.close(is_v6, u128::MAX));
        self.spans.v4.finish();
        self.spans.v6.finish();
        self.spans
    }

    /// Ends the networks that lie wholly before an address.
    fn close(&mut self, is_v6: bool, address: u128) {
        let open = &mut self.open[usize::from(is_v6)];
        while let Some((last, _)) = open.pop_if(|(last, _)| *last < address) {
            self.spans.set_from(is_v6, last + 1, open.last().map(|&(_, value)| value));
        }
    }
}
