//! Reads the `[rate_limit]` section.

use windrose_model::{RateLimit, constraints};

use crate::table::Table;
use crate::value::Value;

/// Returns none if RRL is disabled.
pub(crate) fn read(root: &mut Table) -> Option<RateLimit> {
    let mut limit = RateLimit::default();
    let Some(mut table) = root.section("rate_limit") else { return Some(limit) };

    limit.rate = table.integer("rate", constraints::RRL_RATE).unwrap_or(limit.rate);
    limit.slip = table.integer("slip", constraints::RRL_SLIP).unwrap_or(limit.slip);
    for (prefix, (key, range)) in limit.prefixes.iter_mut().zip(constraints::RRL_PREFIXES) {
        *prefix = table.integer(key, range).unwrap_or(*prefix);
    }
    if let Some(list) = table.get("exempt") {
        limit.exempt = list.read_items(Value::network);
    }

    table.boolean("enabled").unwrap_or(true).then_some(limit)
}
