//! The name server's cores' part: which query is reflected, and where to.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crossbeam_queue::ArrayQueue;
use siphasher::sip128::SipHasher24;
use windrose_clients::{Table, World, join, latency_group, split};
use windrose_dns::Name;
use windrose_model::{Address, Model, Observers};

use crate::token::{Key, hash};
use crate::{Brief, Desk, LIFETIME, Label, Token};

/// Reflections that are saved up for groups which lack a figure.
const RESERVE: f64 = 15.0;
const GROUPS: usize = 250_000;
const WAITING: usize = 4096;
/// A chain that has not been heard of after this many seconds was not finished.
pub(crate) const PATIENCE: u32 = LIFETIME + 2;

/// What outlasts reloads.
pub struct Office {
    secret: Key,
    /// A [`Standing`] for each resolvers' group.
    standings: Table,
    pub(crate) begun: ArrayQueue<Begun>,
    /// For the name server's own site.
    pub desk: Arc<Desk>,
}

pub(crate) struct Begun {
    pub(crate) number: u64,
    pub(crate) resolver: IpAddr,
    pub(crate) was_trusted: bool,
    pub(crate) site: Arc<str>,
    pub(crate) site_id: u32,
    pub(crate) seconds: u32,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Standing {
    /// It is not reflected before this second.
    pub(crate) until: u32,
    pub(crate) strikes: u32,
    /// Whether it has finished its latest chain.
    pub(crate) is_trusted: bool,
    /// The second in which it last finished one.
    pub(crate) finished: u32,
    /// A [`bit`] for each site whose figure rests on too few samples.
    pub(crate) thin: u32,
}

/// Sites that share one get a sample more or less than they should.
pub(crate) fn bit(site_id: u32) -> u32 {
    1 << (site_id % u32::BITS)
}

/// Who answers for a site's zone.
#[derive(Clone, Copy, PartialEq)]
pub enum Staff {
    ThisServer,
    Agent,
    AnotherServer,
}

pub struct Post {
    id: u32,
    pub site: Arc<str>,
    pub zone: Name,
    pub staff: Staff,
    pub brief: Arc<Brief>,
    /// Whether it is known to be answering now.
    pub is_live: AtomicBool,
}

pub struct Director {
    pub zone: Name,
    /// By the site's id.
    pub posts: Vec<Option<Post>>,
    /// Each service's index, by its salt.
    pub services: HashMap<u64, usize>,
    /// The salts of those whose name must not be an alias.
    pub barred: HashSet<u64>,
    share: f64,
    office: Arc<Office>,
}

/// How many reflections a core may make.
#[derive(Default)]
pub struct Budget(f64);

impl Office {
    pub fn new(secret: Key) -> Self {
        let standings = Table::new(GROUPS, 2, SipHasher24::new_with_key(&secret).hash(b"").h1);
        Self { secret, standings, begun: ArrayQueue::new(WAITING), desk: Arc::default() }
    }

    pub(crate) fn standing(&self, resolver: IpAddr) -> Standing {
        let row = self.standings.find(latency_group(resolver));
        let [(until, rest), (finished, thin)] =
            [0, 1].map(|word| split(row.map_or(0, |row| row[word].load(Relaxed))));
        Standing { until, strikes: rest >> 1, is_trusted: rest & 1 == 1, finished, thin }
    }

