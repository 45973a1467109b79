//! Maps the fields of a model back to the lines that they were read from.

use std::collections::HashMap;

use windrose_dns::Name;
use windrose_model::{FieldPath, Segment};

/// The lines of a model's fields in its configuration file.
///
/// It holds zones, subzones, services and their rules, sites, checks, `admin_tls`, `reflect`, the geo
/// databases and most sections. Any other field has the line of its nearest parent among those. A
/// repeated id has the line of its first use, which is the one that the model keeps.
#[derive(Clone, Debug, Default)]
pub struct SourceMap {
    // Zones and services are numerous, so they are keyed by their names alone.
    zones: HashMap<Name, u32>,
    services: HashMap<Name, ServiceLines>,
    others: HashMap<Vec<Segment>, u32>,
}

/// The lines of one service.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ServiceLines {
    pub(crate) service: u32,
    /// The lines of `select` and `ttl`. One that is left out has the service's line.
    pub(crate) rules: [u32; 2],
}

impl SourceMap {
    /// Returns the line of the field or of its nearest known parent, or else 0 for the whole file.
    pub fn line(&self, path: &FieldPath) -> u32 {
        let line = match path.segments() {
            [Segment::Field("zone"), Segment::Name(name), ..] => self.zones.get(name).copied(),
            [Segment::Field("service"), Segment::Name(name), rest @ ..] => {
                self.services.get(name).map(|lines| match rest {
                    [Segment::Field("select"), ..] => lines.rules[0],
                    [Segment::Field("ttl"), ..] => lines.rules[1],
                    _ => lines.service,
                })
            }
            segments => {
                let mut parents = (1..=segments.len()).rev().map(|depth| &segments[..depth]);
                parents.find_map(|parent| self.others.get(parent).copied())
            }
        };
        line.unwrap_or(0)
    }

    pub(crate) fn insert_zone(&mut self, name: &Name, line: u32) {
        self.zones.entry(name.clone()).or_insert(line);
    }

    pub(crate) fn insert_service(&mut self, name: &Name, lines: ServiceLines) {
        self.services.entry(name.clone()).or_insert(lines);
    }

    /// Records the line of anything but a zone or a service.
    pub(crate) fn insert(&mut self, path: &FieldPath, line: u32) {
        self.others.entry(path.segments().into()).or_insert(line);
    }
}
