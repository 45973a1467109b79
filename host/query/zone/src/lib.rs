//! Zone files, and the tables that queries are answered from.
//!
//! [`Draft::read`] takes a file apart, services are laid over it, and [`Draft::finish`] checks
//! the whole and packs it into a [`Zone`].

#![forbid(unsafe_code)]

mod advice;
mod catalog;
mod draft;
mod generate;
mod head;
pub mod lexer;
pub mod limits;
mod packing;
mod period;
mod rdata;
mod reader;
mod slip;
mod timers;
mod tree;
mod zone;

pub use catalog::Catalog;
pub use draft::{Draft, Overlay};
pub use period::seconds;
pub use slip::Slip;
pub use timers::Timers;
pub use zone::{Found, Node, RecordSet, Zone, target};
