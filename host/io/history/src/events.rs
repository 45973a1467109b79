//! Writes and reads the `events` table.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::Range;

use anyhow::Result;
use rusqlite::{Connection, params};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Event, EventKind, Reader};

pub(crate) const COLUMNS: &str = "unix_ms, kind, service, endpoint, site, message, by";
/// The most events that are stored.
const MAX_STORED: u32 = 1_000_000;
/// The most events that one query scans.
const MAX_SCANNED: u32 = 100_000;
/// Different services and nodes report the same event within this time of each other.
const GROUPING_WINDOW_MS: u64 = 30_000;
/// The most services that a group lists by name.
const MAX_LISTED_SERVICES: usize = 5;
/// SQLite's integers are signed.
const MAX_UNIX_MS: u64 = i64::MAX as u64;

/// One event, or the same event as reported for several services or by several nodes.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Happening")]
pub struct EventGroup {
    /// Milliseconds since 1970.
    pub unix_ms: u64,
    pub kind: EventKind,
    /// The first few of the `service_count` affected services.
    pub services: Vec<String>,
    pub service_count: usize,
    /// The endpoint. This and the other text fields are empty where they do not apply.
    pub endpoint: String,
    pub site: String,
    pub message: String,
    pub by: String,
    /// The nodes of a fleet that reported the event.
    pub nodes: BTreeSet<String>,
}

/// Collects the reports of one event, newest first.
struct GroupBuilder {
    group: EventGroup,
    nodes_by_service: HashMap<String, HashSet<String>>,
}

impl GroupBuilder {
    fn new(event: &Event) -> Self {
        let group = EventGroup {
            unix_ms: event.unix_ms,
            kind: event.kind,
            services: Vec::new(),
            service_count: 0,
            endpoint: event.endpoint.clone(),
            site: event.site.clone(),
            message: event.message.clone(),
            by: event.by.clone(),
            nodes: BTreeSet::new(),
        };
        Self { group, nodes_by_service: HashMap::new() }
    }

    /// Returns whether an earlier report with the same text belongs to this group. A second report
    /// for the same service from the same node is a separate event.
    fn accepts(&self, event: &Event, node: &str) -> bool {
        let is_repeat =
            self.nodes_by_service.get(&event.service).is_some_and(|nodes| nodes.contains(node));
        self.group.unix_ms - event.unix_ms < GROUPING_WINDOW_MS && !is_repeat
    }

    fn add(&mut self, service: String, node: String) {
        if !service.is_empty() && !self.nodes_by_service.contains_key(&service) {
            self.group.service_count += 1;
            if self.group.service_count <= MAX_LISTED_SERVICES {
                self.group.services.push(service.clone());
            }
        }
        if !node.is_empty() {
            self.group.nodes.insert(node.clone());
        }
        self.nodes_by_service.entry(service).or_default().insert(node);
    }
}

pub(crate) fn insert(
    connection: &Connection,
    event: &Event,
    node: &str,
    should_ship: bool,
) -> Result<()> {
    let Event { service, endpoint, site, message, by, .. } = event;
    let unix_ms = event.unix_ms.min(MAX_UNIX_MS);
    let kind: &str = event.kind.into();

    let sql = format!(
        "INSERT INTO events ({COLUMNS}, node, unshipped) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)"
    );
    let values = params![unix_ms, kind, service, endpoint, site, message, by, node, should_ship];
    connection.prepare_cached(&sql)?.execute(values)?;
    Ok(())
}

/// Reads an event from a row that starts with [`COLUMNS`].
pub(crate) fn from_row(row: &rusqlite::Row) -> rusqlite::Result<Event> {
    Ok(Event {
        unix_ms: row.get(0)?,
        kind: row.get_ref(1)?.as_str()?.parse().unwrap_or_default(),
        service: row.get(2)?,
        endpoint: row.get(3)?,
        site: row.get(4)?,
        message: row.get(5)?,
        by: row.get(6)?,
    })
}

/// Deletes the events from before the Unix time `before`, and the oldest of any beyond the limit.
pub(crate) fn prune(connection: &Connection, before: u64) -> Result<()> {
    connection.execute("DELETE FROM events WHERE unix_ms < ?", [before * 1000])?;
    connection
        .execute("DELETE FROM events WHERE id <= (SELECT max(id) FROM events) - ?", [MAX_STORED])?;
    Ok(())
}

impl Reader {
    /// Returns up to `limit` groups of events, newest first. With `services`, it returns only the
    /// events of those services, and the drains of sites.
    pub fn events(
        &self,
        services: Option<&[String]>,
        unix_ms: Range<u64>,
        limit: usize,
    ) -> Result<Vec<EventGroup>> {
        let filter = services.map_or(String::new(), |services| {
            let placeholders = ", ?".repeat(services.len());
            format!("AND service IN (''{placeholders}) AND (service != '' OR site != '')")
        });
        let from = unix_ms.start.min(MAX_UNIX_MS);
        let to = unix_ms.end.min(MAX_UNIX_MS);
        let mut statement = self.connection.prepare(&format!(
            "SELECT {COLUMNS}, node FROM events WHERE unix_ms >= {from} AND unix_ms < {to} {filter}
             ORDER BY unix_ms DESC, id DESC LIMIT {MAX_SCANNED}"
        ))?;
        let mut rows = statement.query(rusqlite::params_from_iter(services.unwrap_or_default()))?;

        let mut groups = Vec::<GroupBuilder>::new();
        let mut last_group_by_key = HashMap::<_, usize>::new();
        while let Some(row) = rows.next()? {
            let event = from_row(row)?;
            let node: String = row.get(7)?;
            let key = (
                event.kind,
                [&event.endpoint, &event.site, &event.message, &event.by].map(String::clone),
            );

            let index = match last_group_by_key.get(&key) {
                Some(&index) if groups[index].accepts(&event, &node) => index,
                _ if groups.len() == limit => break,
                _ => {
                    last_group_by_key.insert(key, groups.len());
                    groups.push(GroupBuilder::new(&event));
                    groups.len() - 1
                }
            };
            groups[index].add(event.service, node);
        }
        Ok(groups.into_iter().map(|builder| builder.group).collect())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::{Batch, Store};

    #[test]
    fn reports_of_one_event_are_grouped_but_repeats_are_not() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("history");
        let mut store = Store::open(&path).unwrap();
        let reports = [
            (0, "mail", "a"),
            (50_000, "www", "a"),
            (51_000, "www", "a"),
            (52_000, "www", "b"),
            (53_000, "api", "a"),
        ];
        for (unix_ms, service, node) in reports {
            let event = Event {
                unix_ms,
                kind: EventKind::Undrain,
                service: service.into(),
                ..Event::default()
            };
            store.record(&Batch { rows: Vec::new(), events: vec![event] }, Some(node)).unwrap();
        }

        let reader = Reader::open(&path, [Duration::ZERO; 3], 0).unwrap();
        let groups = reader.events(None, 0..u64::MAX, 10).unwrap();

        let summary = |group: &EventGroup| (group.unix_ms, group.service_count, group.nodes.len());
        assert_eq!(
            Vec::from_iter(groups.iter().map(summary)),
            [(53_000, 2, 2), (50_000, 1, 1), (0, 1, 1)]
        );
        assert_eq!(groups[0].kind, EventKind::Undrain);
        assert_eq!(reader.events(None, 0..u64::MAX, 1).unwrap().len(), 1);
    }
}
