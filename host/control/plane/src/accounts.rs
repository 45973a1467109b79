//! Keeps the services' demand accounts, and publishes what they say. Colouring goes by the same
//! answers and logs.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use windrose_clients::{Answer, Client, Demands, latency_group};
use windrose_demand::Account;
use windrose_link::Traffic;
use windrose_model::{Address, parse_name};
use windrose_probe::printable;
use windrose_steer::Outlook;

use crate::Control;
use crate::colouring::Studio;
use crate::control::Current;
use crate::deployment::{Deployment, Watched};

/// Answers are collected this often.
const ROUND: Duration = Duration::from_millis(50);
/// Working out and publishing the figures takes at most one part in so many of the time.
const SHARE: u32 = 10;
/// Services are looked over for a utilisation from their checks this often.
const SURVEY_EVERY_MS: u64 = 2000;
/// Reports that may wait for the next round.
pub(crate) const WAITING_REPORTS: usize = 1024;
/// A log that several nodes hear of is taken from one, until that has been silent for this long.
const LOYALTY_MS: u64 = 5000;
const COMPLAINTS: usize = 1000;

/// An agent's report on a log.
pub(crate) struct Logged {
    pub(crate) site: Arc<str>,
    /// Tells the log apart from all agents' others.
    pub(crate) log: u64,
    pub(crate) traffic: Traffic,
    /// The node that has passed it on, if one has.
    pub(crate) node: Option<String>,
}

#[derive(Default)]
struct Books {
    /// By the service's salt.
    accounts: HashMap<u64, Account>,
    /// What the accounts are for, and the index of each salt's service in it.
    deployment: std::sync::Weak<Deployment>,
    indices: HashMap<u64, usize>,
    /// In a fleet: each service's layout, and the salt that goes with each layout.
    layouts: Vec<u64>,
    salts: HashMap<u64, u64>,
    /// By log: who has passed on its last report that was taken, and when.
    sources: HashMap<u64, (Option<String>, u64)>,
    surveyed: u64,
    complaints: HashSet<String>,
}

impl Control {
    pub(crate) async fn keep_accounts(self: Arc<Self>) {
        let (mut books, mut rested) = (Books::default(), Instant::now());
        loop {
            tokio::time::sleep(ROUND).await;
            let Ok(current) = self.current().await else { continue };
            let (started, deployment) = (Instant::now(), Arc::downgrade(&current.deployment));
            let settles = started >= rested;
            let round = self.blocking(move |control| {
                let changed = books.round(control, &current, settles);
                (books, changed)
            });
            let changed;
            (books, changed) = round.await.unwrap_or_default();
            self.publish_services(&deployment, changed).await;
            if settles {
                rested = started + SHARE * started.elapsed();
            }
        }
    }
}

impl Books {
    /// Returns the services whose outlook has changed.
    fn round(&mut self, control: &Control, current: &Current, settles: bool) -> Vec<usize> {
        let (deployment, now) = (&current.deployment, control.board.now());
        let Some(demands) = &deployment.snapshot.world.demands else { return Vec::new() };
        let mut studio = control.studio();
        let (fleet, is_new) =
            (control.fleet.get(), self.deployment.as_ptr() != Arc::as_ptr(deployment));
        if is_new {
            self.follow(deployment, demands, fleet.is_some());
        }
        let leads = fleet.is_none_or(|it| it.leader().as_deref() == Some(&it.broker.node));
        studio
            .iter_mut()
            .filter(|it| is_new || it.leads != leads)
            .for_each(|it| it.follow(deployment, leads, now));
        let (settings, mut groups) = (
            &deployment.config.model.settings.demand,
            self.accounts.values().map(Account::groups).sum(),
        );
        let own = std::iter::from_fn(|| demands.answers.pop()).take(demands.answers.capacity());
        for (answer, is_own) in own
            .map(|it| (it, true))
            .chain(fleet.into_iter().flat_map(|it| it.take_answers()).map(|it| (it, false)))
        {
            let salt = if is_own { Some(&answer.service) } else { self.salts.get(&answer.service) };
            let Some((&service, &index)) = salt.and_then(|it| self.indices.get_key_value(it))
            else {
                continue;
            };
            let answer = Answer { service, ..answer };
            if let Some(fleet) = fleet.filter(|_| is_own) {
                fleet.share_answer(Answer { service: self.layouts[index], ..answer });
            }
            studio.iter_mut().for_each(|it| it.see_answer(answer));
            let account = self.open(&deployment.services[index], demands, now);
            groups -= account.groups();
            account.take_answer(answer, groups + account.groups() < settings.groups);
            groups += account.groups();
        }
        for logged in std::iter::from_fn(|| control.logged.pop()).take(WAITING_REPORTS) {
            if fleet.is_some() && !self.is_from_source(&logged, now) {
                continue;
            }
            if let Err(cause) = self.take(&logged, deployment, demands, studio.as_deref_mut(), now)
            {
                let complaint =
                    printable(&format!("a log at site {} is passed over: {cause}", logged.site));
                if self.complaints.len() < COMPLAINTS && self.complaints.insert(complaint.clone()) {
                    tracing::warn!("{complaint}");
                }
            }
        }
        control.demand_groups.store(groups, Relaxed);
        if !settles {
            return Vec::new();
        }
        studio.iter_mut().for_each(|it| it.tick(control, current, now));
        drop(studio);
        if now >= self.surveyed + SURVEY_EVERY_MS {
            self.surveyed = now;
            self.sources.retain(|_, (_, at)| now < *at + LOYALTY_MS);
            for watched in deployment.services.iter().filter(|it| it.figures.has_utilisation) {
                self.open(watched, demands, now);
            }
            // A flood of made-up subnets must not keep real groups out for long.
            if groups >= settings.groups {
                self.accounts.values_mut().for_each(Account::shed);
            }
        }
        let due = self.accounts.iter_mut().filter(|(_, account)| account.is_due(now));
        let changed = due.filter_map(|(salt, account)| {
            let index = *self.indices.get(salt)?;
            let watched = &deployment.services[index];
            let outlook = Arc::new(account.settle(now, &watched.states(&current.drains), settings));
            let before: Arc<Outlook> = watched.service.outlook.swap(Arc::clone(&outlook));
            (before != outlook).then_some(index)
        });
        changed.collect()
    }

