//! The rules for zones.

use std::collections::HashMap;

use windrose_dns::{Name, name};

use super::scope::{Scope, Step};
use crate::model::Model;
use crate::secondary::Secondary;
use crate::violation::Violation;
use crate::zone::Zone;
use crate::{constraints, limits};

/// The position of the first zone with each apex.
pub(super) struct Apexes<'a>(HashMap<&'a [u8], usize>);

impl<'a> Apexes<'a> {
    pub(super) fn new(zones: &'a [Zone]) -> Self {
        let positions = zones.iter().enumerate().rev();
        Self(positions.map(|(position, zone)| (&*zone.name, position)).collect())
    }

    /// Returns whether the name is in one of the zones.
    pub(super) fn cover(&self, name: &Name) -> bool {
        name::suffixes(name).any(|suffix| self.0.contains_key(suffix))
    }
}

/// Checks the zones, and returns those that are usable.
pub(super) fn check_all<'a>(root: &Scope, model: &'a Model, apexes: &Apexes) -> Vec<&'a Zone> {
    let list = root.field("zone");

    // A forwarder needs no zone, and a node in a fleet may be waiting for the first push.
    let needs_zone = model.settings.forward.is_none() && model.settings.fleet.is_none();
    if model.zones.is_empty() && needs_zone {
        root.report(Violation::no_zone());
    }
    if model.zones.len() > limits::ZONES {
        root.report(Violation::too_many_zones());
    }

    let mut usable = Vec::new();
    for (position, zone) in model.zones.iter().enumerate() {
        let scope = list.join(Step::Name(&zone.name));
        if apexes.0[&*zone.name] != position {
            let message = format!("zone {} is given twice", zone.name);
            list.index(position).duplicate(&scope, message, "remove one of them");
            continue;
        }

        scope.value("name", &zone.name, constraints::DOMAIN_NAME);
        if let Some(secondary) = &zone.secondary {
            check_secondary(&scope, secondary);
        } else if zone.file.is_none() {
            scope.missing("file", "\"example.com.zone\"");
            continue;
        }
        usable.push(zone);
    }
    usable
}

fn check_secondary(scope: &Scope, secondary: &Secondary) {
    scope.non_empty("primaries", &secondary.primaries, "add to it, or remove it");
    scope.values("primaries", &secondary.primaries, constraints::PRIMARY);
    if let Some(key) = &secondary.key {
        let scope = scope.field("tsig");
        scope.value("name", &key.name, constraints::DOMAIN_NAME);
        scope.secret("secret", &key.secret.0[..], constraints::TSIG_SECRET);
    }
}
