//! The requests and responses for the history.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
pub use windrose_history::{Breakdown, EventGroup, Period, Usage, UsageRow};

/// A range of the history. Each end is a month, a day or a time in UTC, seconds since 1970, or a
/// duration before now such as `24h`.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct HistoryQuery {
    /// The service to report on. Without one, a series shows all queries by outcome, and events
    /// are those of all services.
    pub service: Option<String>,
    /// The start of the range. The default is `24h` for a series, and no limit for events.
    pub from: Option<String>,
    pub to: Option<String>,
}

/// A time series. Each list of values has one entry for each of `times`.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Series {
    /// Whether the values are the whole fleet's, and not one node's. It is null without a fleet.
    pub is_fleets: Option<bool>,
    /// The length of a period in seconds.
    pub step: u64,
    /// When each period begins, in seconds since 1970.
    pub times: Vec<u64>,
    /// The time up to which the last period has data.
    pub until: u64,
    /// The service's replies in each period, or all queries if no service was named.
    pub totals: Vec<u64>,
    pub mean_ttls: Vec<Option<f64>>,
    /// The values by endpoint, outcome or site. Beyond twelve, the smallest are summed as `others`.
    pub parts: Vec<SeriesPart>,
    /// Each site's answers over the whole range, in descending order.
    pub sites: Vec<SiteTotal>,
    pub events: Vec<EventGroup>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SeriesPart {
    pub name: String,
    pub site: Option<String>,
    pub counts: Vec<u64>,
    /// An endpoint's mean load, or a site's mean RTT in milliseconds.
    pub means: Vec<Option<f64>>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SiteTotal {
    /// The site's name, or null for the endpoints that have no site.
    pub name: Option<String>,
    /// The latitude and the longitude.
    pub location: Option<[f64; 2]>,
    pub answers: u64,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct UsageQuery {
    pub service: Option<String>,
    /// The start of the range, written as for the history. The default is all that is stored.
    pub from: Option<String>,
    pub to: Option<String>,
    #[serde(default)]
    pub period: Period,
    #[serde(default)]
    pub by: Breakdown,
}
