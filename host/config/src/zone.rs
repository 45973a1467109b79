//! `[[zone]]`

use std::collections::HashMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use windrose_dns::{Name, name};

use crate::table::Table;
use crate::value::Value;
use crate::{Secondary, limits, secondary};

/// With its number in DNSKEY records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Algorithm {
    EcdsaP256 = 13,
    Ed25519 = 15,
}

impl Algorithm {
    pub const ALL: [Self; 2] = [Self::EcdsaP256, Self::Ed25519];

    pub fn name(self) -> &'static str {
        match self {
            Self::EcdsaP256 => "ecdsa-p256",
            Self::Ed25519 => "ed25519",
        }
    }
}

#[derive(Debug)]
pub struct Zone {
    pub name: Name,
    /// A secondary needs none, and serves it only until its first transfer.
    pub file: Option<PathBuf>,
    pub secondary: Option<Secondary>,
    pub is_signed: bool,
    /// Of the keys that are made for it.
    pub algorithm: Algorithm,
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
        let secondary = secondary::read(&mut table);
        let file = match secondary {
            Some(_) => table.get("file"),
            None => table.require("file", "\"example.com.zone\""),
        };
        let file = file.and_then(Value::path);
        let is_signed = table.get("dnssec").and_then(Value::flag).unwrap_or(false);
        let algorithm = table
            .get("algorithm")
            .and_then(|it| it.choice(&Algorithm::ALL.map(|it| (it.name(), it))))
            .unwrap_or(Algorithm::EcdsaP256);
        let Some(name) = name else { continue };
        if let Some(first) = zones.lines.insert(name.clone(), table.line) {
            table.error(format!("zone {name} is also on line {first}"), "remove one of them");
        } else if file.is_some() || secondary.is_some() {
            let line = table.line;
            zones.read.push(Zone { name, file, secondary, is_signed, algorithm, line });
        }
    }
    zones
}
