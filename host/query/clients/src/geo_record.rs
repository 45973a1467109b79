//! Reads one record of an MMDB database, in any vendor's layout.
//!
//! MaxMind, DB-IP and IP2Location nest their fields, as in `country.iso_code`. IPinfo and
//! ip-location-db keep them flat, and often write numbers as text. A field of an unexpected type is
//! ignored.

use std::fmt;
use std::marker::PhantomData;

use serde::de::value::MapAccessDeserializer;
use serde::de::{IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use windrose_model::parse_geo_code;

/// The valid values of a record.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Fields {
    pub(crate) location: Option<[f32; 2]>,
    pub(crate) country: Option<[u8; 2]>,
    pub(crate) continent: Option<[u8; 2]>,
    pub(crate) asn: Option<u32>,
}

/// A whole record.
pub(crate) type Record<'a> = Field<'a, Section<'a, Section<'a, IgnoredAny>>>;

/// A record, or one of the maps in it. `M` is the type of the maps that it may hold in turn.
#[derive(Deserialize)]
#[serde(bound(deserialize = "'de: 'a, M: Deserialize<'de>"))]
pub(crate) struct Section<'a, M> {
    #[serde(borrow)]
    location: Option<Field<'a, M>>,
    geo: Option<Field<'a, M>>,
    traits: Option<Field<'a, M>>,
    latitude: Option<Scalar<'a>>,
    longitude: Option<Scalar<'a>>,
    lat: Option<Scalar<'a>>,
    lng: Option<Scalar<'a>>,
    lon: Option<Scalar<'a>>,
    /// A map, a code or a name.
    country: Option<Field<'a, M>>,
    country_code: Option<Scalar<'a>>,
    continent: Option<Field<'a, M>>,
    continent_code: Option<Scalar<'a>>,
    iso_code: Option<Scalar<'a>>,
    code: Option<Scalar<'a>>,
    autonomous_system_number: Option<Scalar<'a>>,
    asn: Option<Field<'a, M>>,
}

/// A value of any type.
pub(crate) enum Field<'a, M> {
    Number(f64),
    Text(&'a str),
    Map(M),
    Other,
}

type Scalar<'a> = Field<'a, IgnoredAny>;

/// A map in which facts about clients can be looked up.
pub(crate) trait Facts {
    fn fields(&self) -> Fields {
        Fields::default()
    }

    /// Returns the code of the country or continent that the map describes.
    fn code(&self) -> Option<[u8; 2]> {
        None
    }
}

impl Facts for IgnoredAny {}

impl<M: Facts> Facts for Section<'_, M> {
    fn fields(&self) -> Fields {
        let own = Fields {
            location: self.location(),
            country: code(&self.country_code).or(code(&self.country)),
            continent: code(&self.continent_code).or(code(&self.continent)),
            asn: asn(&self.autonomous_system_number).or(asn(&self.asn)),
        };

        let nested = [&self.location, &self.geo, &self.traits, &self.asn];
        nested.into_iter().flatten().map(Field::fields).fold(own, |first, second| Fields {
            location: first.location.or(second.location),
            country: first.country.or(second.country),
            continent: first.continent.or(second.continent),
            asn: first.asn.or(second.asn),
        })
    }

    fn code(&self) -> Option<[u8; 2]> {
        code(&self.iso_code).or(code(&self.code))
    }
}

impl<M> Section<'_, M> {
    fn location(&self) -> Option<[f32; 2]> {
        let latitude = number(&self.latitude).or(number(&self.lat))?;
        let longitude = number(&self.longitude).or(number(&self.lng)).or(number(&self.lon))?;

        // Databases that cannot leave a field out write 0, 0 for an unknown place. It is at sea.
        let is_known = [latitude, longitude] != [0.0; 2];
        (is_known && latitude.abs() <= 90.0 && longitude.abs() <= 180.0)
            .then_some([latitude as f32, longitude as f32])
    }
}

impl<M: Facts> Facts for Field<'_, M> {
    fn fields(&self) -> Fields {
        match self {
            Self::Map(map) => map.fields(),
            _ => Fields::default(),
        }
    }

    fn code(&self) -> Option<[u8; 2]> {
        match self {
            Self::Text(text) => parse_geo_code(text),
            Self::Map(map) => map.code(),
            _ => None,
        }
    }
}

fn code(field: &Option<impl Facts>) -> Option<[u8; 2]> {
    field.as_ref()?.code()
}

fn number(field: &Option<Scalar>) -> Option<f64> {
    match field.as_ref()? {
        Field::Number(number) => Some(*number),
        Field::Text(text) => text.trim().parse().ok(),
        _ => None,
    }
}

