//! All the zones that are served.

use std::collections::HashMap;
use std::sync::Arc;

use foldhash::fast::RandomState;
use windrose_dns::Name;
use windrose_dns::name::{self, MAX_NAME};

use crate::Zone;

#[derive(Clone)]
pub struct Catalog {
    zones: HashMap<Name, Arc<Zone>, RandomState>,
    /// Whether some zone's name has this length. Most suffixes of a name need no hashing.
    lengths: [bool; MAX_NAME + 1],
}

impl Catalog {
    pub fn new(zones: impl IntoIterator<Item = Zone>) -> Self {
        let mut catalog = Self { zones: HashMap::default(), lengths: [false; MAX_NAME + 1] };
        zones.into_iter().for_each(|zone| catalog.put(zone));
        catalog
    }

    /// It takes the place of one with the same name.
    pub fn put(&mut self, zone: Zone) {
        let name = Name::from_wire(zone.apex().name());
        self.lengths[name.len()] = true;
        self.zones.insert(name, Arc::new(zone));
    }

    /// The closest zone that holds `name`.
    #[inline]
    pub fn zone_of(&self, name: &[u8]) -> Option<&Zone> {
        let mut candidates =
            name::suffixes(name).filter(|it| self.lengths.get(it.len()) == Some(&true));
        candidates.find_map(|suffix| self.zones.get(suffix)).map(|zone| &**zone)
    }

    pub fn zones(&self) -> impl Iterator<Item = &Zone> {
        self.zones.values().map(|zone| &**zone)
    }
}
