//! Figures and events over time, in one SQLite file.
//!
//! Each figure is added to its minute, its hour and its day in one transaction, so the three always
//! agree, and there is no roll-up for a crash to interrupt.

#![forbid(unsafe_code)]

mod batch;
mod cells;
mod events;
mod reader;
mod schema;
mod shipping;
mod store;
mod usage;

pub use batch::{Batch, Event, Kind, Part, Row};
pub use events::Happening;
pub use reader::Reader;
pub use schema::Unfit;
pub use shipping::{Place, Shipment};
pub use store::Store;
pub use usage::{Breakdown, Period, Span, Usage, UsageRow, parse_time};

pub const FILE: &str = "history.sqlite";

/// The subject whose parts are the outcomes of all queries. No service can have such a name.
pub const QUERIES: &str = "(queries)";
/// The subject whose parts are sites, with their round trips in milliseconds.
pub const LATENCY: &str = "(latency)";

/// The lengths of the periods, in seconds.
const STEPS: [u64; 3] = [60, 3600, 86_400];
