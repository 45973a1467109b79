//! The workers' part of reflection: which queries are reflected, and to which site.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use windrose_clients::{ClientDb, hash_ipv6};
use windrose_dns::Name;
use windrose_model::{Address, Model, Observers};

use crate::state::{Reflection, ResolverState, TIMEOUT_SECONDS, seconds, site_bit};
use crate::{Label, ReflectionState, ReflectorConfig, Token};

/// A worker saves up this many reflections for resolvers that lack a measurement.
const RESERVE: f64 = 15.0;

/// The process that answers for a site's zone.
#[derive(Clone, Copy, PartialEq)]
pub enum ReflectorHost {
    ThisServer,
    Agent,
    AnotherServer,
}

/// A site that resolvers can be reflected to.
pub struct ReflectionSite {
    id: u32,
    /// The site's name.
    pub name: Arc<str>,
    pub zone: Name,
    pub host: ReflectorHost,
    pub config: Arc<ReflectorConfig>,
    /// Whether its reflector is known to be answering now.
    pub is_live: AtomicBool,
}

/// Chooses the queries to reflect under one configuration, and starts their reflections.
pub struct ReflectionScheduler {
    /// The reflection zone, which has each site's zone directly under it.
    pub zone: Name,
    /// The sites that have a reflector, by site id.
    pub sites: Vec<Option<ReflectionSite>>,
    /// Each service's index, by its salt.
    pub services: HashMap<u64, usize>,
    /// The salts of the services whose name must not be a CNAME.
    pub no_cname: HashSet<u64>,
    /// The share of eligible queries that may be reflected.
    share: f64,
    state: Arc<ReflectionState>,
}

/// The number of reflections that one worker may start. Each eligible query adds a fraction.
#[derive(Default)]
pub struct ReflectionBudget(f64);

impl ReflectionScheduler {
    /// Returns `None` if reflection is off. The caller fills in the services.
    pub fn new(model: &Model, state: &Arc<ReflectionState>) -> Option<Self> {
        let settings = model.settings.latency.reflect.as_ref()?;
        let own_site = model.settings.server.site.as_deref();
        let addresses = ipv6_endpoints(model);

        let mut sites: Vec<_> = model.settings.sites.iter().map(|_| None).collect();
        for site in &model.settings.sites {
            let Some(reflector) = site.reflector else { continue };
            let Some(zone) = settings.zone_of(site) else { continue };

            let observers = Observers::of_site(site, own_site);
            let host = if observers.server {
                ReflectorHost::ThisServer
            } else if observers.is_empty() {
                ReflectorHost::AnotherServer
            } else {
                ReflectorHost::Agent
            };

            let config = ReflectorConfig {
                zone: zone.to_string(),
                key: state.site_key(&zone),
                reflector,
                collector: site
                    .collector
                    .filter(|_| settings.uses_referral && host == ReflectorHost::Agent),
                addresses: addresses.iter().copied().collect(),
            };
            sites[site.id as usize] = Some(ReflectionSite {
                id: site.id,
                name: site.name.as_str().into(),
                zone,
                host,
                config: Arc::new(config),
                is_live: AtomicBool::new(host == ReflectorHost::ThisServer),
            });
        }

        Some(Self {
            zone: settings.zone.clone(),
            sites,
            services: HashMap::new(),
            no_cname: HashSet::new(),
            share: settings.share,
            state: Arc::clone(state),
        })
    }

    /// Adds an eligible query to the budget, and returns whether the budget allows a reflection.
    #[inline]
    pub fn accrue(&self, budget: &mut ReflectionBudget) -> bool {
        budget.0 = (budget.0 + self.share).min(RESERVE + 1.0);
        budget.0 >= 1.0
    }

    /// Chooses one of `site_ids` to reflect a resolver to, if a reflection is worthwhile.
    ///
    /// Sites for which the resolver lacks a fresh measurement come first.
    pub fn choose_site(
        &self,
        budget: &ReflectionBudget,
        clients: &ClientDb,
        resolver: IpAddr,
        site_ids: impl Iterator<Item = u32> + Clone,
        now_ms: u64,
        random: u64,
    ) -> Option<&ReflectionSite> {
        let state = self.state.resolver(resolver);
        if seconds(now_ms) < state.backoff_until {
            return None;
        }

        let is_unmeasured = clients.unmeasured_sites(resolver, now_ms);
        let needs_sample = |id| state.undersampled_sites & site_bit(id) != 0 || is_unmeasured(id);
        let reachable = site_ids.filter(|&id| self.reachable_site(id, resolver).is_some());

        let is_needed = reachable.clone().any(needs_sample);
        let has_surplus = budget.0 >= 1.0 + RESERVE * (1.0 - self.share);
        if !(is_needed || has_surplus) || clients.forbids_measuring(resolver) {
            return None;
        }

        let mut candidates = reachable.filter(|&id| !is_needed || needs_sample(id));
        let index = random.checked_rem(candidates.clone().count() as u64)?;
        self.reachable_site(candidates.nth(index as usize)?, resolver)
    }

    /// Returns a site if its reflector is live and in the resolver's address family.
    ///
    /// A resolver may have no route in the other family, and its RTT there would be that of a
    /// different path.
    #[inline]
    fn reachable_site(&self, id: u32, resolver: IpAddr) -> Option<&ReflectionSite> {
        let site = self.sites.get(id as usize)?.as_ref()?;
        let is_same_family = site.config.reflector.is_ipv4() == resolver.is_ipv4();

        (is_same_family && site.is_live.load(Relaxed)).then_some(site)
    }

    /// Starts a reflection, and returns the first label of the CNAME target to answer with.
    ///
    /// `answer` has the service's salt, the addresses that were chosen, and their TTL. Returns
    /// `None` if too many reflections are waiting for the tracker.
    pub fn start(
        &self,
        budget: &mut ReflectionBudget,
        site: &ReflectionSite,
        resolver: IpAddr,
        answer: (u64, Option<Ipv4Addr>, Option<Ipv6Addr>, u32),
        now_ms: u64,
        random: u64,
    ) -> Option<Label> {
        let id = random >> 16;
        let now = seconds(now_ms);
        let state = self.state.resolver(resolver);

        let reflection = Reflection {
            id,
            resolver,
            was_trusted: state.is_trusted,
            site: Arc::clone(&site.name),
            site_id: site.id,
            started_at: now,
        };
        self.state.started.push(reflection).ok()?;
        budget.0 -= 1.0;

        // An untrusted resolver may be unable to follow the chain, so it risks only one answer at
        // a time.
        if !state.is_trusted {
            let backoff_until = now + TIMEOUT_SECONDS + 1;
            self.state.set_resolver(resolver, ResolverState { backoff_until, ..state });
        }

        let (service, ipv4, ipv6, ttl) = answer;
        let token = Token {
            is_second_hop: false,
            service,
            time: now,
            id,
            ttl: ttl.min(u16::MAX.into()) as u16,
            ipv4,
            ipv6_hash: ipv6.map(hash_ipv6),
        };
        Some(token.encode(&site.config.key))
    }
}

fn ipv6_endpoints(model: &Model) -> BTreeSet<Ipv6Addr> {
    model
        .services
        .iter()
        .flat_map(|service| &service.pool.endpoints)
        .filter_map(|endpoint| match endpoint.address {
            Address::Ip(IpAddr::V6(address)) => Some(address),
            _ => None,
        })
        .collect()
}
