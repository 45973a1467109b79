//! The rules for latency probes and reflection.

use windrose_dns::name;

use super::scope::Scope;
use super::zone::Apexes;
use crate::check::Observers;
use crate::latency::Latency;
use crate::reflect::Reflect;
use crate::settings::Settings;
use crate::{constraints, limits};

/// The values that the latency table holds for each client group, besides one for each site.
const EXTRA_VALUES: usize = 3;

pub(super) fn check(root: &Scope, settings: &Settings) {
    let scope = root.field("latency");
    let latency = &settings.latency;
    scope.non_empty("methods", &latency.methods, "add to it, or remove it");
    scope.duration("refresh", latency.refresh, constraints::LATENCY_REFRESH);
    scope.duration("max_age", latency.max_age, constraints::latency_max_age(latency.refresh));
    scope.value("rate", &latency.rate, constraints::LATENCY_RATE);
    scope.integer("groups", latency.groups, constraints::GROUPS);
    if let Some(reflect) = &latency.reflect {
        check_reflect(&scope.field("reflect"), reflect, settings);
    }

    let home = settings.server.site.as_deref();
    let can_probe = settings.sites.iter().any(|site| !Observers::of_site(site, home).is_empty());
    if latency.active && !can_probe {
        scope.error("no site can probe", "give a site `agents`, or set `site` in [server]");
    }

    let measured = settings.sites.iter().filter(|site| latency.measures(site, home)).count();
    if latency.groups.saturating_mul(measured + EXTRA_VALUES) > limits::LATENCY_VALUES {
        let message = format!("so many groups with {measured} sites would take over 8 GB");
        scope.error(message, "lower `groups`");
    }
}

/// Checks that the domain for reflection is in a zone.
pub(super) fn check_reflect_zone(root: &Scope, latency: &Latency, apexes: &Apexes) {
    if let Some(Reflect { zone, .. }) = &latency.reflect
        && (!apexes.cover(zone) || name::is_wildcard(zone))
    {
        let scope = root.field("latency").field("reflect");
        scope.error(format!("{zone} is in none of the zones"), "name an unused subdomain of one");
    }
}

fn check_reflect(scope: &Scope, reflect: &Reflect, settings: &Settings) {
    scope.value("zone", &reflect.zone, constraints::DOMAIN_NAME);
    scope.value("share", &reflect.share, constraints::SHARE);
    scope.duration("window", reflect.window, constraints::REFLECT_WINDOW);

    let home = settings.server.site.as_deref();
    let mut sites = settings.sites.iter().filter(|site| site.reflector.is_some()).peekable();
    if sites.peek().is_none() {
        let fix = "give each the address at which its agent is to answer";
        scope.error("no site has a `reflector`", fix);
    }
    for site in sites {
        let name = &site.name;
        let observers = Observers::of_site(site, home);
        if reflect.zone_of(site).is_none() {
            scope.error(
                format!("site {name} cannot name a zone under {}", reflect.zone),
                "use letters, digits and hyphens, or shorter names",
            );
        } else if observers.is_empty() {
            scope.warn(
                format!("this server cannot measure site {name}"),
                "give it `agents`, or make it the `site` of [server]",
            );
        } else if reflect.uses_referral && !observers.agents.is_empty() && site.collector.is_none()
        {
            let message = format!("site {name} reflects by CNAME, as it has one address");
            scope.warn(message, "give it a `collector`");
        }
    }
}
