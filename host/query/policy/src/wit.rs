//! Types generated from the WIT package.

wasmtime::component::bindgen!({
    path: "../../../wit",
    world: "stateful-selection-policy",
    additional_derives: [PartialEq],
});

pub(crate) use windrose::policy::client::{GroupDemand, RoundTrip};
pub use windrose::policy::log::Level;
pub(crate) use windrose::policy::types::State;
pub use windrose::policy::types::{Endpoint, Family, Location, Metric, Pool, Settings, Site};

pub(crate) const SOURCE: &str = include_str!("../../../../wit/policy.wit");
pub(crate) const PACKAGE: &str = "windrose:policy";
pub(crate) const VERSION: &str = "1.0.0";

/// Returns an interface's qualified name, such as `windrose:policy/log@1.0.0`.
pub(crate) fn full_name(interface: &str, version: &str) -> String {
    format!("{PACKAGE}/{interface}@{version}")
}
