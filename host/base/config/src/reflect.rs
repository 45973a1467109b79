//! `reflect` in `[latency]`

use std::time::Duration;

use windrose_dns::name;
use windrose_model::{FieldPath, Reflect};

use crate::site::Sites;
use crate::value::Value;
use crate::zone::Zones;

/// `home` is the name server's own site.
pub(crate) fn read(
    value: Value,
    zones: &Zones,
    sites: &Sites,
    home: Option<&str>,
) -> Option<Reflect> {
    let mut table = value.table("{ zone = \"probe.example.com\", share = 0.001 }")?;
    let share = table
        .get("share")
        .and_then(|it| it.number(0.0..=1.0, "a share from 0 to 1"))
        .unwrap_or(0.001);
    let refers = table
        .get("form")
        .and_then(|it| it.choice(&[("cname", false), ("referral", true)]))
        .unwrap_or(false);
    let window = table
        .get("window")
        .and_then(|it| it.duration(Duration::from_secs(2)..=Duration::from_secs(7 * 86_400)));
    let zone = table.require("zone", "\"probe.example.com\"")?.name()?;
    if !zones.cover(&zone) || name::is_wildcard(&zone) {
        table.error(format!("{zone} is in none of the zones"), "name an unused subdomain of one");
    }
    table.document.record_line(&FieldPath::reflect(), table.line);
    let reflect = Reflect {
        zone,

        share,
        uses_referral: refers,
        window: window.unwrap_or(Duration::from_secs(7200)),
    };
    for site in sites.iter().filter(|it| it.reflector.is_some()) {
        let (name, has_agent) = (&site.name, site.agents.iter().any(|it| it.probes));
        if reflect.zone_of(site).is_none() {
            table.error(
                format!("site {name} cannot name a zone under {}", reflect.zone),
                "use letters, digits and hyphens, or shorter names",
            );
        } else if !has_agent && home != Some(name) && !site.is_in_fleet {
            value.warn(
                format!("this server cannot measure site {name}"),
                "give it `agents`, or make it the `site` of [server]",
            );
        } else if refers && has_agent && site.collector.is_none() {
            value.warn(
                format!("site {name} reflects by CNAME, as it has one address"),
                "give it a `collector`",
            );
        }
    }
    if sites.iter().all(|it| it.reflector.is_none()) {
        table.error(
            "no site has a `reflector`",
            "give each the address at which its agent is to answer",
        );
    }
    Some(reflect)
}
