//! All the zones that are served.

use std::collections::HashMap;

use foldhash::fast::RandomState;
use windrose_dns::Name;
use windrose_dns::name::{self, MAX_NAME};

use crate::Zone;

pub struct Catalog {
    zones: HashMap<Name, Zone, RandomState>,
    /// Whether some zone's name has this length. Most suffixes of a name need no hashing.
    lengths: [bool; MAX_NAME + 1],
}

impl Catalog {
    pub fn new(zones: impl IntoIterator<Item = Zone>) -> Self {
        let named = zones.into_iter().map(|zone| (Name::from_wire(zone.apex().name()), zone));
        let mut catalog = Self { zones: named.collect(), lengths: [false; MAX_NAME + 1] };
        for name in catalog.zones.keys() {
            catalog.lengths[name.len()] = true;
        }
        catalog
    }

    /// The closest zone that holds `name`.
    #[inline]
    pub fn zone_of(&self, name: &[u8]) -> Option<&Zone> {
        let mut candidates =
            name::suffixes(name).filter(|it| self.lengths.get(it.len()) == Some(&true));
        candidates.find_map(|suffix| self.zones.get(suffix))
    }

    pub fn zones(&self) -> impl Iterator<Item = &Zone> {
        self.zones.values()
    }
}
