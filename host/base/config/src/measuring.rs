//! What is measured or looked up besides health: `[latency]`, `[loss]`, `[[meter]]` and `[geo]`.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use windrose_model::{
    Address, Check, FieldPath, Latency, LatencyMethod, Observers, Service, Site, SiteCheck, limits,
};

use crate::check::{self, Checks};
use crate::reflect;
use crate::service::read_address;
use crate::site::Sites;
use crate::table::Table;
use crate::value::Value;
use crate::zone::Zones;

const HOUR: Duration = Duration::from_secs(3600);

pub(crate) fn read_latency(
    root: &mut Table,
    zones: &Zones,
    sites: &Sites,
    home: Option<&str>,
) -> Latency {
    let mut latency = Latency::default();
    let Some(mut table) = root.get("latency").and_then(|it| it.table("it as a [latency] section"))
    else {
        return latency;
    };
    latency.active = table.get("active").and_then(Value::flag).unwrap_or(false);
    if let Some(list) = table.get("methods") {
        latency.methods =
            list.non_empty_items().filter_map(|it| it.choice(&LatencyMethod::ALL)).collect();
    }
    let (shortest, longest) = (Duration::from_secs(1), 365 * 24 * HOUR);
    let refresh = table.get("refresh").and_then(|it| it.duration(shortest..=longest / 24));
    latency.refresh = refresh.unwrap_or(latency.refresh);
    let max_age = table.get("max_age").and_then(|it| it.duration(latency.refresh..=longest));
    latency.max_age = max_age.unwrap_or(latency.max_age.max(2 * latency.refresh));
    let rate =
        table.get("rate").and_then(|it| it.number(0.01..=1000.0, "a number from 0.01 to 1000"));
    latency.rate = rate.unwrap_or(latency.rate);
    let groups = table.get("groups").and_then(|it| it.whole(1..=limits::GROUPS));
    latency.groups = groups.map_or(latency.groups, |it| it as usize);
    latency.reflect = table.get("reflect").and_then(|it| reflect::read(it, zones, sites, home));
    let probing = sites.iter().filter(|site| !Observers::of_site(site, home).is_empty()).count();
    if latency.active && probing == 0 {
        table.error("no site can probe", "give a site `agents`, or set `site` in [server]");
    }
    let measured = sites.iter().filter(|site| latency.measures(site, home)).count();
    if (measured + 3) * latency.groups > limits::LATENCY_FIGURES {
        table.error(
            format!("so many groups with {measured} sites would take over 8 GB"),
            "lower `groups`",
        );
    }
    latency
}

pub(crate) fn read_geo(root: &mut Table) -> Vec<PathBuf> {
    let table = root.get("geo").and_then(|it| it.table("it as a [geo] section"));
    let list = table.and_then(|mut it| it.require("database", "\"GeoLite2-City.mmdb\""));
    // One at an absolute path is kept up to date on each machine, and is not pushed.
    let locate = |it: Value| {
        if Path::new(it.text()?).is_absolute() { it.path() } else { Some(it.file()?.1) }
    };
    let mut paths = Vec::new();
    for item in list.into_iter().flat_map(Value::non_empty_items) {
        let Some(path) = locate(item) else { continue };
        root.document.record_line(&FieldPath::geo_database(paths.len()), item.line());
        paths.push(path);
    }
    paths
}

pub(crate) fn read_meters(root: &mut Table, checks: &Checks, sites: &mut Sites) -> Vec<SiteCheck> {
    let read = |entry: Value| {
        let mut table = entry.table("it as a [[meter]] section")?;
        let site = table.require("site", "\"fra\"").and_then(|it| sites.find(it));
        let address = table.require("address", "\"192.0.2.254\"").and_then(read_address);
        let value = table.require("check", "\"uplink\"")?;
        let (check, site, address) = (check::find(value, checks)?, site?, address?);
        let observers = check.observers(&address, Some(&site));
        if check.method.protocol.measures_response_time() || observers.is_empty() {
            return value.expected("the name of an snmp or prometheus check");
        }
        Some(SiteCheck { site, check, address, observers })
    };
    root.get("meter").into_iter().flat_map(Value::items).filter_map(read).collect()
}

/// One gauge for each site that has an address to ping, and another site to ping it from.
pub(crate) fn read_loss(
    root: &mut Table,
    sites: &mut Sites,
    services: &[Arc<Service>],
    home: Option<&str>,
) -> Vec<SiteCheck> {
    let Some(mut table) = root.get("loss").and_then(|it| it.table("it as a [loss] section")) else {
        return Vec::new();
    };
    let from =
        table.require("from", "[\"fra\", \"iad\"]").into_iter().flat_map(Value::non_empty_items);
    let from: Vec<_> = from.filter_map(|it| sites.find_observer(it, home)).collect();
    let interval =
        table.get("interval").and_then(|it| it.duration(Duration::from_millis(100)..=HOUR));
    let check = Arc::new(Check::of_loss(interval.unwrap_or(Duration::from_secs(2))));
    if from.len() == 1 {
        let message = "loss on the links of a single observer is charged to all other sites";
        table.document.warn(table.line, message, "name three sites or more");
    }
    let first_endpoint = |site: &Site| -> Option<IpAddr> {
        let mut endpoints = services.iter().flat_map(|it| &it.pool.endpoints);
        endpoints.find_map(|it| match (&it.site, &it.address) {
            (Some(at), Address::Ip(ip)) if at.id == site.id => Some(*ip),
            _ => None,
        })
    };
    let gauge = |site: &Arc<Site>| {
        let mut observers = Observers::default();
        from.iter().filter(|it| it.0.id != site.id).for_each(|it| observers.merge(it.1.clone()));
        let address = Address::Ip(site.address.or_else(|| first_endpoint(site))?);
        let (site, check) = (Arc::clone(site), Arc::clone(&check));
        (!observers.is_empty()).then_some(SiteCheck { site, check, address, observers })
    };
    sites.iter().filter_map(gauge).collect()
}
