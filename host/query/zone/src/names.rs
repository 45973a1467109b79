//! A hash table that gives each owner name of a zone a node index.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use windrose_dns::name;

/// The node index of the zone apex.
pub(crate) const APEX: u32 = 0;

/// A zone's names. It contains every ancestor of each name up to the apex, always at a lower index
/// than the name itself.
#[derive(Clone)]
pub(crate) struct NameTable {
    bytes: Vec<u8>,
    /// The offset of each name in `bytes`, followed by the end of the last one.
    offsets: Vec<u32>,
    index: HashTable<u32>,
    hasher: RandomState,
}

impl NameTable {
    pub(crate) fn new(apex: &[u8]) -> Self {
        let mut table = Self {
            bytes: Vec::new(),
            offsets: vec![0],
            index: HashTable::new(),
            hasher: RandomState::default(),
        };
        table.push(apex);
        table
    }

    /// Returns the number of names.
    pub(crate) fn len(&self) -> usize {
        self.offsets.len() - 1
    }

    /// Returns the combined length of the names.
    pub(crate) fn byte_len(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub(crate) fn name(&self, node: u32) -> &[u8] {
        name_at(&self.bytes, &self.offsets, node)
    }

    #[inline]
    pub(crate) fn find(&self, name: &[u8]) -> Option<u32> {
        self.index.find(self.hasher.hash_one(name), |&node| self.name(node) == name).copied()
    }

    pub(crate) fn parent(&self, node: u32) -> Option<u32> {
        self.find(name::parent(self.name(node))?)
    }

    /// Adds a name below the apex, and any missing ancestors. Returns its node index.
    pub(crate) fn insert(&mut self, name: &[u8]) -> u32 {
        if let Some(node) = self.find(name) {
            return node;
        }

        if let Some(parent) = name::parent(name) {
            self.insert(parent);
        }
        self.push(name)
    }

    pub(crate) fn shrink_to_fit(&mut self) {
        self.bytes.shrink_to_fit();
        self.offsets.shrink_to_fit();
    }

    fn push(&mut self, name: &[u8]) -> u32 {
        let node = self.len() as u32;
        self.bytes.extend_from_slice(name);
        self.offsets.push(self.bytes.len() as u32);

        let hash = |&node: &u32| self.hasher.hash_one(name_at(&self.bytes, &self.offsets, node));
        self.index.insert_unique(hash(&node), node, hash);
        node
    }
}

#[inline]
fn name_at<'a>(bytes: &'a [u8], offsets: &[u32], node: u32) -> &'a [u8] {
    &bytes[offsets[node as usize] as usize..offsets[node as usize + 1] as usize]
}
