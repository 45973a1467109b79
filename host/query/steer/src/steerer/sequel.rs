//! What follows a decision for some services only, and is kept off the common path.

use std::sync::atomic::Ordering::Relaxed;

use windrose_clients::{Answer, Client, Origin};
use windrose_policy::{Decision, Family, Picks};

use super::Choice;
use crate::{EndpointState, Service};

/// The policy's pick stands, so a spare address never sends anyone to another server.
#[inline(never)]
pub(super) fn tint(
    service: &Service,
    states: &[EndpointState],
    client: Client,
    choice: &mut Choice,
) {
    let tints = service.tints.load();
    let colour = tints.colours.get(&client.group()).filter(|_| client.origin != Origin::Subnet);
    if let Some((colour, &first)) = colour.zip(choice.endpoints.first())
        && colour.endpoint.is_none_or(|it| it == first)
        && states[usize::from(first)].offers_spare(colour.spare)
        && let Some(&spare) =
            service.config.pool.endpoints[usize::from(first)].spares.get(usize::from(colour.spare))
    {
        (choice.spare, choice.ttl) = (Some(spare), choice.ttl.min(tints.ttl));
    }
}

#[inline(never)]
pub(super) fn account(service: &Service, decision: &Decision, choice: &Choice) {
    const MOST_PICKS: usize = 4;
    if !service.is_accounted.load(Relaxed) {
        service.is_accounted.store(true, Relaxed);
    }
    let Some(demands) = &service.world.demands else { return };
    let picks = &choice.endpoints[..choice.endpoints.len().min(MOST_PICKS)];
    for (index, &endpoint) in (0..).zip(picks) {
        let (group, is_ipv6, place) =
            (decision.client.group(), decision.family == Family::Ipv6, (index, picks.len() as u8));
        let _ = demands.answers.push(Answer {
            service: service.salt,
            group,
            endpoint,
            is_ipv6,
            place,
            is_subnet: decision.client.origin == Origin::Subnet,
            is_coloured: index == 0 && choice.spare.is_some(),
            ttl: choice.ttl,
            now_ms: decision.now,
        });
    }
}

#[inline(never)]
pub(super) fn remember(decision: &Decision, picks: &Picks) {
    if let Some((recent, &first)) = decision.world.recent.as_ref().zip(picks.first()) {
        let endpoint = decision.pool.endpoints[usize::from(first)].key;
        recent.put(decision.key(), endpoint, decision.world.seconds(decision.now));
    }
}
