//! Describes how a service's policies came to an answer.

use std::sync::Arc;

use windrose_api::{CallReport, DecisionReport, EndpointReport};
use windrose_clients::ClientDb;
use windrose_policy::{Event, Family, Role};
use windrose_publisher::Deployment;
use windrose_steer::{
    BoundRule, CallKind, RuleCall, StandIn, Substitute, Trace, explain_eligibility,
};

use super::facts;

/// Describes the trace of one steered name.
pub(super) fn report(
    trace: &Trace,
    deployment: &Deployment,
    now_ms: u64,
) -> Option<DecisionReport> {
    let config = &trace.service;
    let service = deployment.service(&config.name)?;
    let states = service.states();

    let mut endpoints = Vec::new();
    for (index, (eligible, reason)) in
        explain_eligibility(config, &states, trace.family).into_iter().enumerate()
    {
        let endpoint = &config.pool.endpoints[index];
        endpoints.push(EndpointReport {
            address: endpoint.address.to_string(),
            site: endpoint.site.as_ref().map(|site| site.name.clone()),
            weight: endpoint.weight,
            load: states[index].load,
            eligible,
            reason,
            error: service.health.error(index),
        });
    }

    let policies = service.served.policies();
    let trial =
        |role: Role| Some(format!("{}: {}", role.key(), policies.trial(role)?.options.mode));
    let client_db = &deployment.snapshot.client_db;
    let mut calls: Vec<_> =
        trace.calls.iter().map(|call| call_report(call, trace, client_db, now_ms)).collect();
    for stand_in in policies.stand_ins.iter() {
        note_stand_in(&mut calls, stand_in);
    }
    Some(DecisionReport {
        service: service.name.clone(),
        family: if trace.family == Family::Ipv4 { "ipv4" } else { "ipv6" }.into(),
        endpoints,
        trials: Role::ALL.into_iter().filter_map(trial).collect(),
        hold: trace.selection_override,
        calls,
    })
}

/// Says in the report of a role's live call that another policy should be running.
fn note_stand_in(calls: &mut [CallReport], stand_in: &StandIn) {
    let is_live =
        |call: &&mut CallReport| call.role == stand_in.role && call.part == CallKind::Live;
    let Some(call) = calls.iter_mut().find(is_live) else { return };
    if stand_in.substitute == Substitute::Fallback {
        call.policy = Some(stand_in.policy.clone());
        call.fault = Some(stand_in.cause.clone());
    } else {
        call.log.push(stand_in.to_string());
    }
}

fn call_report(
    call: &RuleCall,
    trace: &Trace,
    client_db: &Arc<ClientDb>,
    now_ms: u64,
) -> CallReport {
    let mut log = Vec::new();
    let mut fault = None;
    for event in &call.events {
        match event {
            Event::Log { message, .. } => log.push(message.clone()),
            Event::Fault { fault: cause, .. } => fault = Some(cause.to_string()),
        }
    }
    if let Some(binding) = call.rule.binding().filter(|binding| binding.is_in_backoff(now_ms)) {
        let cause = binding.last_fault().map(|cause| format!(": {cause}")).unwrap_or_default();
        fault = call.result.is_none().then(|| format!("it is suspended after a fault{cause}"));
    }

    let result_of = |role| call.result.as_ref().filter(|_| call.role == role);
    let picked = result_of(Role::Select).into_iter().flat_map(|choice| &choice.endpoints);
    let address =
        |&index: &u16| trace.service.pool.endpoints[usize::from(index)].address.to_string();
    let describe = |fact| facts::describe(fact, trace, client_db, now_ms);
    CallReport {
        role: call.role,
        part: call.kind,
        policy: match &call.rule {
            BoundRule::Constant(_) => None,
            BoundRule::Policy(binding) => Some(binding.name().into()),
        },
        facts: call.usage.facts_read.iter().map(|fact| fact.name().into()).collect(),
        values: call.usage.facts_read.iter().flat_map(describe).collect(),
        picks: picked.map(address).collect(),
        ttl: result_of(Role::Ttl).map(|choice| choice.ttl),
        fuel: call.usage.fuel,
        log,
        fault,
    }
}
