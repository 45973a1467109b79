//! The demand accounts of one deployment's services.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};

use windrose_agents::SiteTraffic;
use windrose_clients::{AnswerEvent, Client, DemandTable, resolver_group};
use windrose_colour::SpareId;
use windrose_demand::DemandEstimator;
use windrose_link::TrafficReport;
use windrose_model::{Address, Service, Services};
use windrose_probe::printable;
use windrose_publisher::{Deployment, ServiceRuntime};

use crate::leases::Leases;

/// Services are searched for a utilisation from their checks this often.
const SCAN_INTERVAL_MS: u64 = 2000;
/// A log that several nodes pass on is taken from one, until that has been silent for this long.
const SOURCE_TIMEOUT_MS: u64 = 5000;
const MAX_LOGGED_ERRORS: usize = 1000;
/// A report is taken to span at least this long, so that its rate stays finite.
const MIN_SPAN_MS: u32 = 100;

#[derive(Default)]
pub(crate) struct Accounts {
    /// By the service's salt.
    accounts: HashMap<u64, DemandEstimator>,
    /// What the accounts are for.
    deployment: Weak<Deployment>,
    /// The services of that deployment's model.
    services: Services,
    /// Each service's index in the deployment, by its salt.
    by_salt: HashMap<u64, usize>,
    /// The same by its layout hash. It is filled when another node's answer first needs it.
    by_layout: HashMap<u64, usize>,
    /// For each log: the node that has passed on its last accepted report, and when.
    sources: HashMap<u64, (Option<String>, u64)>,
    last_scan: u64,
    logged_errors: HashSet<String>,
}

/// One round of adding answers and access logs to the accounts.
pub(crate) struct Round<'a> {
    accounts: &'a mut Accounts,
    deployment: &'a Deployment,
    demands: &'a Arc<DemandTable>,
    leases: Option<&'a mut Leases>,
    now: u64,
    /// The client groups in all accounts.
    pub(crate) groups: usize,
}

/// The endpoint that an access log is of.
struct LoggedEndpoint {
    index: u16,
    site: u32,
    /// Set if the log is of one of its spare addresses.
    spare: Option<SpareId>,
}

impl Accounts {
    /// Moves the accounts to another deployment, and returns whether it is another.
    pub(crate) fn follow(
        &mut self,
        deployment: &Arc<Deployment>,
        demands: &Arc<DemandTable>,
    ) -> bool {
        if self.deployment.as_ptr() == Arc::as_ptr(deployment) {
            return false;
        }

        self.deployment = Arc::downgrade(deployment);
        let services = &deployment.model.services;
        if !services.shares_order_with(&std::mem::replace(&mut self.services, services.clone())) {
            let salts = deployment.services.iter().map(|service| service.served.salt);
            self.by_salt = salts.zip(0..).collect();
        }
        self.by_layout = HashMap::new();
        self.logged_errors.clear();
        self.accounts.retain(|salt, account| {
            let Some(&index) = self.by_salt.get(salt) else { return false };
            account.reload(deployment.services[index].config(), demands);
            true
        });
        true
    }

    pub(crate) fn begin_round<'a>(
        &'a mut self,
        deployment: &'a Deployment,
        demands: &'a Arc<DemandTable>,
        leases: Option<&'a mut Leases>,
        now: u64,
    ) -> Round<'a> {
        Round { groups: self.groups(), accounts: self, deployment, demands, leases, now }
    }

    /// Works out the load of each service whose account is due, and publishes it if it has changed.
    pub(crate) fn settle(&mut self, deployment: &Deployment, demands: &Arc<DemandTable>, now: u64) {
        let settings = &deployment.settings().demand;
        if now >= self.last_scan + SCAN_INTERVAL_MS {
            self.last_scan = now;
            self.sources.retain(|_, (_, last_report)| now < *last_report + SOURCE_TIMEOUT_MS);
            for service in
                deployment.services.iter().filter(|service| service.health.has_utilisation())
            {
                self.account(service, demands, now);
            }
            // A flood of made-up subnets must not keep real groups out for long.
            if self.groups() >= settings.groups {
                self.accounts.values_mut().for_each(DemandEstimator::evict_quietest);
            }
        }

        for (salt, account) in self.accounts.iter_mut().filter(|(_, account)| account.is_due(now)) {
            let Some(&index) = self.by_salt.get(salt) else { continue };
            let service = &deployment.services[index];
            let load = Arc::new(account.update(now, &service.states(), settings));
            if service.served.load.swap(Arc::clone(&load)) != load {
                service.publish();
            }
        }
    }

    fn groups(&self) -> usize {
        self.accounts.values().map(DemandEstimator::group_count).sum()
    }

    fn account(
        &mut self,
        service: &ServiceRuntime,
        demands: &Arc<DemandTable>,
        now: u64,
    ) -> &mut DemandEstimator {
        let new = || DemandEstimator::new(Arc::clone(service.config()), Arc::clone(demands), now);
        self.accounts.entry(service.served.salt).or_insert_with(new)
    }

    /// Returns whether a report has come the same way as the last accepted one of its log.
    fn is_from_chosen_source(&mut self, report: &SiteTraffic, now: u64) -> bool {
        let (source, last_report) =
            self.sources.entry(report.log_id).or_insert_with(|| (report.via_node.clone(), now));
        if *source == report.via_node {
            *last_report = now;
        }
        *source == report.via_node
    }
}

