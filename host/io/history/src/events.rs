//! The table of events, and how they are read.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::Range;

use anyhow::Result;
use rusqlite::{Connection, params};
use schemars::JsonSchema;
use serde::de::IntoDeserializer;
use serde::de::value::{Error, StrDeserializer};
use serde::{Deserialize, Serialize};

use crate::{Event, Kind, Reader};

pub(crate) const COLUMNS: &str = "unix_ms, kind, service, endpoint, site, message, by";
const KEPT: u32 = 1_000_000;
/// One reading looks at no more than these.
const SCANNED: u32 = 100_000;
/// Services and nodes that see the same thing see it within this time.
const TOGETHER_MS: u64 = 30_000;
const SERVICES_NAMED: usize = 5;

/// One event, or the same one in several services or on several nodes.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Happening {
    /// Milliseconds since 1970.
    pub unix_ms: u64,
    pub kind: Kind,
    /// The first few of `service_count`.
    pub services: Vec<String>,
    pub service_count: usize,
    /// This and the text that follows are empty where they do not apply.
    pub endpoint: String,
    pub site: String,
    pub message: String,
    pub by: String,
    /// The nodes of a fleet that have seen it.
    pub nodes: BTreeSet<String>,
}

pub(crate) fn add(
    connection: &Connection,
    event: &Event,
    node: &str,
    is_to_ship: bool,
) -> Result<()> {
    let Event { unix_ms, kind, service, endpoint, site, message, by } = event;
    let (unix_ms, kind) = (unix_ms.min(&(i64::MAX as u64)), format!("{kind:?}").to_lowercase());
    let sql = format!(
        "INSERT INTO events ({COLUMNS}, node, unshipped) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)"
    );
    let values = params![unix_ms, kind, service, endpoint, site, message, by, node, is_to_ship];
    Ok(connection.prepare_cached(&sql)?.execute(values).map(drop)?)
}

/// From a row that begins with [`COLUMNS`].
pub(crate) fn read(row: &rusqlite::Row) -> rusqlite::Result<Event> {
    let kind: StrDeserializer<Error> = row.get_ref(1)?.as_str()?.into_deserializer();
    Ok(Event {
        unix_ms: row.get(0)?,
        kind: Kind::deserialize(kind).unwrap_or_default(),
        service: row.get(2)?,
        endpoint: row.get(3)?,
        site: row.get(4)?,
        message: row.get(5)?,
        by: row.get(6)?,
    })
}

pub(crate) fn prune(connection: &Connection, before: u64) -> Result<()> {
    connection.execute("DELETE FROM events WHERE unix_ms < ?", [before * 1000])?;
    connection
        .execute("DELETE FROM events WHERE id <= (SELECT max(id) FROM events) - ?", [KEPT])?;
    Ok(())
}

impl Reader {
    /// The latest first. With `services`, only theirs, and the drains of sites.
    pub fn events(
        &self,
        services: Option<&[String]>,
        unix_ms: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Happening>> {
        let filter = services.map_or(String::new(), |it| {
            format!(
                "AND service IN (''{}) AND (service != '' OR site != '')",
                ", ?".repeat(it.len())
            )
        });
        let (from, to) = (unix_ms.start.min(i64::MAX as u64), unix_ms.end.min(i64::MAX as u64));
        let mut statement = self.connection.prepare(&format!(
            "SELECT {COLUMNS}, node FROM events WHERE unix_ms >= {from} AND unix_ms < {to} {filter}
             ORDER BY unix_ms DESC, id DESC LIMIT {SCANNED}"
        ))?;
        let mut rows = statement.query(rusqlite::params_from_iter(services.unwrap_or_default()))?;
        let mut found = Vec::<(Happening, HashMap<String, HashSet<String>>)>::new();
        let mut latest = HashMap::<_, usize>::new();
        while let Some(row) = rows.next()? {
            let (Event { unix_ms, kind, service, endpoint, site, message, by }, node) =
                (read(row)?, row.get::<_, String>(7)?);
            let key = (kind, endpoint, site, message, by);
            // The same service on the same node again is another event.
            let same = latest.get(&key).copied().filter(|&at| {
                let (first, seen) = &found[at];
                first.unix_ms - unix_ms < TOGETHER_MS
                    && !seen.get(&service).is_some_and(|it| it.contains(&node))
            });
            if same.is_none() && found.len() == limit {
                break;
            }
            let at = same.unwrap_or_else(|| {
                latest.insert(key.clone(), found.len());
                let ((kind, endpoint, site, message, by), (services, service_count, nodes)) =
                    (key, Default::default());
                let happening = Happening {
                    unix_ms,
                    kind,
                    services,
                    service_count,
                    endpoint,
                    site,
                    message,
                    by,
                    nodes,
                };
                found.push((happening, HashMap::new()));
                found.len() - 1
            });
            let (happening, seen) = &mut found[at];
            if !service.is_empty() && !seen.contains_key(&service) {
                happening.service_count += 1;
                happening
                    .services
                    .extend((happening.service_count <= SERVICES_NAMED).then(|| service.clone()));
            }
            happening.nodes.extend((!node.is_empty()).then(|| node.clone()));
            seen.entry(service).or_default().insert(node);
        }
        Ok(found.into_iter().map(|it| it.0).collect())
    }
}
