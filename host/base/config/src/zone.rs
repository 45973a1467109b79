//! Reads the `[[zone]]` sections.

use windrose_model::{DnssecAlgorithm, Violation, Zone, limits};

use crate::secondary;
use crate::table::Table;
use crate::value::Value;

pub(crate) fn read_all(root: &mut Table) -> Vec<Zone> {
    let Some(list) = root.get("zone") else { return Vec::new() };
    if let Some(surplus) = list.items().nth(limits::ZONES) {
        let violation = Violation::too_many_zones();
        surplus.error(violation.message, violation.fix);
        list.mark_invalid();
        return Vec::new();
    }

    list.read_items(|item| read(item.table("it as a [[zone]] section")?))
}

fn read(mut table: Table) -> Option<Zone> {
    let name = table.require("name", "\"example.com\"").and_then(Value::name);
    let secondary = secondary::read(&mut table);
    let file = table.get("file").and_then(Value::path);
    let is_signed = table.boolean("dnssec").unwrap_or(false);
    let algorithm =
        table.get("algorithm").and_then(Value::variant).unwrap_or(DnssecAlgorithm::EcdsaP256);
    let publishes_cds = table.boolean("cds").unwrap_or(true);

    let name = name?;
    table.document.lines.borrow_mut().insert_zone(&name, table.line);
    Some(Zone { name, file, secondary, is_signed, algorithm, publishes_cds })
}
