//! `[demand]`

use std::time::Duration;

use windrose_model::{Demand, limits};

use crate::table::Table;

pub fn read(root: &mut Table) -> Demand {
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
