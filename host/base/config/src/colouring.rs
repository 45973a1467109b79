//! Reads the `[colouring]` section.

use windrose_model::{Colouring, constraints};

use crate::table::Table;

const MODES: [(&str, bool); 2] = [("single", false), ("hierarchical", true)];

pub(crate) fn read(root: &mut Table) -> Colouring {
    let default = Colouring::default();
    let Some(mut table) = root.section("colouring") else { return default };

    let mut time = |key| table.duration(key, constraints::COLOURING_TIME);
    Colouring {
        ttl: time("ttl").unwrap_or(default.ttl),
        abandon: time("abandon").unwrap_or(default.abandon),
        colour: time("colour").unwrap_or(default.colour),
        quarantine: time("quarantine").unwrap_or(default.quarantine),
        max_age: time("max_age").unwrap_or(default.max_age),
        is_hierarchical: table.choice("mode", &MODES).unwrap_or(default.is_hierarchical),
        min_load: table
            .number("min_load", constraints::COLOURING_MIN_LOAD)
            .unwrap_or(default.min_load),
        prefixes: table.integer("prefixes", constraints::GROUPS).unwrap_or(default.prefixes),
    }
}
