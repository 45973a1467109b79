//! A mock of the server's imports, for native builds.

use std::cell::RefCell;

use super::Facts;
use crate::log::Level;
use crate::{GroupDemand, Location, RoundTrip};

/// What the policy can read during a call.
#[derive(Default)]
pub(super) struct CallContext {
    pub(super) client: Facts,
    pub(super) previous_ttl: u32,
}

thread_local! {
    pub(super) static CONTEXT: RefCell<CallContext> = RefCell::default();
    pub(super) static LOG: RefCell<Vec<(Level, String)>> = RefCell::default();
}

fn fact<T>(read: impl FnOnce(&Facts) -> T) -> T {
    CONTEXT.with_borrow(|context| read(&context.client))
}

pub(crate) fn group() -> u64 {
    fact(|facts| facts.group)
}

pub(crate) fn previous() -> Option<u64> {
    fact(|facts| facts.previous)
}

pub(crate) fn location() -> Option<Location> {
    fact(|facts| facts.location)
}

pub(crate) fn country() -> Option<u16> {
    fact(|facts| facts.country.map(u16::from_be_bytes))
}

pub(crate) fn continent() -> Option<u16> {
    fact(|facts| facts.continent.map(u16::from_be_bytes))
}

pub(crate) fn asn() -> Option<u32> {
    fact(|facts| facts.asn)
}

pub(crate) fn latency(site: u32) -> Option<RoundTrip> {
    fact(|facts| facts.latency.get(&site).copied())
}

pub(crate) fn demand() -> Option<GroupDemand> {
    fact(|facts| facts.demand)
}

pub(crate) fn previous_ttl() -> u32 {
    CONTEXT.with_borrow(|context| context.previous_ttl)
}

pub(crate) fn write(level: Level, message: &str) {
    LOG.with_borrow_mut(|log| log.push((level, message.into())));
}
