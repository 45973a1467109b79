//! Reads the `[latency]` section, with its `reflect` table.

use std::time::Duration;

use windrose_model::{FieldPath, Latency, LatencyMethod, Reflect, constraints};

use crate::table::Table;
use crate::value::Value;

const REFLECT_FORMS: [(&str, bool); 2] = [("cname", false), ("referral", true)];
const DEFAULT_REFLECT_WINDOW: Duration = Duration::from_secs(7200);

pub(crate) fn read(root: &mut Table) -> Latency {
    let default = Latency::default();
    let Some(mut table) = root.section("latency") else { return default };

    let active = table.boolean("active").unwrap_or(default.active);
    let methods = match table.get("methods") {
        Some(list) => list.read_items(|item| item.choice(&LatencyMethod::ALL)),
        None => default.methods,
    };
    let refresh =
        table.duration("refresh", constraints::LATENCY_REFRESH).unwrap_or(default.refresh);
    let max_age = table.duration("max_age", constraints::latency_max_age(refresh));
    Latency {
        active,
        methods,
        refresh,
        max_age: max_age.unwrap_or(default.max_age.max(2 * refresh)),
        rate: table.number("rate", constraints::LATENCY_RATE).unwrap_or(default.rate),
        groups: table.integer("groups", constraints::GROUPS).unwrap_or(default.groups),
        reflect: table.get("reflect").and_then(read_reflect),
    }
}

fn read_reflect(value: Value) -> Option<Reflect> {
    let mut table = value.table("{ zone = \"probe.example.com\", share = 0.001 }")?;
    table.document.record_line(&FieldPath::reflect(), table.line);
    Some(Reflect {
        share: table.number("share", constraints::SHARE).unwrap_or(0.001),
        uses_referral: table.choice("form", &REFLECT_FORMS).unwrap_or(false),
        window: table
            .duration("window", constraints::REFLECT_WINDOW)
            .unwrap_or(DEFAULT_REFLECT_WINDOW),
        zone: table.require("zone", "\"probe.example.com\"")?.name()?,
    })
}