    /// A full table gives up strangers before those that have finished a chain.
    pub(crate) fn set_standing(&self, resolver: IpAddr, standing: Standing) {
        let row = self
            .standings
            .claim(latency_group(resolver), |row| Some(row[0].load(Relaxed).rotate_right(1)));
        if let Some(row) = row {
            let rest = standing.strikes << 1 | u32::from(standing.is_trusted);
            row[0].store(join(standing.until, rest), Relaxed);
            row[1].store(join(standing.finished, standing.thin), Relaxed);
        }
    }
}

impl Director {
    /// None unless reflection is on. It knows no service yet.
    pub fn new(model: &Model, office: &Arc<Office>) -> Option<Self> {
        let (settings, home) =
            (model.settings.latency.reflect.as_ref()?, model.settings.server.site.as_deref());
        let endpoints = model.services.iter().flat_map(|it| &it.pool.endpoints);
        let addresses: BTreeSet<_> = endpoints
            .filter_map(|it| match it.address {
                Address::Ip(IpAddr::V6(address)) => Some(address),
                _ => None,
            })
            .collect();
        let mut posts: Vec<_> = model.settings.sites.iter().map(|_| None).collect();
        for site in &model.settings.sites {
            let Some((reflector, zone)) = site.reflector.zip(settings.zone_of(site)) else {
                continue;
            };
            let staff = match Observers::of_site(site, home) {
                it if it.server => Staff::ThisServer,
                it if it.is_empty() => Staff::AnotherServer,
                _ => Staff::Agent,
            };
            let key = SipHasher24::new_with_key(&office.secret).hash(&zone).as_bytes();
            let collector =
                site.collector.filter(|_| settings.uses_referral && staff == Staff::Agent);
            let brief = Arc::new(Brief {
                zone: zone.to_string(),
                key,
                reflector,
                collector,
                addresses: addresses.iter().copied().collect(),
            });
            posts[site.id as usize] = Some(Post {
                id: site.id,
                site: site.name.as_str().into(),
                zone,
                staff,
                brief,
                is_live: AtomicBool::new(staff == Staff::ThisServer),
            });
        }
        let (services, barred) = Default::default();
        Some(Self {
            zone: settings.zone.clone(),
            posts,
            services,
            barred,
            share: settings.share,
            office: Arc::clone(office),
        })
    }

    /// Counts a query that could be reflected, and returns whether there is a reflection to spend.
    #[inline]
    pub fn earn(&self, budget: &mut Budget) -> bool {
        budget.0 = (budget.0 + self.share).min(RESERVE + 1.0);
        budget.0 >= 1.0
    }

    /// One of `sites` to send the resolver to, if any is worth it: first those that it has no fresh
    /// figure for.
    pub fn choose(
        &self,
        budget: &Budget,
        world: &World,
        resolver: IpAddr,
        sites: impl Iterator<Item = u32> + Clone,
        now_ms: u64,
        random: u64,
    ) -> Option<&Post> {
        // A resolver may have no way to the other family, and its figure there would be another path's.
        let post = |site: u32| {
            let post = self.posts.get(site as usize)?.as_ref()?;
            let is_in_reach = post.brief.reflector.is_ipv4() == resolver.is_ipv4();
            (is_in_reach && post.is_live.load(Relaxed)).then_some(post)
        };
        let standing = self.office.standing(resolver);
        if seconds(now_ms) < standing.until {
            return None;
        }
        let (lacks, live) = (world.gaps(resolver, now_ms), sites.filter(|&it| post(it).is_some()));
        let is_gap = |site| standing.thin & bit(site) != 0 || lacks(site);
        let has_gap = live.clone().any(is_gap);
        let may_spend = has_gap || budget.0 >= 1.0 + RESERVE * (1.0 - self.share);
        if !may_spend || world.is_off_limits(resolver) {
            return None;
        }
        let mut candidates = live.filter(|&it| !has_gap || is_gap(it));
        let index = random.checked_rem(candidates.clone().count() as u64)?;
        post(candidates.nth(index as usize)?)
    }

    /// The first label of the name to send the resolver to. `picks` has the service's salt, its
    /// addresses and their TTL.
    pub fn begin(
        &self,
        budget: &mut Budget,
        post: &Post,
        resolver: IpAddr,
        picks: (u64, Option<Ipv4Addr>, Option<Ipv6Addr>, u32),
        now_ms: u64,
        random: u64,
    ) -> Option<Label> {
        let ((service, ipv4, ipv6, ttl), number, time) = (picks, random >> 16, seconds(now_ms));
        let (standing, site) = (self.office.standing(resolver), Arc::clone(&post.site));
        let was_trusted = standing.is_trusted;
        let begun = Begun { number, resolver, was_trusted, site, site_id: post.id, seconds: time };
        self.office.begun.push(begun).ok()?;
        budget.0 -= 1.0;
        // One that may be unable to finish risks a single answer at a time.
        if !standing.is_trusted {
            self.office.set_standing(resolver, Standing { until: time + PATIENCE + 1, ..standing });
        }
        let ttl = ttl.min(u16::MAX.into()) as u16;
        Some(
            Token { is_second: false, service, time, number, ttl, ipv4, ipv6: ipv6.map(hash) }
                .write(&post.brief.key),
        )
    }
}

pub(crate) fn seconds(milliseconds: u64) -> u32 {
    (milliseconds / 1000) as u32
}
