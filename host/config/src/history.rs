//! `[history]`

use std::time::Duration;

use crate::table::Table;
use crate::value::Value;

const HOUR: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct History {
    pub enabled: bool,
    /// How long the figures by minute, by hour and by day are kept.
    pub retention: [Duration; 3],
    /// Whether a node of a fleet keeps the others' history with its own.
    pub collect: bool,
}

impl Default for History {
    fn default() -> Self {
        Self {
            enabled: true,
            retention: [25, 35 * 24, 400 * 24].map(|it| HOUR * it),
            collect: true,
        }
    }
}

pub(crate) fn read(root: &mut Table) -> History {
    let mut history = History::default();
    let Some(mut table) = root.get("history").and_then(|it| it.table("it as a [history] section"))
    else {
        return history;
    };
    history.enabled = table.get("enabled").and_then(Value::flag).unwrap_or(true);
    history.collect = table.get("collect").and_then(Value::flag).unwrap_or(true);
    let limits = [("minutes", 1, 31), ("hours", 24, 400), ("days", 24, 3660)];
    for (kept, (key, hours, days)) in history.retention.iter_mut().zip(limits) {
        let given = table.get(key).and_then(|it| it.duration(HOUR * hours..=HOUR * 24 * days));
        *kept = given.unwrap_or(*kept);
    }
    history
}
