//! Facts from a MaxMind database, rearranged for the query path.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::panic::catch_unwind;

use maxminddb::{MaxMindDbError, Reader, WithinOptions};
use serde::Deserialize;
use windrose_model::{Network, parse_geo_code};

use crate::spans::{Builder, Spans};

/// Several times the largest commercial database. A damaged tree can share its branches, and so
/// hold more networks than could ever be listed.
const NETWORKS: usize = 100_000_000;

/// Where clients are. `[[client]]` rules fill one too.
#[derive(Default)]
pub struct Geo {
    /// Single precision is finer than any database.
    pub(crate) location: Spans<[f32; 2]>,
    pub(crate) country: Spans<[u8; 2]>,
    pub(crate) continent: Spans<[u8; 2]>,
    pub(crate) asn: Spans<u32>,
    /// For whoever loads it, to tell which files it came from.
    pub stamp: u64,
}

impl Geo {
    /// Takes the kinds of fact that it has none of yet from a database. This is slow.
    pub fn add_database(&mut self, bytes: &[u8]) -> Result<(), String> {
        let read = catch_unwind(|| read(bytes)).map_err(|_| "it is damaged")?;
        let other = read.map_err(|error| error.to_string())?;
        let taken = [
            take(&mut self.location, other.location),
            take(&mut self.country, other.country),
            take(&mut self.continent, other.continent),
            take(&mut self.asn, other.asn),
        ];
        let useless = "it has no location, country, continent or ASN that an earlier one lacks";
        taken.contains(&true).then_some(()).ok_or(useless.into())
    }
}

fn take<V: Copy + PartialEq>(own: &mut Spans<V>, other: Spans<V>) -> bool {
    let takes = own.is_empty() && !other.is_empty();
    if takes {
        *own = other;
    }
    takes
}

fn read(bytes: &[u8]) -> Result<Geo, MaxMindDbError> {
    let reader = Reader::from_source(bytes)?;
    let (mut location, mut country, mut continent, mut asn): (
        Builder<_>,
        Builder<_>,
        Builder<_>,
        Builder<_>,
    ) = Default::default();
    let mut decoded = HashMap::new();
    let networks = reader.networks(WithinOptions::default().include_networks_without_data())?;
    for (count, found) in networks.enumerate() {
        if count == NETWORKS {
            return Err(MaxMindDbError::invalid_database("it has too many networks"));
        }
        let found = found?;
        let Some(offset) = found.offset() else { continue };
        let facts = match decoded.entry(offset) {
            Entry::Occupied(entry) => *entry.get(),
            Entry::Vacant(entry) => {
                *entry.insert(found.decode::<Record>()?.unwrap_or_default().facts())
            }
        };
        let network = found.network().map(|it| Network::new(it.network(), it.prefix()))?;
        location.add(network, facts.0);
        country.add(network, facts.1);
        continent.add(network, facts.2);
        asn.add(network, facts.3);
    }
    let (location, country, continent) = (location.finish(), country.finish(), continent.finish());
    Ok(Geo { location, country, continent, asn: asn.finish(), stamp: 0 })
}

/// The fields of the City, Country, ASN, ISP and Enterprise databases.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Record<'a> {
    location: Part<'a>,
    #[serde(borrow)]
    country: Part<'a>,
    continent: Part<'a>,
    traits: Part<'a>,
    autonomous_system_number: Option<u32>,
}

#[derive(Default, Deserialize)]
struct Part<'a> {
    latitude: Option<f64>,
    longitude: Option<f64>,
    iso_code: Option<&'a str>,
    code: Option<&'a str>,
    autonomous_system_number: Option<u32>,
}

type Facts = (Option<[f32; 2]>, Option<[u8; 2]>, Option<[u8; 2]>, Option<u32>);

impl Record<'_> {
    fn facts(self) -> Facts {
        let location = self.location.latitude.zip(self.location.longitude);
        let location = location
            .filter(|(latitude, longitude)| latitude.abs() <= 90.0 && longitude.abs() <= 180.0);
        (
            location.map(|(latitude, longitude)| [latitude as f32, longitude as f32]),
            self.country.iso_code.and_then(parse_geo_code),
            self.continent.code.and_then(parse_geo_code),
            self.autonomous_system_number.or(self.traits.autonomous_system_number),
        )
    }
}
