//! Paths that name one field of a model.

use std::fmt;

use serde::{Serialize, Serializer};
use windrose_dns::Name;

use crate::address::Address;

/// One step of a [`FieldPath`].
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Segment {
    /// A field, under its key in the configuration.
    Field(&'static str),
    /// The zone, subzone or service with this name.
    Name(Name),
    /// The site or check with this name.
    Key(String),
    /// The endpoint with this address.
    Address(Address),
    /// The item at this position in a list.
    Index(usize),
}

/// Names a field by the ids of what contains it, such as `service["www.example.com"].select`.
/// The empty path stands for the whole model.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct FieldPath(Vec<Segment>);

impl FieldPath {
    /// The keys of a service's rules, in the order of `Steering::rules`.
    pub const RULE_KEYS: [&str; 2] = ["select", "ttl"];

    /// Returns the path of a top-level section, such as `server`.
    pub fn section(key: &'static str) -> Self {
        Self::default().field(key)
    }

    pub fn zone(apex: &Name) -> Self {
        Self::section("zone").join(Segment::Name(apex.clone()))
    }

    pub fn subzone(apex: &Name) -> Self {
        Self::section("subzone").join(Segment::Name(apex.clone()))
    }

    pub fn service(name: &Name) -> Self {
        Self::section("service").join(Segment::Name(name.clone()))
    }

    /// Returns the path of a service's `select` (role 0) or `ttl` (role 1). Any other role gives
    /// the path of the service.
    pub fn rule(service: &Name, role: usize) -> Self {
        let service = Self::service(service);
        match Self::RULE_KEYS.get(role) {
            Some(key) => service.field(key),
            None => service,
        }
    }

    /// Returns the path of one of a service's regular endpoints.
    pub fn endpoint(service: &Name, address: &Address) -> Self {
        Self::service(service).field("endpoints").join(Segment::Address(address.clone()))
    }

    pub fn site(name: &str) -> Self {
        Self::section("site").join(Segment::Key(name.into()))
    }

    pub fn check(name: &str) -> Self {
        Self::section("check").join(Segment::Key(name.into()))
    }

    pub fn admin_tls() -> Self {
        Self::section("server").field("admin_tls")
    }

    pub fn reflect() -> Self {
        Self::section("latency").field("reflect")
    }

    /// Returns the path of the database at this position in `Settings::geo_databases`.
    pub fn geo_database(index: usize) -> Self {
        Self::section("geo").field("database").join(Segment::Index(index))
    }

    /// Returns the path of a field within this one.
    pub fn field(self, key: &'static str) -> Self {
        self.join(Segment::Field(key))
    }

    /// Returns this path with one more step.
    pub fn join(mut self, segment: Segment) -> Self {
        self.0.push(segment);
        self
    }

    pub fn segments(&self) -> &[Segment] {
        &self.0
    }
}

impl fmt::Display for FieldPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (depth, segment) in self.0.iter().enumerate() {
            match segment {
                Segment::Field(key) if depth == 0 => write!(f, "{key}"),
                Segment::Field(key) => write!(f, ".{key}"),
                Segment::Name(name) => write!(f, "[\"{name}\"]"),
                Segment::Key(key) => write!(f, "[{key:?}]"),
                Segment::Address(address) => write!(f, "[\"{address}\"]"),
                Segment::Index(index) => write!(f, "[{index}]"),
            }?;
        }
        Ok(())
    }
}

impl Serialize for FieldPath {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
