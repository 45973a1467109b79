//! Summarises what is wrong, in a size that does not grow with the number of services. It changes
//! nothing.

mod alerts;
mod service;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use windrose_answer::WorkerCounters;
use windrose_api::{Condition, ControlError, Identity, Overview, OverviewQuery, SiteSummary};
use windrose_publisher::{Deployment, ServiceRuntime};
use windrose_supervisor::blocking;

use crate::handles::AdminHandles;
use crate::page::PageChecker;
use crate::status::{site, troubles};

const MAX_UNHEALTHY_SERVICES: usize = 20;
const SERVICES_PER_PAGE: usize = 50;

/// Builds the overview. A token that is limited to some services sees only those and their sites.
pub(crate) async fn report(
    handles: Arc<AdminHandles>,
    page_checker: &Arc<PageChecker>,
    identity: Identity,
    query: OverviewQuery,
) -> Result<Overview, ControlError> {
    let deployment = handles.publisher.deployment()?;
    let upstream_errors = handles.forwarding.errors().await;
    let page_checker = Arc::clone(page_checker);
    let builder = OverviewBuilder { handles, page_checker, deployment, identity };
    Ok(blocking(move || builder.build(query, upstream_errors)).await)
}

struct OverviewBuilder {
    handles: Arc<AdminHandles>,
    page_checker: Arc<PageChecker>,
    deployment: Arc<Deployment>,
    identity: Identity,
}

impl OverviewBuilder {
    fn build(&self, query: OverviewQuery, upstream_errors: Vec<String>) -> Overview {
        let handles = &self.handles;
        let shared = handles.publisher.shared();
        let now_ms = shared.now_ms();

        let visible = self.visible_services();
        let counts = Counts::of(&visible, now_ms);
        let unhealthy = counts.unhealthy.iter().take(MAX_UNHEALTHY_SERVICES);

        let filter = query.filter.unwrap_or_default().trim().to_lowercase();
        let matching = visible.iter().filter(|runtime| runtime.name.contains(&filter));
        let page = matching.clone().skip(query.skip).take(SERVICES_PER_PAGE);

        let queries = if self.is_unlimited() {
            shared.total(WorkerCounters::queries)
        } else {
            visible.iter().map(|runtime| runtime.served.counters.replies()).sum()
        };
        let mut overview = Overview {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: now_ms as f64 / 1000.0,
            queries,
            alerts: Vec::new(),
            conditions: counts.conditions,
            troubles: unhealthy.map(|(_, runtime)| service::summary(runtime, now_ms)).collect(),
            matching: matching.count(),
            services: page.map(|runtime| service::summary(runtime, now_ms)).collect(),
            sites: self.sites(&counts.by_site),
            fleet: None,
        };

        if self.is_unlimited() {
            overview.fleet = handles.replication.status();
            let reload_error = handles.changes.reload_error();
            overview.alerts =
                alerts::collect(reload_error, &overview.sites, overview.fleet.as_ref());
            let troubles = troubles::collect(handles, &self.deployment, upstream_errors);
            overview.alerts.extend(troubles::messages(troubles));
        }
        overview
    }

    fn is_unlimited(&self) -> bool {
        self.identity.services.is_none()
    }

    /// Returns the services that the token covers, sorted by name.
    fn visible_services(&self) -> Vec<&ServiceRuntime> {
        let all = self.deployment.services.iter().map(|runtime| &**runtime);
        let mut visible: Vec<_> =
            all.filter(|runtime| self.identity.may_see(&runtime.name)).collect();
        visible.sort_by(|a, b| a.name.cmp(&b.name));
        visible
    }

    fn sites(&self, by_site: &HashMap<u32, EndpointCount>) -> Vec<SiteSummary> {
        let drains = self.handles.publisher.drains();
        let mut summaries = Vec::new();
        for config in &self.deployment.settings().sites {
            let count = by_site.get(&config.id).copied();
            if count.is_none() && !self.is_unlimited() {
                continue;
            }

            let count = count.unwrap_or_default();
            summaries.push(SiteSummary {
                status: site::status(config, &self.handles.agents, &self.deployment),
                drained: drains.sites.contains(&config.name),
                endpoints: count.total,
                up: count.up,
                can_fetch: self.page_checker.can_fetch_from(config),
            });
        }
        summaries
    }
}

/// What one pass over the services finds.
#[derive(Default)]
struct Counts<'a> {
    conditions: BTreeMap<Condition, usize>,
    /// The services that are not healthy, worst first.
    unhealthy: Vec<(Condition, &'a ServiceRuntime)>,
    /// The endpoints of each site that has any, by its id.
    by_site: HashMap<u32, EndpointCount>,
}

#[derive(Clone, Copy, Default)]
struct EndpointCount {
    total: usize,
    up: usize,
}

impl<'a> Counts<'a> {
    fn of(services: &[&'a ServiceRuntime], now_ms: u64) -> Self {
        let mut counts = Self::default();
        for &runtime in services {
            let states = runtime.states();
            for (endpoint, state) in runtime.config().pool.endpoints.iter().zip(&states) {
                if let Some(site) = &endpoint.site {
                    let count = counts.by_site.entry(site.id).or_default();
                    count.total += 1;
                    count.up += usize::from(state.up);
                }
            }

            let condition = service::condition(runtime, &states, now_ms);
            *counts.conditions.entry(condition).or_default() += 1;
            if condition != Condition::Healthy {
                counts.unhealthy.push((condition, runtime));
            }
        }
        counts.unhealthy.sort_by_key(|(condition, _)| *condition);
        counts
    }
}
