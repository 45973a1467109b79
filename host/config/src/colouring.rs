//! `[colouring]`, and the rules for spare addresses.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use crate::table::Table;
use crate::{Address, Service, limits};

const MINUTE: Duration = Duration::from_secs(60);
const DAY: Duration = Duration::from_secs(86_400);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Colouring {
    pub is_hierarchical: bool,
    /// The longest TTL of a spare address.
    pub ttl: Duration,
    /// A resolver that stays away for this long loses its lease.
    pub abandon: Duration,
    /// How long a lease or a round lasts.
    pub colour: Duration,
    /// How long an address rests after its last answer has expired.
    pub quarantine: Duration,
    /// Requests a second that count as load.
    pub min_load: f64,
    pub max_age: Duration,
    pub prefixes: usize,
}

impl Default for Colouring {
    fn default() -> Self {
        let (ttl, abandon, colour, quarantine) = (MINUTE, 5 * MINUTE, 10 * MINUTE, 5 * MINUTE);
        Self {
            is_hierarchical: false,
            ttl,
            abandon,
            colour,
            quarantine,
            min_load: 0.1,
            max_age: 7 * DAY,
            prefixes: 1_000_000,
        }
    }
}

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
    let all = services.iter().filter(|_| !coloured.is_empty()).flat_map(|it| &it.endpoints);
    let mut taken: HashSet<_> = all.map(|it| it.address.clone()).collect();
    for service in coloured {
        let report = |message, fix| root.document.error(service.line, message, fix);
        if !service.checks.iter().any(|it| it.method.protocol.is_timed()) {
            report(
                format!("nothing would check the spare addresses of {}", service.name),
                "give it a `check` that connects to them, such as http or tcp",
            );
        }
        for endpoint in &service.endpoints {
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
