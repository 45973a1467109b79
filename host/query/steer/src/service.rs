//! The runtime form of a service, which the workers share.

use std::iter::FilterMap;
use std::slice::Iter;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use arc_swap::ArcSwap;
use windrose_clients::ClientDb;
use windrose_model::{self as model, AllDown};
use windrose_policy::{Binding, Digest, Endpoint, Family, Rejection, Role, Validator};

use crate::eligibility::{families, has_aliases, is_address_of, serves_family, steered_families};
use crate::pool::Pool;
use crate::{AnswerCounters, ColourAssignments, EndpointState, Policies, Reason, ServiceLoad};

/// How queries for one address family are answered.
pub(crate) enum FamilyState {
    Available(Pool),
    /// The operator has drained the whole family, and clients can use the other one.
    NoData,
    ServFail,
}

/// The part of a service that changes at run time. Each publication replaces all of it.
pub struct PublishedState {
    pub(crate) version: u64,
    /// Indexed by [`Family`].
    pub(crate) families: [FamilyState; 2],
    pub(crate) policies: Policies,
    /// Empty unless the service has spare addresses or is flattened.
    pub(crate) endpoint_states: Vec<EndpointState>,
}

impl PublishedState {
    fn new(
        config: &model::Service,
        states: &[EndpointState],
        load: &ServiceLoad,
        policies: Policies,
    ) -> Arc<Self> {
        static NEXT_VERSION: AtomicU64 = AtomicU64::new(1);

        let mut pools = [None, None];
        for family in steered_families(config) {
            pools[family as usize] = Pool::new(config, states, load, family);
        }

        let has_any_pool = pools.iter().any(Option::is_some);
        let families =
            [Family::Ipv4, Family::Ipv6].map(|family| match pools[family as usize].take() {
                Some(pool) => FamilyState::Available(pool),
                None if has_any_pool && !requires_servfail(config, states, family) => {
                    FamilyState::NoData
                }
                None => FamilyState::ServFail,
            });

        let needs_states = config.has_spares() || config.is_flattened;
        Arc::new(Self {
            version: NEXT_VERSION.fetch_add(1, Ordering::Relaxed),
            families,
            policies,
            endpoint_states: if needs_states { states.into() } else { Vec::new() },
        })
    }
}

/// Returns whether a family without eligible endpoints gets SERVFAIL even if the other has some.
/// It does if `all_down` says so, unless the whole family is drained.
fn requires_servfail(config: &model::Service, states: &[EndpointState], family: Family) -> bool {
    let has_undrained = config.pool.endpoints.iter().zip(states).any(|(endpoint, state)| {
        let is_in_family = is_address_of(endpoint, family)
            || config.is_flattened && serves_family(endpoint, state, family);
        is_in_family && !state.drained
    });
    has_undrained && config.pool.all_down == AllDown::Servfail
}

type SiteIds<'a> = FilterMap<Iter<'a, Endpoint>, fn(&Endpoint) -> Option<u32>>;

/// A service's configuration, together with its published state and its counters.
pub struct Service {
    pub config: Arc<model::Service>,
    pub counters: Arc<AnswerCounters>,
    /// The estimated load. Policies see a new value after the next [`Service::publish`].
    pub load: ArcSwap<ServiceLoad>,
    /// The colour assignments. Workers see a new value from their next query.
    pub colour_assignments: ArcSwap<ColourAssignments>,
    /// Whether answers are reported for demand accounting. This is set from the start if the
    /// service has spare addresses, and otherwise once a policy reads demand.
    pub(crate) reports_answers: AtomicBool,
    /// See [`Service::defer_until`].
    deferred_until_ms: AtomicU64,
    pub(crate) client_db: Arc<ClientDb>,
    pub(crate) published: ArcSwap<PublishedState>,
    /// Whether a `[[client]]` rule may pin a client to a site, overriding the policy.
    pub(crate) honours_pins: bool,
    /// The value of [`salt`] for this service.
    pub salt: u64,
    families: [bool; 2],
    has_aliases: bool,
}

impl Service {
    /// Creates a service. `states` must have one entry per configured endpoint.
    pub fn new(
        config: Arc<model::Service>,
        states: &[EndpointState],
        policies: Policies,
        counters: Arc<AnswerCounters>,
        client_db: Arc<ClientDb>,
    ) -> Self {
        let has_sites = config.pool.endpoints.iter().any(|endpoint| endpoint.site.is_some());
        Self {
            published: ArcSwap::new(PublishedState::new(
                &config,
                states,
                &ServiceLoad::default(),
                policies,
            )),
            reports_answers: AtomicBool::new(config.has_spares()),
            deferred_until_ms: AtomicU64::new(0),
            colour_assignments: ArcSwap::default(),
            families: families(&config),
            has_aliases: has_aliases(&config),
            honours_pins: client_db.has_pins() && has_sites,
            salt: salt(&config),
            config,
            counters,
            load: ArcSwap::default(),
            client_db,
        }
    }

