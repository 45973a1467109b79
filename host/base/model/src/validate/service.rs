//! The rules for one service, with its pool and its steering.

use std::collections::HashSet;
use std::time::Duration;

use super::scope::{Scope, Step};
use super::zone::Apexes;
use super::{colouring, subzone};
use crate::check::Protocol;
use crate::policy::{PolicyRef, SteeringRule};
use crate::pool::{AllDown, Endpoint, Pool};
use crate::references::References;
use crate::service::Service;
use crate::settings::Settings;
use crate::steering::Steering;
use crate::subzone::Subzone;
use crate::{constraints, limits};

/// The bundled policies whose choice depends on their own earlier choices.
const STATEFUL_POLICIES: [&str; 4] = ["round-robin", "dal", "mrl", "balanced"];

/// The parts of a model that a service depends on.
pub(super) struct Context<'a> {
    pub(super) settings: &'a Settings,
    pub(super) references: References<'a>,
    pub(super) subzones: &'a [&'a Subzone],
}

/// Checks a service in its model, and returns whether it is usable. With `apexes`, it also checks
/// that the service is in a zone.
pub(super) fn check(
    scope: &Scope,
    service: &Service,
    context: &Context,
    apexes: Option<&Apexes>,
) -> bool {
    let errors_before = scope.error_count();
    check_alone(scope, service);
    check_references(scope, &service.pool, &context.references);
    subzone::check_service(scope, service, context.subzones);
    if apexes.is_some_and(|apexes| !apexes.cover(&service.name)) {
        let message = format!("service {} is in none of the zones", service.name);
        scope.error(message, "write its full name, or add a [[zone]] that holds it");
    }

    let select = service.steering.rules[0].name();
    if context.settings.fleet.is_some()
        && service.steering.persist.is_some()
        && STATEFUL_POLICIES.contains(&select)
    {
        scope.field("select").warn(
            format!(
                "{select} depends on each node's earlier answers, so two nodes may at first give a client group different endpoints"
            ),
            "use weighted or hash with `persist` in a fleet",
        );
    }

    let is_usable = scope.error_count() == errors_before;
    if is_usable {
        colouring::check_service(scope, service, &context.settings.colouring);
    }
    is_usable
}

/// Checks the rules that need nothing but the service.
pub(super) fn check_alone(scope: &Scope, service: &Service) {
    scope.value("name", &service.name, constraints::DOMAIN_NAME);
    if *service.pool.id.service() != service.name || *service.steering.id.service() != service.name
    {
        let message = "the pool or the steering belongs to another service";
        scope.error(message, "give both the service's name as their id");
    }

    check_steering(scope, &service.steering);
    check_pool(scope, &service.pool);
}

fn check_steering(scope: &Scope, steering: &Steering) {
    match &steering.rules[0] {
        SteeringRule::Constant(constant) => scope.invalid("select", constant, "a policy's name"),
        SteeringRule::Policy(policy) => check_select_policy(&scope.field("select"), policy),
    }
    match &steering.rules[1] {
        SteeringRule::Constant(ttl) => scope.integer("ttl", *ttl, constraints::TTL),
        SteeringRule::Policy(policy) => check_ttl_policy(&scope.field("ttl"), policy),
    }
    scope.integer("answers", steering.answers, constraints::ANSWERS);

    let Some(persist) = steering.persist else { return };
    let idle = Duration::from_secs(persist.idle.into());
    let max = Duration::from_secs(persist.max.into());
    scope.field("persist").duration("idle", idle, constraints::PERSIST_IDLE);
    scope.field("persist").duration("max", max, constraints::persist_max(idle));
    if steering.answers > 1 {
        scope.error(
            "a client cannot be kept on one endpoint while it is given several",
            "remove `answers` or `persist`",
        );
    }
}

fn check_select_policy(scope: &Scope, policy: &PolicyRef) {
    check_policy(scope, policy);
    if policy.min.is_some() || policy.max.is_some() {
        scope.error("only a TTL policy has bounds", "move `min` and `max` to `ttl`");
    }
}

fn check_ttl_policy(scope: &Scope, policy: &PolicyRef) {
    check_policy(scope, policy);
    for (key, bound) in [("min", policy.min), ("max", policy.max)] {
        scope.integer(key, bound.unwrap_or(0), constraints::TTL);
    }
    if let Err(message) = policy.check_ttl_bounds() {
        scope.error(message, "lower `min`, or raise `max`");
    }
}

fn check_policy(scope: &Scope, policy: &PolicyRef) {
    scope.value("policy", &*policy.name, constraints::NON_EMPTY);
    if let Err(message) = policy.check_parameter_size() {
        scope.error(message, "build the data into the policy");
    }
}

