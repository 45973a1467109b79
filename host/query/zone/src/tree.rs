//! The names of a zone, each stored once and found by hash.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use windrose_dns::name;

/// The index of the zone's own name.
pub(crate) const APEX: u32 = 0;

/// Holds every ancestor of each name up to the apex, always at a lower index than the name.
pub(crate) struct Tree {
    bytes: Vec<u8>,
    /// Where each name starts in `bytes`, and where the last one ends.
    starts: Vec<u32>,
    index: HashTable<u32>,
    hasher: RandomState,
}

impl Tree {
    pub(crate) fn new(apex: &[u8]) -> Self {
        let (index, hasher) = Default::default();
        let mut tree = Self { bytes: Vec::new(), starts: vec![0], index, hasher };
        tree.push(apex);
        tree
    }

    pub(crate) fn len(&self) -> usize {
        self.starts.len() - 1
    }

    pub(crate) fn size(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub(crate) fn name(&self, node: u32) -> &[u8] {
        slice(&self.bytes, &self.starts, node)
    }

    #[inline]
    pub(crate) fn find(&self, name: &[u8]) -> Option<u32> {
        self.index.find(self.hasher.hash_one(name), |&node| self.name(node) == name).copied()
    }

    pub(crate) fn parent(&self, node: u32) -> Option<u32> {
        self.find(name::parent(self.name(node))?)
    }

    /// Adds a name under the apex, and any ancestors that it lacks.
    pub(crate) fn insert(&mut self, name: &[u8]) -> u32 {
        self.find(name).unwrap_or_else(|| {
            name::parent(name).map(|parent| self.insert(parent));
            self.push(name)
        })
    }

    pub(crate) fn shrink_to_fit(&mut self) {
        self.bytes.shrink_to_fit();
        self.starts.shrink_to_fit();
    }

    fn push(&mut self, name: &[u8]) -> u32 {
        let node = self.len() as u32;
        self.bytes.extend_from_slice(name);
        self.starts.push(self.bytes.len() as u32);
        let hash = |&node: &u32| self.hasher.hash_one(slice(&self.bytes, &self.starts, node));
        self.index.insert_unique(hash(&node), node, hash);
        node
    }
}

#[inline]
fn slice<'a>(bytes: &'a [u8], starts: &[u32], node: u32) -> &'a [u8] {
    &bytes[starts[node as usize] as usize..starts[node as usize + 1] as usize]
}
