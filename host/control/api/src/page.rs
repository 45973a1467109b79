//! The request and response of a page check.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
pub use windrose_page::Timings;

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PageCheck {
    pub url: String,
    /// The sites to fetch from. The default is this server, and every site with an agent or a node.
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
    /// The site that fetched. It is null for this server if that has no site.
    pub site: Option<String>,
    /// Why the site stopped early, or did not start.
    pub error: Option<String>,
    /// The page and its redirects, and then its resources.
    pub fetches: Vec<Fetch>,
    /// The URLs that were not fetched, each with the reason.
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