impl Round<'_> {
    /// Adds an answer that a worker has given, and returns it in the form for other nodes.
    pub(crate) fn add_own_answer(&mut self, answer: AnswerEvent) -> Option<AnswerEvent> {
        let service = &self.deployment.services[*self.accounts.by_salt.get(&answer.service)?];
        self.add_answer(service, answer);
        Some(AnswerEvent { service: service.layout(), ..answer })
    }

    /// Adds another node's answer, if its service has the same endpoints here.
    pub(crate) fn add_replicated_answer(&mut self, answer: AnswerEvent) {
        let services = &self.deployment.services;
        if self.accounts.by_layout.is_empty() {
            self.accounts.by_layout =
                services.iter().map(|service| service.layout()).zip(0..).collect();
        }
        if let Some(&index) = self.accounts.by_layout.get(&answer.service) {
            let service = &services[index];
            self.add_answer(service, AnswerEvent { service: service.served.salt, ..answer });
        }
    }

    pub(crate) fn add_traffic(&mut self, report: &SiteTraffic) {
        if !self.accounts.is_from_chosen_source(report, self.now) {
            return;
        }
        let Err(error) = self.try_add_traffic(report) else { return };

        let site = printable(&report.site);
        let error = printable(&error);
        let logged = &mut self.accounts.logged_errors;
        if logged.len() < MAX_LOGGED_ERRORS && logged.insert(format!("{site} {error}")) {
            tracing::warn!(%site, %error, "an access log is ignored");
        }
    }

    fn add_answer(&mut self, service: &ServiceRuntime, answer: AnswerEvent) {
        if let Some(leases) = &mut self.leases {
            leases.record_answer(answer);
        }

        let has_room = self.groups < self.deployment.settings().demand.groups;
        let account = self.accounts.account(service, self.demands, self.now);
        self.groups -= account.group_count();
        account.record_answer(answer, has_room);
        self.groups += account.group_count();
    }

    fn try_add_traffic(&mut self, report: &SiteTraffic) -> Result<(), String> {
        let TrafficReport { service: name, address, span_ms, requests, clients, .. } =
            &report.traffic;
        let service = self
            .deployment
            .service_named(name)
            .ok_or_else(|| format!("there is no service {name}"))?;
        let LoggedEndpoint { index, site, spare } =
            find_endpoint(service.config(), &address.parse()?, &report.site)
                .ok_or_else(|| format!("{name} has no endpoint {address} at that site"))?;

        let account = self.accounts.account(service, self.demands, self.now);
        let seconds = f64::from(*span_ms.max(&MIN_SPAN_MS)) / 1000.0;
        let log_id = report.log_id ^ spare.map_or(0, |(_, spare)| (u64::from(spare) + 1) << 32);
        let settings = &self.deployment.settings().demand;
        account.record_report(index.into(), log_id, seconds, *requests as f64, self.now, settings);

        for visits in clients {
            let mut resolver = None;
            if let Some(leases) = &mut self.leases {
                resolver = leases.record_requests(service, spare, visits, self.now);
                if let Some((resolver, microseconds)) = resolver.zip(visits.min_rtt_micros) {
                    leases.compare_rtt(self.deployment, resolver, site, microseconds, self.now);
                }
            }

            // A resolver that sends no ECS may also be in the clients' own network.
            let own_groups =
                [Client::from_ecs(visits.network).group(), resolver_group(visits.network)];
            for group in resolver.into_iter().chain(own_groups) {
                if account.attribute(group, visits.requests.into()) {
                    break;
                }
            }
        }
        Ok(())
    }
}

/// Finds the endpoint at a site that has an address, as its own or as a spare.
fn find_endpoint(service: &Service, address: &Address, site: &str) -> Option<LoggedEndpoint> {
    (0..).zip(&service.pool.endpoints).find_map(|(index, endpoint)| {
        let site = endpoint.site.as_ref().filter(|found| found.name == site)?.id;
        let spare = endpoint.spares.iter().position(|&spare| *address == Address::Ip(spare));
        let spare = spare.map(|spare| (index, spare as u8));
        (endpoint.address == *address || spare.is_some()).then_some(LoggedEndpoint {
            index,
            site,
            spare,
        })
    })
}