    /// Publishes new endpoint states and policies, which each worker uses from its next query.
    ///
    /// Returns the previous state, which a worker may still be reading. Keep it until it has no
    /// other owner, so that no worker has to free it.
    pub fn publish(&self, states: &[EndpointState], policies: Policies) -> Arc<PublishedState> {
        self.published.swap(PublishedState::new(&self.config, states, &self.load.load(), policies))
    }

    /// Has queries wait until this time on the workers' clock, or until it is set to 0. A server
    /// that starts uses it while the service's checks have no results.
    pub fn defer_until(&self, ms: u64) {
        self.deferred_until_ms.store(ms, Ordering::Release);
    }

    /// Returns whether queries must wait.
    #[inline]
    pub fn is_deferred(&self, now_ms: u64) -> bool {
        now_ms < self.deferred_until_ms.load(Ordering::Acquire)
    }

    /// Returns the policies that were published last.
    pub fn policies(&self) -> Policies {
        self.published.load().policies.clone()
    }

    /// Calls `callback` with the name of the selection policy behind `reason`, or with an empty
    /// name if no policy was involved.
    pub fn with_policy_name(&self, reason: Reason, callback: impl FnOnce(&str)) {
        let policies = &self.published.load().policies;
        let rule = match reason {
            Reason::Pinned | Reason::Persistent => None,
            Reason::Canary => policies.trial(Role::Select).map(|trial| &trial.candidate),
            Reason::Policy | Reason::AllDown | Reason::Fault => Some(policies.live(Role::Select)),
        };
        callback(rule.and_then(|rule| rule.binding()).map_or("", |binding| binding.name()));
    }

    /// Returns whether queries for this family's addresses are steered.
    #[inline]
    pub fn has_family(&self, family: Family) -> bool {
        self.families[family as usize]
    }

    /// Calls `callback` with the site ID of each eligible endpoint that is up, so an ID may
    /// repeat. Returns `None` without calling it if all endpoints are down.
    pub fn with_healthy_sites<T>(
        &self,
        family: Family,
        callback: impl FnOnce(SiteIds) -> Option<T>,
    ) -> Option<T> {
        match &self.published.load().families[family as usize] {
            FamilyState::Available(pool) if !pool.view.all_down => {
                let endpoints = pool.view.endpoints.iter();
                callback(endpoints.filter_map(|endpoint| Some(endpoint.site.as_ref()?.id)))
            }
            _ => None,
        }
    }

    /// Returns the index of the eligible endpoint with the lowest cost. Endpoints for which
    /// `cost` returns `None` are skipped.
    pub fn cheapest_endpoint(
        &self,
        family: Family,
        mut cost: impl FnMut(usize) -> Option<f64>,
    ) -> Option<usize> {
        let published = self.published.load();
        let FamilyState::Available(pool) = &published.families[family as usize] else {
            return None;
        };

        pool.indices
            .iter()
            .map(|&index| usize::from(index))
            .filter_map(|index| Some((index, cost(index)?)))
            .min_by(|(_, left), (_, right)| left.total_cmp(right))
            .map(|(index, _)| index)
    }

    /// Returns the family that decides a query whose type matches none of the steered families.
    #[inline]
    pub fn default_family(&self) -> Family {
        if self.has_family(Family::Ipv4) { Family::Ipv4 } else { Family::Ipv6 }
    }

    /// Returns whether any endpoint is answered as a CNAME.
    #[inline]
    pub fn has_aliases(&self) -> bool {
        self.has_aliases
    }
}

/// Returns the value that distinguishes this service's entries in shared tables. Stored affinity
/// entries depend on it, so it must not change between releases.
pub fn salt(service: &model::Service) -> u64 {
    Digest::of(&service.name).prefix()
}

/// Validates a policy by running it against the service with all endpoints up.
pub fn validate_policy(
    validator: &mut Validator,
    config: &model::Service,
    binding: &Binding,
) -> Result<(), Rejection> {
    let states = vec![EndpointState::UNCHECKED; config.pool.endpoints.len()];
    for family in steered_families(config) {
        if let Some(pool) = Pool::new(config, &states, &ServiceLoad::default(), family) {
            validator.validate(binding, family, &pool.view, pool.max_picks)?;
        }
    }
    Ok(())
}
