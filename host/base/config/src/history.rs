//! `[history]`

use std::time::Duration;

use windrose_model::History;

use crate::table::Table;
use crate::value::Value;

const HOUR: Duration = Duration::from_secs(3600);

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
