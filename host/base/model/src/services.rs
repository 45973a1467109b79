//! The ordered collection of a model's services.

use std::collections::HashMap;
use std::fmt;
use std::net::IpAddr;
use std::ops::Index;
use std::sync::Arc;

use serde::{Serialize, Serializer};
use windrose_dns::Name;

use crate::service::Service;
use crate::shared_vec::SharedVec;

/// Services in their configured order, indexed by name.
///
/// A clone costs O(1) and shares its storage. Replacing one service in it costs O(√n).
#[derive(Clone, Default)]
pub struct Services {
    list: SharedVec<Service>,
    positions: Arc<HashMap<Name, usize>>,
    /// How often each spare address is listed, so that validating a change need not visit the
    /// services that it leaves alone.
    spares: Arc<HashMap<IpAddr, u32>>,
}

impl Services {
    pub fn len(&self) -> usize {
        self.list.len()
    }

    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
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
        let old = self.list.replace(position, Arc::clone(&service));

        if !old.spares().eq(service.spares()) {
            let counts = Arc::make_mut(&mut self.spares);
            add_spares(counts, &service);
            remove_spares(counts, &old);
        }
        Some(old)
    }

    /// Returns whether both are known to have the same names in the same order, because one was
    /// made from the other by replacements alone. It costs O(1).
    pub fn shares_order_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.positions, &other.positions)
    }

    /// Returns the positions of the services that `earlier` does not have as they are. It costs
    /// O(√n) for each if both share their order, and else O(n) in all.
    pub fn changed_since(&self, earlier: &Self) -> Vec<usize> {
        if self.shares_order_with(earlier) {
            return self.list.differing_positions(&earlier.list);
        }
        let is_changed = |&position: &usize| {
            let service = &self[position];
            earlier.get(&service.name).is_none_or(|old| !Arc::ptr_eq(old, service))
        };
        (0..self.len()).filter(is_changed).collect()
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
        &self.list[position]
    }
}

impl<'a> IntoIterator for &'a Services {
    type Item = &'a Arc<Service>;
    type IntoIter = <&'a SharedVec<Service> as IntoIterator>::IntoIter;

    fn into_iter(self) -> Self::IntoIter {
        self.list.iter()
    }
}

/// If a name is repeated, lookups find its first service, and validation reports the others.
impl FromIterator<Arc<Service>> for Services {
    fn from_iter<I: IntoIterator<Item = Arc<Service>>>(services: I) -> Self {
        let services = SharedVec::from_iter(services);
        let mut positions = HashMap::with_capacity(services.len());
        let mut spares = HashMap::new();
        for (position, service) in services.iter().enumerate() {
            positions.entry(service.name.clone()).or_insert(position);
            add_spares(&mut spares, service);
        }

        Self { list: services, positions: Arc::new(positions), spares: Arc::new(spares) }
    }
}

impl PartialEq for Services {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len()
            && self.iter().zip(other).all(|(a, b)| Arc::ptr_eq(a, b) || a == b)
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
