//! Zone files, and the tables that queries are answered from.
//!
//! [`Draft::read`] parses a zone file. [`Draft::finish`] overlays the services, validates the zone
//! as a whole, and builds a [`Zone`].

#![forbid(unsafe_code)]

mod builder;
mod catalog;
mod draft;
mod error;
mod generate;
mod header;
pub mod lexer;
pub mod limits;
mod lint;
mod names;
mod numbers;
mod parser;
mod rdata;
mod route53;
mod soa;
mod wildcards;
mod windows;
mod zone;

pub use catalog::Catalog;
pub use draft::{Draft, ServiceOverlay};
pub use error::ParseError;
pub use numbers::parse_seconds;
pub use soa::SoaTimers;
pub use zone::{LookupResult, Node, RRset, Zone, additional_target};
