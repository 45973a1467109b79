//! Reads the `[[subzone]]` sections, and a service's `via`.

use windrose_dns::{Name, name};
use windrose_model::{FieldPath, Subzone};

use crate::table::Table;
use crate::value::Value;

const DEFAULT_TTL: u32 = 3600;

pub(crate) fn read_all(root: &mut Table) -> Vec<Subzone> {
    root.sections("subzone", |mut table| {
        let name = table.require("name", "\"near.example.com\"").and_then(Value::name);
        let servers =
            table.require("servers", "\"ns.example.com\", a service").and_then(Value::name);
        let ttl = table.get("ttl").and_then(Value::ttl).unwrap_or(DEFAULT_TTL);

        let subzone = Subzone { name: name?, servers: servers?, ttl };
        table.document.record_line(&FieldPath::subzone(&subzone.name), table.line);
        Some(subzone)
    })
}

/// Returns the service's alias in the subzone that `via` names.
pub(crate) fn read_via(via: Value, service: &Name, subzones: &[Subzone]) -> Option<Name> {
    let apex = via.name()?;
    let Some(subzone) = subzones.iter().find(|subzone| subzone.name == apex) else {
        via.error(format!("there is no subzone {apex}"), "add a [[subzone]] with that name");
        return None;
    };

    let alias = subzone.alias_for(service);
    if alias.is_none() {
        let parent = name::to_text(name::parent(&apex).unwrap_or(name::ROOT));
        let message = format!("{service} cannot have an alias in {apex}");
        via.error(message, format!("use it for short names below {parent}"));
    }
    alias
}
