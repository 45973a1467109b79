//! `[demand]`

use std::time::Duration;

use crate::limits;
use crate::table::Table;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Demand {
    /// The utilisation above which an endpoint is in alarm.
    pub alarm: f64,
    /// What utilisation is averaged over.
    pub window: Duration,
    /// How long a client stays on an endpoint, on average.
    pub session: Duration,
    /// For all services together.
    pub groups: usize,
}

impl Default for Demand {
    fn default() -> Self {
        Self {
            alarm: 0.75,
            window: Duration::from_secs(16),
            session: Duration::from_secs(300),
            groups: 200_000,
        }
    }
}

pub(crate) fn read(root: &mut Table) -> Demand {
    let usual = Demand::default();
    let Some(mut table) = root.get("demand").and_then(|it| it.table("it as a [demand] section"))
    else {
        return usual;
    };
    let mut duration =
        |key, most| table.get(key)?.duration(Duration::from_secs(1)..=Duration::from_secs(most));
    Demand {
        window: duration("window", 600).unwrap_or(usual.window),
        session: duration("session", 86_400).unwrap_or(usual.session),
        alarm: table
            .get("alarm")
            .and_then(|it| it.number(0.01..=10.0, "a share, such as 0.75"))
            .unwrap_or(usual.alarm),
        groups: table
            .get("groups")
            .and_then(|it| it.whole(1..=limits::GROUPS / 10))
            .map_or(usual.groups, |it| it as usize),
    }
}
