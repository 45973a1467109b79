//! The request and response of a page check.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
pub use windrose_page::Timings;

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PageCheck {
    pub url: String,
    /// By default this server, and every site that has an agent or a node.
    #[serde(default)]
    pub sites: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct PageReport {
    pub url: String,
    pub visits: Vec<Visit>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Visit {
    /// None for this server, if it has no site.
    pub site: Option<String>,
    /// Why the site has stopped, or not begun.
    pub error: Option<String>,
    /// The page and its redirects, then its parts.
    pub fetches: Vec<Fetch>,
    /// What was not fetched, each with why.
    pub skipped: Vec<(String, String)>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Fetch {
    pub url: String,
    pub address: Option<String>,
    pub status: Option<u16>,
    pub bytes: u64,
    pub timings: Timings,
    pub error: Option<String>,
}
