//! `[colouring]`, and the rules for spare addresses.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use windrose_model::{Address, Colouring, FieldPath, Service, limits};

use crate::table::Table;

const DAY: Duration = Duration::from_secs(86_400);

pub(crate) fn read(root: &mut Table, services: &[Arc<Service>]) -> Colouring {
    let mut it = Colouring::default();
    if let Some(mut table) =
        root.get("colouring").and_then(|it| it.table("it as a [colouring] section"))
    {
        let times = [
            ("ttl", &mut it.ttl),
            ("abandon", &mut it.abandon),
            ("colour", &mut it.colour),
            ("quarantine", &mut it.quarantine),
            ("max_age", &mut it.max_age),
        ];
        for (key, time) in times {
            *time = table
                .get(key)
                .and_then(|it| it.duration(Duration::from_secs(1)..=365 * DAY))
                .unwrap_or(*time);
        }
        it.is_hierarchical = table
            .get("mode")
            .and_then(|it| it.choice(&[("single", false), ("hierarchical", true)]))
            .unwrap_or(false);
        it.min_load = table
            .get("min_load")
            .and_then(|it| it.number(1e-6..=1e9, "a number above 0"))
            .unwrap_or(it.min_load);
        it.prefixes = table
            .get("prefixes")
            .and_then(|it| it.whole(1..=limits::GROUPS))
            .map_or(it.prefixes, |it| it as usize);
        if !(it.ttl < it.abandon && it.abandon < it.colour) {
            let [ttl, abandon, colour] =
                [it.ttl, it.abandon, it.colour].map(humantime::format_duration);
            table.error(
                format!("`ttl` ({ttl}), `abandon` ({abandon}) and `colour` ({colour}) must rise"),
                "set all three",
            );
        }
    }
    let coloured: Vec<_> = services.iter().filter(|it| it.has_spares()).collect();
    let all = services.iter().filter(|_| !coloured.is_empty()).flat_map(|it| &it.pool.endpoints);
    let mut taken: HashSet<_> = all.map(|it| it.address.clone()).collect();
    for service in coloured {
        let report = |message, fix| {
            root.document.error(
                root.document.line_of(&FieldPath::service(&service.name)),
                message,
                fix,
            )
        };
        if !service.pool.checks.iter().any(|it| it.method.protocol.measures_response_time()) {
            report(
                format!("nothing would check the spare addresses of {}", service.name),
                "give it a `check` that connects to them, such as http or tcp",
            );
        }
        for endpoint in &service.pool.endpoints {
            if let Some(spare) = endpoint.spares.iter().find(|&&it| !taken.insert(Address::Ip(it)))
            {
                report(
                    format!("the spare address {spare} is also an endpoint or another spare"),
                    "list it once, as its visitors must all come from its lease",
                );
            }
            if it.is_hierarchical && endpoint.spares.len() == 1 {
                report(
                    format!(
                        "one spare address of {} cannot split a set of resolvers",
                        endpoint.address
                    ),
                    "give it two or more",
                );
            }
        }
    }
    it
}
