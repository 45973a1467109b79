//! The ordered collection of a model's services.

use std::collections::HashMap;
use std::fmt;
use std::iter::FlatMap;
use std::net::IpAddr;
use std::ops::Index;
use std::slice;
use std::sync::Arc;

use serde::{Serialize, Serializer};
use windrose_dns::Name;

use crate::service::Service;

/// The services in one chunk. It is near the square root of the most services that a model may
/// have, which minimises what a replacement copies: one chunk, and the list of chunks.
const CHUNK_LEN: usize = 256;

type Chunk = Arc<[Arc<Service>]>;
type ChunkIter<'a> = slice::Iter<'a, Arc<Service>>;

/// Services in their configured order, indexed by name.
///
/// A clone costs O(1) and shares its storage. Replacing one service in it costs O(√n).
#[derive(Clone, Default)]
pub struct Services {
    chunks: Arc<[Chunk]>,
    positions: Arc<HashMap<Name, usize>>,
    /// How often each spare address is listed, so that validating a change need not visit the
    /// services that it leaves alone.
    spares: Arc<HashMap<IpAddr, u32>>,
    len: usize,
}

impl Services {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Iterates over the services in order.
    pub fn iter(&self) -> <&Self as IntoIterator>::IntoIter {
        self.into_iter()
    }

    /// Returns the service with this name, which is in wire form.
    pub fn get(&self, name: &[u8]) -> Option<&Arc<Service>> {
        self.position(name).map(|position| &self[position])
    }

    /// Returns the position of the service with this name, which is in wire form.
    pub fn position(&self, name: &[u8]) -> Option<usize> {
        self.positions.get(name).copied()
    }

    /// Replaces the service of the same name, and returns the old one. Every position is kept.
    /// Nothing happens if there is no service of that name.
    pub fn replace(&mut self, service: Arc<Service>) -> Option<Arc<Service>> {
        let position = self.position(&service.name)?;
        let chunk = &mut Arc::make_mut(&mut self.chunks)[position / CHUNK_LEN];
        let slot = &mut Arc::make_mut(chunk)[position % CHUNK_LEN];

        if !slot.spares().eq(service.spares()) {
            let counts = Arc::make_mut(&mut self.spares);
            add_spares(counts, &service);
            remove_spares(counts, slot);
        }
        Some(std::mem::replace(slot, service))
    }

    /// Returns how often the address is listed as a spare address.
    pub(crate) fn spare_count(&self, address: IpAddr) -> u32 {
        self.spares.get(&address).copied().unwrap_or(0)
    }

    /// Returns whether any service has spare addresses.
    pub(crate) fn has_spares(&self) -> bool {
        !self.spares.is_empty()
    }
}

fn add_spares(counts: &mut HashMap<IpAddr, u32>, service: &Service) {
    for spare in service.spares() {
        *counts.entry(spare).or_default() += 1;
    }
}

fn remove_spares(counts: &mut HashMap<IpAddr, u32>, service: &Service) {
    for spare in service.spares() {
        match counts.get_mut(&spare) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(counts.remove(&spare)),
        }
    }
}

impl Index<usize> for Services {
    type Output = Arc<Service>;

    fn index(&self, position: usize) -> &Arc<Service> {
        &self.chunks[position / CHUNK_LEN][position % CHUNK_LEN]
    }
}

impl<'a> IntoIterator for &'a Services {
    type Item = &'a Arc<Service>;
    type IntoIter = FlatMap<slice::Iter<'a, Chunk>, ChunkIter<'a>, fn(&'a Chunk) -> ChunkIter<'a>>;

    fn into_iter(self) -> Self::IntoIter {
        self.chunks.iter().flat_map(|chunk| chunk.iter())
    }
}

/// If a name is repeated, lookups find its first service, and validation reports the others.
impl FromIterator<Arc<Service>> for Services {
    fn from_iter<I: IntoIterator<Item = Arc<Service>>>(services: I) -> Self {
        let services = Vec::from_iter(services);
        let mut positions = HashMap::with_capacity(services.len());
        let mut spares = HashMap::new();
        for (position, service) in services.iter().enumerate() {
            positions.entry(service.name.clone()).or_insert(position);
            add_spares(&mut spares, service);
        }

        Self {
            chunks: services.chunks(CHUNK_LEN).map(Chunk::from).collect(),
            positions: Arc::new(positions),
            spares: Arc::new(spares),
            len: services.len(),
        }
    }
}

impl PartialEq for Services {
    fn eq(&self, other: &Self) -> bool {
        self.len == other.len && self.iter().zip(other).all(|(a, b)| Arc::ptr_eq(a, b) || a == b)
    }
}

impl fmt::Debug for Services {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self).finish()
    }
}

impl Serialize for Services {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self)
    }
}