/// Reads a number, or text such as `AS64496`.
fn asn<M>(field: &Option<Field<M>>) -> Option<u32> {
    match *field.as_ref()? {
        Field::Number(number) => Some(number as u32).filter(|&asn| f64::from(asn) == number),
        Field::Text(text) => text.trim_start_matches(['A', 'S', 'a', 's']).parse().ok(),
        _ => None,
    }
}

impl<'de: 'a, 'a, M: Deserialize<'de>> Deserialize<'de> for Field<'a, M> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(FieldVisitor(PhantomData))
    }
}

/// Unlike an untagged enum, this skips the fields that are not needed without copying them.
struct FieldVisitor<'a, M>(PhantomData<Field<'a, M>>);

impl<'de: 'a, 'a, M: Deserialize<'de>> Visitor<'de> for FieldVisitor<'a, M> {
    type Value = Field<'a, M>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an MMDB value")
    }

    fn visit_f64<E>(self, number: f64) -> Result<Self::Value, E> {
        Ok(Field::Number(number))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Self::Value, E> {
        Ok(Field::Number(number as f64))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Self::Value, E> {
        Ok(Field::Number(number as f64))
    }

    fn visit_u128<E>(self, number: u128) -> Result<Self::Value, E> {
        Ok(Field::Number(number as f64))
    }

    fn visit_borrowed_str<E>(self, text: &'de str) -> Result<Self::Value, E> {
        Ok(Field::Text(text))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Self::Value, A::Error> {
        M::deserialize(MapAccessDeserializer::new(map)).map(Field::Map)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Self::Value, A::Error> {
        IgnoredAny.visit_seq(items).map(|_| Field::Other)
    }

    fn visit_bool<E>(self, _: bool) -> Result<Self::Value, E> {
        Ok(Field::Other)
    }

    fn visit_bytes<E>(self, _: &[u8]) -> Result<Self::Value, E> {
        Ok(Field::Other)
    }
}

#[cfg(test)]
mod tests {
    use maxminddb::Reader;
    use serde_json::{Value, json};
    use windrose_harness::mmdb;

    use super::*;

    fn read(record: Value) -> Fields {
        let bytes = mmdb(&[record], [("192.0.2.0/24".parse().unwrap(), 0)]);
        let reader = Reader::from_source(bytes).unwrap();
        let result = reader.lookup([192, 0, 2, 1].into()).unwrap();
        result.decode::<Record>().unwrap().unwrap().fields()
    }

    #[test]
    fn every_vendors_layout_gives_the_same_facts() {
        let nested = |latitude: Value, longitude: Value| {
            json!({
                "continent": { "code": "NA", "names": { "en": "North America" } },
                "country": { "iso_code": "US", "is_in_european_union": false },
                "registered_country": { "iso_code": "DE" },
                "location": { "latitude": latitude, "longitude": longitude },
                "subdivisions": [],
                "traits": { "autonomous_system_number": 64496 },
            })
        };
        let records = [
            nested(json!(39.0), json!(-77.0)),
            nested(json!({ "$f32": 39.0 }), json!({ "$f32": -77.0 })),
            nested(json!(39), json!(-77)),
            nested(json!("39.0"), json!("-77.0")),
            json!({
                "country": "US", "country_name": "United States", "continent": "NA",
                "lat": "39.00000", "lng": "-77.00000", "asn": "AS64496",
            }),
            json!({
                "country": "United States", "country_code": "US",
                "continent": "North America", "continent_code": "NA",
                "latitude": 39.0, "longitude": -77.0, "asn": 64496, "is_anycast": true,
            }),
            json!({
                "geo": { "country_code": "us", "continent_code": "NA", "lat": 39, "lon": -77 },
                "asn": { "asn": "AS64496" },
            }),
        ];

        let expected = Fields {
            location: Some([39.0, -77.0]),
            country: Some(*b"US"),
            continent: Some(*b"NA"),
            asn: Some(64496),
        };
        for record in records {
            assert_eq!(read(record.clone()), expected, "{record}");
        }
    }

    #[test]
    fn placeholders_and_values_of_other_types_are_unknown() {
        let records = [
            json!({ "country": { "iso_code": "-" }, "location": { "latitude": 0.0, "longitude": 0.0 } }),
            json!({ "country": "", "latitude": "", "longitude": "", "asn": "" }),
            json!({ "country": [], "continent": true, "location": "here", "asn": -1 }),
            json!({ "lat": "NaN", "lng": "1" }),
            json!({ "lat": 39_000_000, "lng": 1 }),
            json!("text"),
        ];
        for record in records {
            assert_eq!(read(record.clone()), Fields::default(), "{record}");
        }
    }
}
