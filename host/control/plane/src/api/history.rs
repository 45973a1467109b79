//! The queries and bodies that concern the history.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
pub use windrose_history::{Breakdown, Happening, Period, Usage, UsageRow};

/// A time is a month, a day or a time of UTC, seconds since 1970, or a duration before now such as `24h`.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct HistoryQuery {
    /// Without one, the parts of a series are the outcomes of all queries, and events are everyone's.
    pub service: Option<String>,
    /// By default `24h` for a series, and all for events.
    pub from: Option<String>,
    pub to: Option<String>,
}

/// Figures over time. Each list has an entry for each of `times`.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Series {
    /// Whether it holds the whole fleet's figures, and not one node's; none without a fleet.
    pub is_fleets: Option<bool>,
    /// The length of a period in seconds.
    pub step: u64,
    /// When each period begins, in seconds since 1970.
    pub times: Vec<u64>,
    /// The time up to which the last has been filled.
    pub until: u64,
    /// Replies for a service, and else queries.
    pub totals: Vec<u64>,
    pub mean_ttls: Vec<Option<f64>>,
    /// Endpoints, outcomes or sites. Beyond twelve, the least answered are added up as `others`.
    pub parts: Vec<SeriesPart>,
    /// Answers over the whole range, the most first.
    pub sites: Vec<SiteTotal>,
    pub events: Vec<Happening>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SeriesPart {
    pub name: String,
    pub site: Option<String>,
    pub counts: Vec<u64>,
    /// An endpoint's load, or a site's round trip in milliseconds.
    pub means: Vec<Option<f64>>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SiteTotal {
    /// None for endpoints without one.
    pub name: Option<String>,
    /// Latitude and longitude.
    pub location: Option<[f64; 2]>,
    pub answers: u64,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct UsageQuery {
    pub service: Option<String>,
    /// As for the history. By default all that is kept.
    pub from: Option<String>,
    pub to: Option<String>,
    #[serde(default)]
    pub period: Period,
    #[serde(default)]
    pub by: Breakdown,
}
