//! Reads the `[[partition]]` sections.

use windrose_model::Partition;

use crate::fleet;
use crate::table::Table;
use crate::value::Value;

pub(crate) fn read_all(root: &mut Table) -> Vec<Partition> {
    root.sections("partition", |mut table| {
        let name = table.require("name", "\"west\"").and_then(fleet::read_name);
        let networks = table.require_list("networks", "[\"0.0.0.0/1\"]", Value::network);
        Some(Partition { name: name?, networks })
    })
}
