//! Types generated from the WIT package.

wasmtime::component::bindgen!({
    path: "../../wit",
    world: "policy",
    imports: { default: trappable },
    additional_derives: [PartialEq],
});

pub use windrose::policy::log::Level;
pub use windrose::policy::types::{Endpoint, Family, Location, Metric, Pool, Settings, Site};
pub(crate) use windrose::policy::{client, reply};

pub(crate) const PACKAGE: &str = "windrose:policy";
pub(crate) const VERSION: &str = "1.0.0";
