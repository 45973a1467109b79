//! Steps that follow a decision for some services only. They are kept out of the common path.

use std::sync::atomic::Ordering::Relaxed;

use windrose_clients::{AnswerEvent, Client};
use windrose_policy::{Decision, Family, Picks};

use crate::{Choice, EndpointState, Service};

/// The lowest TTL taken from a resolved host name. An upstream cache may have counted its TTL down
/// to almost nothing.
const MIN_FLATTENED_TTL: u32 = 5;
/// The most picks of one reply that are reported for demand accounting.
const MAX_REPORTED_PICKS: usize = 4;

/// Reduces the picks to one host name or to addresses only, according to the first pick. A CNAME
/// cannot coexist with other records (RFC 1034 §3.6.2).
pub(super) fn enforce_cname_exclusivity(service: &Service, endpoints: &mut Picks) {
    let is_host = |index: u16| service.config.pool.endpoints[usize::from(index)].is_host();
    if endpoints.first().is_some_and(|&first| is_host(first)) {
        endpoints.truncate(1);
    } else {
        endpoints.retain(|&mut index| !is_host(index));
    }
}

/// Fills in the addresses of a picked host name, and limits the TTL to the host name's own.
pub(super) fn flatten(
    service: &Service,
    states: &[EndpointState],
    family: Family,
    random: u64,
    choice: &mut Choice,
) {
    enforce_cname_exclusivity(service, &mut choice.endpoints);
    choice.addresses.clear();

    let Some(&first_pick) = choice.endpoints.first() else { return };
    let Some(resolved) = &states[usize::from(first_pick)].resolved else { return };
    choice.addresses.extend(resolved.addresses_of(family).take(choice.addresses.capacity()));

    let rotation = random as usize % choice.addresses.len().max(1);
    choice.addresses.rotate_left(rotation);
    choice.ttl = choice.ttl.min(resolved.ttl.max(MIN_FLATTENED_TTL));
}

/// Substitutes the resolver's assigned spare address, if it has one. The spare belongs to the
/// endpoint that the policy picked, so colouring never sends a client to a different server.
#[inline(never)]
pub(super) fn apply_colour(
    service: &Service,
    states: &[EndpointState],
    client: Client,
    choice: &mut Choice,
) {
    if client.has_ecs() {
        return;
    }

    let assignments = service.colour_assignments.load();
    let Some(colour) = assignments.colours.get(&client.group()) else { return };
    let Some(&first_pick) = choice.endpoints.first() else { return };
    let index = usize::from(first_pick);

    if colour.endpoint.is_none_or(|endpoint| endpoint == first_pick)
        && states[index].can_use_spare(colour.spare)
        && let Some(&spare) =
            service.config.pool.endpoints[index].spares.get(usize::from(colour.spare))
    {
        choice.spare = Some(spare);
        choice.ttl = choice.ttl.min(assignments.ttl);
    }
}

/// Queues the answer for demand accounting. It is dropped if the queue is full.
#[inline(never)]
pub(super) fn report_answer(service: &Service, decision: &Decision, choice: &Choice) {
    if !service.reports_answers.load(Relaxed) {
        service.reports_answers.store(true, Relaxed);
    }
    let Some(demands) = &service.client_db.demands else { return };

    let picks = &choice.endpoints[..choice.endpoints.len().min(MAX_REPORTED_PICKS)];
    for (rank, &endpoint) in (0..).zip(picks) {
        let _ = demands.answers.push(AnswerEvent {
            service: service.salt,
            group: decision.client.group(),
            endpoint,
            is_ipv6: decision.family == Family::Ipv6,
            position: (rank, picks.len() as u8),
            is_ecs: decision.client.has_ecs(),
            is_coloured: rank == 0 && choice.spare.is_some(),
            ttl: choice.ttl,
            now_ms: decision.now,
        });
    }
}

/// Stores the first pick, for policies that read the client group's previous endpoint.
#[inline(never)]
pub(super) fn record_previous_pick(decision: &Decision, picks: &Picks) {
    if let Some(recent) = &decision.client_db.last_endpoints
        && let Some(&first_pick) = picks.first()
    {
        let endpoint_key = decision.pool.endpoints[usize::from(first_pick)].key;
        recent.insert(decision.key(), endpoint_key, decision.client_db.unix_seconds(decision.now));
    }
}
