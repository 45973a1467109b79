//! Computes the change set that turns one model into another.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use windrose_dns::Name;

use crate::address::Address;
use crate::change::{Change, ChangeSet};
use crate::model::Model;
use crate::pool::{Endpoint, Pool};
use crate::references::is_equal;
use crate::service::Service;
use crate::services::Services;
use crate::zone::Zone;

impl Model {
    /// Returns the changes for which `self.apply(&changes)` gives `next`.
    ///
    /// A service that refers to a changed site or check counts as changed.
    pub fn diff(&self, next: &Model) -> ChangeSet {
        let mut changes = ChangeSet::default();
        if !is_equal(&self.settings, &next.settings) {
            changes.push(Change::SetSettings(Arc::clone(&next.settings)));
        }
        if !is_equal(&self.zones, &next.zones) {
            diff_zones(&self.zones, &next.zones, &mut changes);
        }
        diff_services(&self.services, &next.services, &mut changes);
        changes
    }
}

fn diff_zones(old: &[Zone], new: &[Zone], changes: &mut ChangeSet) {
    let positions: HashMap<&Name, usize> = old.iter().map(|zone| &zone.name).zip(0..).collect();
    let remaining: HashSet<&Name> = new.iter().map(|zone| &zone.name).collect();

    for zone in old.iter().filter(|zone| !remaining.contains(&zone.name)) {
        changes.push(Change::RemoveZone(zone.name.clone()));
    }
    for zone in new {
        if positions.get(&zone.name).is_none_or(|&position| old[position] != *zone) {
            changes.push(Change::PutZone(zone.clone()));
        }
    }
    if !keeps_order(new.iter().map(|zone| positions.get(&zone.name).copied())) {
        changes.push(Change::OrderZones(new.iter().map(|zone| zone.name.clone()).collect()));
    }
}

fn diff_services(old: &Services, new: &Services, changes: &mut ChangeSet) {
    for service in old.iter().filter(|service| new.get(&service.name).is_none()) {
        changes.push(Change::RemoveService(service.name.clone()));
    }
    for service in new {
        let before = old.get(&service.name);
        if before.is_some_and(|before| is_equal(before, service)) {
            continue;
        }
        match before.and_then(|before| diff_endpoints(before, service)) {
            Some(endpoint_changes) => changes.extend(endpoint_changes),
            None => changes.push(Change::PutService(Arc::clone(service))),
        }
    }
    if !keeps_order(new.iter().map(|service| old.position(&service.name))) {
        let names = new.iter().map(|service| service.name.clone());
        changes.push(Change::OrderServices(names.collect()));
    }
}

/// Takes the old position of each item in the new order, and returns whether replacing items in
/// place and adding the others at the end gives that order.
fn keeps_order(old_positions: impl Iterator<Item = Option<usize>>) -> bool {
    old_positions.map(|position| position.unwrap_or(usize::MAX)).is_sorted()
}

/// Returns the endpoint changes that turn `old` into `new`, or none if such changes cannot.
fn diff_endpoints(old: &Service, new: &Service) -> Option<Vec<Change>> {
    let Service { name: _, pool, steering, alias, is_flattened } = new;
    let Pool { id, endpoints, checks, all_down } = &**pool;
    let differs_elsewhere = *steering != old.steering
        || *alias != old.alias
        || *is_flattened != old.is_flattened
        || *id != old.pool.id
        || *checks != old.pool.checks
        || *all_down != old.pool.all_down;
    if differs_elsewhere {
        return None;
    }

    let before = &old.pool.endpoints;
    let old_positions = index_endpoints(before);
    let new_positions = index_endpoints(endpoints);
    let old_position =
        |endpoint: &Endpoint| old_positions.get(&(&endpoint.address, endpoint.fallback)).copied();
    for fallback in [false, true] {
        let of_kind = endpoints.iter().filter(|endpoint| endpoint.fallback == fallback);
        if !keeps_order(of_kind.map(old_position)) {
            return None;
        }
    }

    let mut changes = Vec::new();
    for Endpoint { address, fallback, .. } in before {
        if new_positions.contains_key(&(address, *fallback)) {
            continue;
        }
        // `RemoveEndpoint` would take the regular endpoint with this address.
        if *fallback && old_positions.contains_key(&(address, false)) {
            return None;
        }
        changes.push(Change::RemoveEndpoint { pool: id.clone(), address: address.clone() });
    }
    for endpoint in endpoints {
        if old_position(endpoint).is_none_or(|position| before[position] != *endpoint) {
            changes.push(Change::PutEndpoint { pool: id.clone(), endpoint: endpoint.clone() });
        }
    }
    Some(changes)
}

/// Maps each endpoint's address and `fallback` flag to its position.
fn index_endpoints(endpoints: &[Endpoint]) -> HashMap<(&Address, bool), usize> {
    endpoints.iter().map(|endpoint| (&endpoint.address, endpoint.fallback)).zip(0..).collect()
}
