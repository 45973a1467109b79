//! Reads the `[demand]` section.

use windrose_model::{Demand, constraints};

use crate::table::Table;

/// Reads the `[demand]` section, or returns the defaults if there is none.
pub fn read(root: &mut Table) -> Demand {
    let default = Demand::default();
    let Some(mut table) = root.section("demand") else { return default };

    Demand {
        window: table.duration("window", constraints::DEMAND_WINDOW).unwrap_or(default.window),
        session: table.duration("session", constraints::DEMAND_SESSION).unwrap_or(default.session),
        alarm: table.number("alarm", constraints::DEMAND_ALARM).unwrap_or(default.alarm),
        groups: table.integer("groups", constraints::DEMAND_GROUPS).unwrap_or(default.groups),
    }
}
