//! Reads what a web page names, and times fetching it.
//!
//! A name server decides what may be fetched, and hands a site one [`Errand`] for each round: the page,
//! each redirect, and then its parts. The site follows nothing by itself.

#![forbid(unsafe_code)]

mod errand;
mod fetch;
mod links;
mod resolve;

pub use errand::{Errand, Fetched, Host, LINKS, PATIENCE, Timings};
pub use links::{Link, links};
