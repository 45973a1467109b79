//! The set of zones that the server is authoritative for.

use std::collections::HashMap;
use std::sync::Arc;

use foldhash::fast::RandomState;
use windrose_dns::Name;
use windrose_dns::name::{self, MAX_NAME};

use crate::Zone;

/// The served zones, indexed by name.
#[derive(Clone)]
pub struct Catalog {
    zones: HashMap<Name, Arc<Zone>, RandomState>,
    /// Whether any zone has a name of each length. This spares most suffixes of a query name from
    /// being hashed.
    name_lengths: [bool; MAX_NAME + 1],
}

impl Catalog {
    pub fn new(zones: impl IntoIterator<Item = Zone>) -> Self {
        let mut catalog = Self { zones: HashMap::default(), name_lengths: [false; MAX_NAME + 1] };
        for zone in zones {
            catalog.insert(zone);
        }
        catalog
    }

    /// Adds a zone, replacing any zone with the same name.
    pub fn insert(&mut self, zone: impl Into<Arc<Zone>>) {
        let zone = zone.into();
        let name = Name::from_wire(zone.apex().name());
        self.name_lengths[name.len()] = true;
        self.zones.insert(name, zone);
    }

    /// Returns the closest enclosing zone of `name`.
    #[inline]
    pub fn find_zone(&self, name: &[u8]) -> Option<&Zone> {
        name::suffixes(name)
            .filter(|suffix| self.name_lengths.get(suffix.len()) == Some(&true))
            .find_map(|suffix| self.zones.get(suffix))
            .map(Arc::as_ref)
    }

    /// Returns all zones, in no particular order.
    pub fn zones(&self) -> impl Iterator<Item = &Zone> {
        self.zones.values().map(Arc::as_ref)
    }
}