fn check_pool(scope: &Scope, pool: &Pool) {
    if pool.endpoints.len() > limits::ENDPOINTS {
        let message = format!("the service has more than {} endpoints", limits::ENDPOINTS);
        scope.error(message, "split it into several services");
    }
    if !pool.endpoints.is_sorted_by_key(|endpoint| endpoint.fallback) {
        let message = "a fallback endpoint comes before a regular one";
        return scope.field("endpoints").error(message, "list the fallback endpoints last");
    }

    let regular_count = pool.endpoints.partition_point(|endpoint| !endpoint.fallback);
    let (regular, fallback) = pool.endpoints.split_at(regular_count);
    check_endpoints(scope, "endpoints", regular);

    let all_down = scope.field("all_down");
    if pool.all_down == AllDown::Fallback {
        check_endpoints(&all_down, "fallback", fallback);
        check_fallback_families(&all_down.field("fallback"), regular, fallback);
    } else if !fallback.is_empty() {
        let message = "the fallback endpoints would never be used";
        all_down.error(message, "set `all_down` to fallback, or remove them");
    }

    for check in pool.checks.iter().filter(|check| check.method.protocol == Protocol::Agent) {
        for Endpoint { address, site, .. } in regular {
            if check.observers(address, site.as_deref()).is_empty() {
                scope.error(
                    format!("check {} needs an agent on {address}", check.name),
                    format!("add {{ key = \"KEY\", machine = \"{address}\" }} to the `agents` of its site"),
                );
            }
        }
    }
}

/// Checks the list of endpoints in the field `key`.
fn check_endpoints(scope: &Scope, key: &'static str, endpoints: &[Endpoint]) {
    scope.non_empty(key, endpoints, "add an address");

    let list = scope.field(key);
    let mut seen = HashSet::with_capacity(endpoints.len());
    for (position, endpoint) in endpoints.iter().enumerate() {
        if seen.insert(&endpoint.address) {
            check_endpoint(&list.join(Step::Address(&endpoint.address)), endpoint);
        } else {
            list.index(position).error(
                format!("{} is listed twice", endpoint.address),
                "list it once, with a higher weight if it should get more",
            );
        }
    }
}

fn check_endpoint(scope: &Scope, endpoint: &Endpoint) {
    scope.value("address", &endpoint.address, constraints::ADDRESS);
    scope.integer("weight", endpoint.weight, constraints::WEIGHT);
    scope.integer("tier", endpoint.tier, constraints::TIER);
    scope.values("capacity", &endpoint.capacity, constraints::CAPACITY);
    scope.value("cost", &endpoint.cost, constraints::COST);
    if endpoint.spares.is_empty() {
        return;
    }

    scope.values("spare", &endpoint.spares, constraints::HOST_IP);
    let list = scope.field("spare");
    if endpoint.spares.len() > limits::SPARES {
        list.error(
            format!("there are more than {} spare addresses", limits::SPARES),
            "remove some",
        );
    } else if let Some(spare) =
        endpoint.spares.iter().find(|spare| !endpoint.is_ip(spare.is_ipv4()))
    {
        list.error(
            format!("the spare address {spare} is not in the family of {}", endpoint.address),
            "give an IPv4 endpoint IPv4 spares, and an IPv6 endpoint IPv6 spares",
        );
    } else if endpoint.site.as_ref().is_none_or(|site| site.agents.is_empty()) {
        list.warn(
            "spare addresses are of no use without access logs",
            "put the endpoint at a site that has `agents`",
        );
    }
}

/// Warns of an address family that has regular endpoints or fallback endpoints, but not both.
fn check_fallback_families(scope: &Scope, regular: &[Endpoint], fallback: &[Endpoint]) {
    let has_host = |list: &[Endpoint]| list.iter().any(Endpoint::is_host);
    for (family, is_v4) in [("IPv4", true), ("IPv6", false)] {
        let has_family = |list: &[Endpoint]| list.iter().any(|endpoint| endpoint.is_ip(is_v4));
        if has_family(regular) && !has_family(fallback) && !has_host(fallback) {
            let message =
                format!("the fallback has no {family} address, so {family} acts as \"all\"");
            scope.warn(message, format!("add an {family} address to it"));
        } else if has_family(fallback) && !has_family(regular) && !has_host(regular) {
            let message = format!("the service has no {family} endpoint to fall back from");
            scope.warn(message, format!("remove the fallback's {family} addresses"));
        }
    }
}

fn check_references(scope: &Scope, pool: &Pool, references: &References) {
    for check in &pool.checks {
        scope.reference("check", &check.name, check, &references.checks);
    }
    for endpoint in &pool.endpoints {
        let Some(site) = &endpoint.site else { continue };
        let list = if endpoint.fallback {
            scope.field("all_down").field("fallback")
        } else {
            scope.field("endpoints")
        };
        let scope = list.join(Step::Address(&endpoint.address));
        scope.reference("site", &site.name, site, &references.sites);
    }
}
