//! Stands in for the server's imports in a native build.

use std::cell::RefCell;

use super::Facts;
use crate::log::Level;
use crate::{GroupDemand, Location, RoundTrip};

/// What the policy can read and write during a call.
#[derive(Default)]
pub(super) struct Scene {
    pub(super) client: Facts,
    pub(super) previous_ttl: u32,
}

thread_local! {
    pub(super) static SCENE: RefCell<Scene> = RefCell::default();
    pub(super) static LOG: RefCell<Vec<(Level, String)>> = RefCell::default();
}

fn fact<T>(read: impl FnOnce(&Facts) -> T) -> T {
    SCENE.with_borrow(|scene| read(&scene.client))
}

pub(crate) fn group() -> u64 {
    fact(|it| it.group)
}

pub(crate) fn previous() -> Option<u64> {
    fact(|it| it.previous)
}

pub(crate) fn location() -> Option<Location> {
    fact(|it| it.location)
}

pub(crate) fn country() -> Option<u16> {
    fact(|it| it.country.map(u16::from_be_bytes))
}

pub(crate) fn continent() -> Option<u16> {
    fact(|it| it.continent.map(u16::from_be_bytes))
}

pub(crate) fn asn() -> Option<u32> {
    fact(|it| it.asn)
}

pub(crate) fn latency(site: u32) -> Option<RoundTrip> {
    fact(|it| it.latency.get(&site).copied())
}

pub(crate) fn demand() -> Option<GroupDemand> {
    fact(|it| it.demand)
}

pub(crate) fn previous_ttl() -> u32 {
    SCENE.with_borrow(|scene| scene.previous_ttl)
}

pub(crate) fn write(level: Level, message: &str) {
    LOG.with_borrow_mut(|log| log.push((level, message.into())));
}
