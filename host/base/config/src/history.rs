//! Reads the `[history]` section.

use windrose_model::{History, constraints};

use crate::table::Table;

pub(crate) fn read(root: &mut Table) -> History {
    let mut history = History::default();
    let Some(mut table) = root.section("history") else { return history };

    history.enabled = table.boolean("enabled").unwrap_or(history.enabled);
    history.collect = table.boolean("collect").unwrap_or(history.collect);
    for (time, (key, range)) in history.retention.iter_mut().zip(constraints::HISTORY_RETENTION) {
        *time = table.duration(key, range).unwrap_or(*time);
    }
    history
}
