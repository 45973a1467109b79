//! Reads the `[[meter]]` and `[loss]` sections.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use windrose_model::{Address, Check, Observers, Service, Site, SiteCheck, constraints};

use crate::check::{self, Checks};
use crate::site::Sites;
use crate::table::Table;
use crate::value::Value;

const DEFAULT_LOSS_INTERVAL: Duration = Duration::from_secs(2);

pub(crate) fn read_meters(root: &mut Table, checks: &Checks, sites: &mut Sites) -> Vec<SiteCheck> {
    root.sections("meter", |mut table| {
        let site = table.require("site", "\"fra\"").and_then(|value| sites.find(value));
        let address = table.require("address", "\"192.0.2.254\"").and_then(Value::address);
        let check = check::find(table.require("check", "\"uplink\"")?, checks)?;

        let (site, address) = site.zip(address)?;
        let observers = check.observers(&address, Some(&site));
        Some(SiteCheck { site, check, address, observers })
    })
}

/// Returns a probe for each site that has an address to ping, and another site to ping it from.
/// `home` is the name server's own site.
pub(crate) fn read_loss(
    root: &mut Table,
    sites: &mut Sites,
    services: &[Arc<Service>],
    home: Option<&str>,
) -> Vec<SiteCheck> {
    let Some(mut table) = root.section("loss") else { return Vec::new() };
    let list = table.require("from", "[\"fra\", \"iad\"]");
    let items: Vec<_> = list.into_iter().flat_map(Value::non_empty_items).collect();
    let sources: Vec<_> =
        items.iter().filter_map(|&item| sites.find_observer(item, home)).collect();
    if items.len() == 1 && sources.len() == 1 {
        let message = "loss on the links of a single observer is attributed to all other sites";
        table.document.warn(table.line, message, "name three sites or more");
    }

    let interval = table.duration("interval", constraints::LOSS_INTERVAL);
    let check = Arc::new(Check::of_loss(interval.unwrap_or(DEFAULT_LOSS_INTERVAL)));
    let probe = |site: &Arc<Site>| {
        let mut observers = Observers::default();
        for (_, at_source) in sources.iter().filter(|(source, _)| source.id != site.id) {
            observers.merge(at_source.clone());
        }
        if observers.is_empty() {
            return None;
        }

        let address = Address::Ip(site.address.or_else(|| first_endpoint(services, site))?);
        Some(SiteCheck { site: Arc::clone(site), check: Arc::clone(&check), address, observers })
    };
    sites.iter().filter_map(probe).collect()
}

/// Returns the IP address of the first endpoint at a site.
fn first_endpoint(services: &[Arc<Service>], site: &Site) -> Option<IpAddr> {
    let mut endpoints = services.iter().flat_map(|service| &service.pool.endpoints);
    endpoints.find_map(|endpoint| match (&endpoint.site, &endpoint.address) {
        (Some(own_site), Address::Ip(ip)) if own_site.id == site.id => Some(*ip),
        _ => None,
    })
}
