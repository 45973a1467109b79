//! Page fetch requests and their results. They are sent to agents and between nodes, with fields
//! encoded by name.

use std::net::SocketAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use windrose_model::TlsOptions;

/// At most this many of a page's resources are reported or fetched.
pub const MAX_RESOURCES: usize = 100;

/// A request that a site fetch some URLs.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PageFetchRequest {
    /// The name server that resolves the hosts.
    pub name_server: Option<SocketAddr>,
    /// The only hosts that may be contacted.
    pub hosts: Vec<AllowedHost>,
    pub urls: Vec<String>,
    /// Whether to report the resources that an HTML body references.
    pub wants_links: bool,
}

/// A host that a request may contact.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AllowedHost {
    /// The host as it is written in a URL.
    pub name: String,
    /// The name to query the name server for, or `None` if the host is itself an endpoint.
    #[serde(rename = "question")]
    pub query_name: Option<String>,
    /// The addresses and host names that are accepted as an answer.
    pub endpoints: Vec<String>,
    pub tls: TlsOptions,
}

/// The result of fetching one URL.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct FetchResult {
    pub timings: Timings,
    /// The address that the host resolved to.
    pub address: Option<SocketAddr>,
    /// The HTTP status code.
    pub status: Option<u16>,
    /// The number of body bytes received.
    pub bytes: u64,
    /// The target of a redirect.
    pub location: Option<String>,
    /// The URLs of the page's resources.
    pub links: Vec<String>,
    pub error: Option<String>,
}

/// The consecutive phases of a fetch, in milliseconds. A phase that did not take place is 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Timings {
    pub start: f64,
    pub dns: f64,
    pub connect: f64,
    pub tls: f64,
    pub first_byte: f64,
    pub download: f64,
}

impl Timings {
    /// Returns the time at which the last phase ended.
    pub fn end(&self) -> f64 {
        self.start + self.dns + self.connect + self.tls + self.first_byte + self.download
    }
}
