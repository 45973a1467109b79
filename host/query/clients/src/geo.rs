//! GeoIP data from MMDB databases, indexed for the query path.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::panic::catch_unwind;

use maxminddb::{MaxMindDbError, Reader, WithinOptions};
use windrose_model::Network;

use crate::geo_record::{Facts, Record};
use crate::range_map::{Builder, IpRangeMap};

/// This is several times the size of the largest commercial database. The tree of a corrupt one can
/// share its branches, and so hold more networks than could ever be listed.
const MAX_NETWORKS: usize = 100_000_000;

/// The location, country, continent and ASN of each address.
///
/// It is filled from MMDB databases or from `[[client]]` rules.
#[derive(Default)]
pub struct GeoDb {
    /// Latitude and longitude. Single precision is finer than any database.
    pub(crate) location: IpRangeMap<[f32; 2]>,
    pub(crate) country: IpRangeMap<[u8; 2]>,
    pub(crate) continent: IpRangeMap<[u8; 2]>,
    pub(crate) asn: IpRangeMap<u32>,
    /// A value that the loader sets to identify the source files.
    pub fingerprint: u64,
}

impl GeoDb {
    /// Reads a database, and keeps the fields that no earlier database provided. This is slow.
    pub fn add_database(&mut self, bytes: &[u8]) -> Result<(), String> {
        let parsed = catch_unwind(|| parse_database(bytes))
            .map_err(|_| "the database is corrupt")?
            .map_err(|error| error.to_string())?;

        let filled = [
            fill_if_empty(&mut self.location, parsed.location),
            fill_if_empty(&mut self.country, parsed.country),
            fill_if_empty(&mut self.continent, parsed.continent),
            fill_if_empty(&mut self.asn, parsed.asn),
        ];
        if !filled.contains(&true) {
            return Err(
                "it has no location, country, continent or ASN that an earlier one lacks".into()
            );
        }

        Ok(())
    }
}

/// Moves `source` into `target` if only `source` has data, and returns whether it did.
fn fill_if_empty<V: Copy + PartialEq>(target: &mut IpRangeMap<V>, source: IpRangeMap<V>) -> bool {
    let should_fill = target.is_empty() && !source.is_empty();
    if should_fill {
        *target = source;
    }
    should_fill
}

fn parse_database(bytes: &[u8]) -> Result<GeoDb, MaxMindDbError> {
    let reader = Reader::from_source(bytes)?;
    let mut location = Builder::default();
    let mut country = Builder::default();
    let mut continent = Builder::default();
    let mut asn = Builder::default();
    // Many networks share a record, so each record is decoded only once.
    let mut fields_by_offset = HashMap::new();

    let networks = reader.networks(WithinOptions::default().include_networks_without_data())?;
    for (count, result) in networks.enumerate() {
        if count == MAX_NETWORKS {
            return Err(MaxMindDbError::invalid_database("too many networks"));
        }
        let result = result?;
        let Some(offset) = result.offset() else { continue };

        let fields = match fields_by_offset.entry(offset) {
            Entry::Occupied(entry) => *entry.get(),
            Entry::Vacant(entry) => *entry.insert(
                result.decode::<Record>()?.map(|record| record.fields()).unwrap_or_default(),
            ),
        };

        let network = result.network()?;
        let network = Network::new(network.network(), network.prefix());
        location.add(network, fields.location);
        country.add(network, fields.country);
        continent.add(network, fields.continent);
        asn.add(network, fields.asn);
    }

    Ok(GeoDb {
        location: location.finish(),
        country: country.finish(),
        continent: continent.finish(),
        asn: asn.finish(),
        fingerprint: 0,
    })
}