    fn is_from_source(&mut self, logged: &Logged, now: u64) -> bool {
        let (source, at) =
            self.sources.entry(logged.log).or_insert_with(|| (logged.node.clone(), now));
        (*source == logged.node).then(|| *at = now).is_some()
    }

    fn follow(&mut self, deployment: &Arc<Deployment>, demands: &Arc<Demands>, is_in_fleet: bool) {
        self.layouts =
            deployment.services.iter().filter(|_| is_in_fleet).map(Watched::layout).collect();
        self.salts = self
            .layouts
            .iter()
            .zip(deployment.services.iter())
            .map(|(&layout, it)| (layout, it.service.salt))
            .collect();
        self.deployment = Arc::downgrade(deployment);
        self.indices = deployment
            .services
            .iter()
            .enumerate()
            .map(|(index, it)| (it.service.salt, index))
            .collect();
        self.complaints.clear();
        self.accounts.retain(|salt, account| {
            let service = self.indices.get(salt).map(|&index| &deployment.services[index].service);
            service.map(|it| account.reload(&it.config, demands)).is_some()
        });
    }

    fn open(&mut self, watched: &Watched, demands: &Arc<Demands>, now: u64) -> &mut Account {
        let new = || Account::new(Arc::clone(&watched.service.config), Arc::clone(demands), now);
        self.accounts.entry(watched.service.salt).or_insert_with(new)
    }

    fn take(
        &mut self,
        logged: &Logged,
        deployment: &Deployment,
        demands: &Arc<Demands>,
        mut studio: Option<&mut Studio>,
        now: u64,
    ) -> Result<(), String> {
        let Traffic { service, address, span_ms, requests, clients, .. } = &logged.traffic;
        let watched = parse_name(service).ok().and_then(|name| deployment.get(&name));
        let watched = watched.ok_or_else(|| format!("there is no service {service}"))?;
        let parsed = address.parse::<Address>()?;
        let found =
            (0..).zip(&watched.service.config.pool.endpoints).find_map(|(index, it): (u16, _)| {
                let site = it.site.as_ref().filter(|site| *site.name == *logged.site)?.id;
                let spare = it
                    .spares
                    .iter()
                    .position(|&spare| parsed == Address::Ip(spare))
                    .map(|at| (index, at as u8));
                (it.address == parsed || spare.is_some()).then_some((index, spare, site))
            });
        let (endpoint, spare, site) =
            found.ok_or_else(|| format!("{service} has no endpoint {address} at that site"))?;
        let (account, span) =
            (self.open(watched, demands, now), f64::from(*span_ms.max(&100)) / 1000.0);
        let log = logged.log ^ spare.map_or(0, |(_, index)| (u64::from(index) + 1) << 32);
        account.take_report(
            endpoint.into(),
            log,
            span,
            *requests as f64,
            now,
            &deployment.config.model.settings.demand,
        );
        for visits in clients {
            let resolver =
                studio.as_mut().and_then(|it| it.see_visits(watched, spare, visits, now));
            if let (Some(studio), Some(resolver), Some(microseconds)) =
                (&mut studio, resolver, visits.microseconds)
            {
                studio.compare(deployment, resolver, site, microseconds, now);
            }
            // A resolver that sends no subnets may also be in the clients' own network.
            let own = [Client::in_subnet(visits.network).group(), latency_group(visits.network)];
            let _ = resolver
                .into_iter()
                .chain(own)
                .any(|group| account.attribute(group, visits.requests.into()));
        }
        Ok(())
    }
}
