//! Stores measurements and events over time, in one SQLite file.
//!
//! Each measurement is added to its minute, its hour and its day in one transaction. The three
//! therefore always agree, and there is no roll-up that a crash could interrupt.

#![forbid(unsafe_code)]

mod batch;
mod clock;
mod events;
mod parts;
mod reader;
mod schema;
mod shipping;
mod store;
mod usage;

pub use batch::{Batch, Event, EventKind, Part, Row};
pub use events::EventGroup;
pub use reader::Reader;
pub use schema::OpenError;
pub use shipping::{Shipment, ShippingPosition};
pub use store::Store;
pub use usage::{Breakdown, Period, TimeRange, Usage, UsageRow, parse_time};

/// The name of the database in the state directory.
pub const DATABASE_FILE: &str = "history.sqlite";

/// The subject whose parts are the outcomes of all queries. No service can have this name.
pub const QUERIES: &str = "(queries)";
/// The subject whose parts are sites, with their RTTs in milliseconds.
pub const LATENCY: &str = "(latency)";

const MINUTE: u64 = 60;
const HOUR: u64 = 3600;
const DAY: u64 = 86_400;
/// The resolutions at which measurements are stored, in seconds. A `retention` array has this order.
const STEPS: [u64; 3] = [MINUTE, HOUR, DAY];

/// Returns the start of the period of length `step` that contains `time`.
fn period_start(time: u64, step: u64) -> u64 {
    time / step * step
}
