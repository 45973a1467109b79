//! A service as the cores see it.

use std::iter::FilterMap;
use std::slice::Iter;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use arc_swap::ArcSwap;
use windrose_clients::World;
use windrose_model::{self as model, AllDown};
use windrose_policy::{Audition, Binding, Digest, Endpoint, Family, Picks, Rejection, Role};

use crate::eligibility::{FAMILIES, families, has_aliases, is_address_of, serves};
use crate::pool::Pool;
use crate::{EndpointState, Outlook, Policies, Reason, Tally, Tints};

/// What a family can answer with.
pub(crate) enum Offer {
    Pool(Pool),
    /// The operator has drained the whole family, and clients can use the other one.
    Nothing,
    Failure,
}

/// The part of a service that changes while it runs. It is replaced whole.
pub struct Live {
    pub(crate) version: u64,
    pub(crate) offers: [Offer; 2],
    pub(crate) policies: Policies,
    /// Empty unless the service has spare addresses, or answers with those of host names.
    pub(crate) states: Vec<EndpointState>,
}

impl Live {
    fn new(
        config: &model::Service,
        states: &[EndpointState],
        outlook: &Outlook,
        policies: Policies,
    ) -> Arc<Self> {
        static NEXT_VERSION: AtomicU64 = AtomicU64::new(1);
        let exists = families(config);
        let pools = FAMILIES.map(|family| {
            exists[family as usize].then(|| Pool::new(config, states, outlook, family)).flatten()
        });
        let any_pool = pools.iter().any(Option::is_some);
        let mut offers = pools.map(|pool| pool.map_or(Offer::Failure, Offer::Pool));
        for (offer, family) in offers.iter_mut().zip(FAMILIES) {
            let mut members = config.pool.endpoints.iter().zip(states);
            let any_undrained = members.any(|(it, state)| {
                (is_address_of(it, family) || config.is_flattened && serves(it, state, family))
                    && !state.drained
            });
            let must_fail = any_undrained && config.pool.all_down == AllDown::Servfail;
            if matches!(offer, Offer::Failure) && any_pool && !must_fail {
                *offer = Offer::Nothing;
            }
        }
        let states =
            if config.has_spares() || config.is_flattened { states.into() } else { Vec::new() };
        Arc::new(Self {
            version: NEXT_VERSION.fetch_add(1, Ordering::Relaxed),
            offers,
            policies,
            states,
        })
    }
}

type Sites<'a> = FilterMap<Iter<'a, Endpoint>, fn(&Endpoint) -> Option<u32>>;

pub struct Service {
    pub config: Arc<model::Service>,
    pub tally: Arc<Tally>,
    /// Policies get it with the next `publish`.
    pub outlook: ArcSwap<Outlook>,
    /// Cores heed it from their next query.
    pub tints: ArcSwap<Tints>,
    /// Whether its answers are handed to the control plane. They are once a policy has read demand, and
    /// if it has spare addresses.
    pub(crate) is_accounted: AtomicBool,
    pub(crate) world: Arc<World>,
    pub(crate) live: ArcSwap<Live>,
    /// Whether a `[[client]]` rule may choose the site for the policy.
    pub(crate) heeds_pins: bool,
    pub salt: u64,
    families: [bool; 2],
    has_aliases: bool,
}

impl Service {
    /// `states` has an entry for each of the configuration's endpoints.
    pub fn new(
        config: Arc<model::Service>,
        states: &[EndpointState],
        policies: Policies,
        tally: Arc<Tally>,
        world: Arc<World>,
    ) -> Self {
        let live = ArcSwap::new(Live::new(&config, states, &Outlook::default(), policies));
        Self {
            is_accounted: AtomicBool::new(config.has_spares()),
            tints: ArcSwap::default(),
            families: families(&config),
            has_aliases: has_aliases(&config),
            heeds_pins: world.has_pins()
                && config.pool.endpoints.iter().any(|it| it.site.is_some()),
            salt: salt(&config),
            config,
            tally,
            outlook: ArcSwap::default(),
            world,
            live,
        }
    }

    /// Takes effect on every core with its next query. A core may still be reading the returned
    /// state: keep it until it has no other owner, so that no core has to free it.
    pub fn publish(&self, states: &[EndpointState], policies: Policies) -> Arc<Live> {
        self.live.swap(Live::new(&self.config, states, &self.outlook.load(), policies))
    }

    pub fn policies(&self) -> Policies {
        self.live.load().policies.clone()
    }

    /// Calls `work` with the name of the selection policy that a reason stands for; empty for none.
    pub fn with_policy_name(&self, reason: Reason, work: impl FnOnce(&str)) {
        let policies = &self.live.load().policies;
        let decider = match reason {
            Reason::Pinned | Reason::Persistent => None,
            Reason::Canary => policies.trial(Role::Select).map(|it| &it.candidate),
            Reason::Policy | Reason::AllDown | Reason::Fault => Some(policies.live(Role::Select)),
        };
        work(decider.and_then(|it| it.binding()).map_or("", |it| it.name()));
    }

    /// Whether queries for this family's addresses are steered.
    #[inline]
    pub fn has(&self, family: Family) -> bool {
        self.families[family as usize]
    }

    /// Calls `work` with the ids of the sites that have an eligible endpoint which is up. One may come
    /// several times.
    pub fn with_sites<T>(
        &self,
        family: Family,
        work: impl FnOnce(Sites) -> Option<T>,
    ) -> Option<T> {
        match &self.live.load().offers[family as usize] {
            Offer::Pool(pool) if !pool.view.all_down => {
                work(pool.view.endpoints.iter().filter_map(|it| Some(it.site.as_ref()?.id)))
            }
            _ => None,
        }
    }

    /// The index of the eligible endpoint that costs least, of those that have a cost.
    pub fn cheapest(
        &self,
        family: Family,
        mut cost: impl FnMut(usize) -> Option<f64>,
    ) -> Option<usize> {
        let Offer::Pool(pool) = &self.live.load().offers[family as usize] else { return None };
        let indices = (0..pool.view.endpoints.len() as u16).map(|position| {
            let mut picks = Picks::from_iter([position]);
            pool.to_indices(&mut picks);
            usize::from(picks[0])
        });
        indices
            .filter_map(|index| Some((index, cost(index)?)))
            .min_by(|a, b| a.1.total_cmp(&b.1))
            .map(|it| it.0)
    }

    /// The family that decides queries which name none that the service has.
    pub fn main_family(&self) -> Family {
        if self.has(Family::Ipv4) { Family::Ipv4 } else { Family::Ipv6 }
    }

    /// Whether any endpoint is answered as a CNAME.
    #[inline]
    pub fn has_aliases(&self) -> bool {
        self.has_aliases
    }
}

/// Sets a service's entries in the host's tables apart from others'. Saved ties depend on it.
pub fn salt(service: &model::Service) -> u64 {
    Digest::of(&service.name).prefix()
}

/// Tries a policy on a service whose endpoints are all up.
pub fn audition(
    audition: &mut Audition,
    config: &model::Service,
    binding: &Binding,
) -> Result<(), Rejection> {
    let states = vec![EndpointState::UNCHECKED; config.pool.endpoints.len()];
    for (family, _) in FAMILIES.into_iter().zip(families(config)).filter(|(_, exists)| *exists) {
        if let Some(pool) = Pool::new(config, &states, &Outlook::default(), family) {
            audition.hear(binding, family, &pool.view, pool.wanted)?;
        }
    }
    Ok(())
}
