//! Fetches web pages with timings, and finds the resources that they reference.
//!
//! A name server decides what may be fetched. It sends a site one `PageFetchRequest` for each step:
//! the page, each redirect, and then the page's resources. The site follows no link by itself.

#![forbid(unsafe_code)]

mod batch;
mod fetch;
mod links;
mod request;
mod resolve;

pub use batch::FETCH_TIMEOUT;
pub use links::{Link, extract_links};
pub use request::{AllowedHost, FetchResult, MAX_RESOURCES, PageFetchRequest, Timings};
