//! `[[zone]]`

use std::collections::HashMap;
use std::path::PathBuf;

use windrose_dns::{Name, name};

use crate::limits;
use crate::table::Table;
use crate::value::Value;

#[derive(Debug)]
pub struct Zone {
    pub name: Name,
    pub file: PathBuf,
    pub line: u32,
}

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
        let file = table.require("file", "\"example.com.zone\"").and_then(Value::path);
        if let Some(dnssec) = table.get("dnssec").filter(|it| it.flag() == Some(true)) {
            dnssec.error("this release does not sign zones", "write dnssec = false");
        }
        let Some(name) = name else { continue };
        if let Some(first) = zones.lines.insert(name.clone(), table.line) {
            table.error(format!("zone {name} is also on line {first}"), "remove one of them");
        } else if let Some(file) = file {
            zones.read.push(Zone { name, file, line: table.line });
        }
    }
    zones
}
