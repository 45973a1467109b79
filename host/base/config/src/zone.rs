//! `[[zone]]`

use std::collections::HashMap;

use windrose_dns::{Name, name};
use windrose_model::{DnssecAlgorithm, Zone, limits};

use crate::secondary;
use crate::table::Table;
use crate::value::Value;

#[derive(Default)]
pub(crate) struct Zones {
    pub(crate) read: Vec<Zone>,
    /// The line of every zone whose name could be read.
    lines: HashMap<Name, u32>,
}

impl Zones {
    pub(crate) fn has_apex(&self, name: &Name) -> bool {
        self.lines.contains_key(name)
    }

    pub(crate) fn cover(&self, service: &Name) -> bool {
        name::suffixes(service).any(|suffix| self.lines.contains_key(suffix))
    }
}

/// A forwarder needs none, and a fleet's may be still to come.
pub(crate) fn read_all(root: &mut Table, needs_none: bool) -> Zones {
    let mut zones = Zones::default();
    let entries: Vec<_> = root.get("zone").into_iter().flat_map(Value::items).collect();
    if entries.is_empty() && !needs_none {
        root.error("there is no zone", "add [[zone]] with a name and a file");
    }
    if let Some(surplus) = entries.get(limits::ZONES) {
        surplus.error(
            format!("there are more than {} zones", limits::ZONES),
            "split them among servers",
        );
        return zones;
    }
    for mut table in entries.iter().filter_map(|entry| entry.table("it as a [[zone]] section")) {
        let name = table.require("name", "\"example.com\"").and_then(Value::name);
        let secondary = secondary::read(&mut table);
        let file = match secondary {
            Some(_) => table.get("file"),
            None => table.require("file", "\"example.com.zone\""),
        };
        let file = file.and_then(Value::path);
        let is_signed = table.get("dnssec").and_then(Value::flag).unwrap_or(false);
        let algorithm = table
            .get("algorithm")
            .and_then(|it| it.choice(&DnssecAlgorithm::ALL.map(|it| (it.name(), it))))
            .unwrap_or(DnssecAlgorithm::EcdsaP256);
        let Some(name) = name else { continue };
        if let Some(first) = zones.lines.insert(name.clone(), table.line) {
            table.error(format!("zone {name} is also on line {first}"), "remove one of them");
        } else if file.is_some() || secondary.is_some() {
            table.document.lines.borrow_mut().insert_zone(&name, table.line);
            zones.read.push(Zone { name, file, secondary, is_signed, algorithm });
        }
    }
    zones
}
