//! The running probes: one for each endpoint and check, however many services share them.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::time::{Instant, timeout_at};
use windrose_config::Config;
use windrose_model::{Address, Check, Endpoint, Observers, Service, SiteCheck};
use windrose_probe::{Probe, Target, Trust};

use crate::Control;
use crate::hub::Posting;
use crate::panel::{Brief, Carrier, Opinion, Panel};

/// The first round waits this long for agents to link, and then for one attempt. An endpoint that
/// none has reported on by then is down.
const LINKING: Duration = Duration::from_secs(3);

/// Dropping it stops the probe, here and at the agents.
pub(crate) struct Running {
    pub(crate) panel: Arc<Panel>,
    _own: Option<Probe>,
    _posting: Option<Posting>,
}

#[derive(Default)]
pub(crate) struct Probes(HashMap<Brief, Arc<Running>>);

impl Probes {
    /// Keeps those of `earlier` that `config` still calls for, starts the others, and waits
    /// until each has a result.
    pub(crate) async fn start(
        control: &Control,
        config: &Config,
        earlier: Option<&Self>,
        trust: &Arc<Trust>,
    ) -> Self {
        let none = Self::default();
        let earlier = &earlier.unwrap_or(&none).0;
        // An edited check goes on from the state that it had, so that `rise` and `fall` still hold.
        let by_name: HashMap<_, _> = earlier
            .iter()
            .map(|(brief, it)| ((&brief.target.address, &it.panel.name), &it.panel))
            .collect();
        let of_endpoints = config.model.services.iter().flat_map(|service| {
            let endpoints = service.pool.endpoints.iter().filter(|it| !it.fallback);
            endpoints.flat_map(|it| {
                service.pool.checks.iter().map(move |check| (of_endpoint(it, check), check))
            })
        });
        let of_spares = config.model.services.iter().flat_map(|service| {
            service
                .pool
                .endpoints
                .iter()
                .flat_map(|it| of_spares(it, service).map(|(_, brief, check)| (brief, check)))
        });
        let of_sites = config
            .model
            .settings
            .meters
            .iter()
            .chain(&config.model.settings.losses)
            .map(|it| (of_gauge(it), &it.check));

        let (mut probes, mut started) = (Self::default(), Vec::new());
        for (brief, check) in of_endpoints.chain(of_spares).chain(of_sites) {
            probes.0.entry(brief).or_insert_with_key(|brief| {
                earlier.get(brief).cloned().unwrap_or_else(|| {
                    let opinions =
                        by_name.get(&(&brief.target.address, &check.name)).map(|it| it.opinions());
                    let opinions = opinions.unwrap_or_else(|| {
                        control
                            .succession
                            .inherit_opinions(brief.target.address.to_string(), &check.name)
                    });
                    let running = launch(control, brief.clone(), check, opinions, trust);
                    started.push(Arc::clone(&running.panel));
                    running
                })
            });
        }
        if let Some(fleet) = control.fleet.get().filter(|_| !started.is_empty()) {
            tokio::spawn(Arc::clone(fleet).recall_checks());
        }
        let start = Instant::now();
        for panel in started {
            let deadline = start + LINKING + panel.brief.target.method.timeout;
            loop {
                let heard = control.news.first_result.notified();
                match panel.has_heard() {
                    (false, _) => heard.await,
                    (true, false) if timeout_at(deadline, heard).await.is_ok() => {}
                    _ => break,
                }
            }
        }
        probes
    }

    pub(crate) fn panels(&self) -> impl Iterator<Item = &Panel> {
        self.0.values().map(|it| &*it.panel)
    }

    pub(crate) fn of_endpoint(&self, endpoint: &Endpoint, check: &Check) -> Option<Arc<Panel>> {
        self.0.get(&of_endpoint(endpoint, check)).map(|it| Arc::clone(&it.panel))
    }

    /// Each with the index of its spare address.
    pub(crate) fn of_spares(
        &self,
        endpoint: &Endpoint,
        service: &Service,
    ) -> impl Iterator<Item = (u8, Arc<Panel>)> {
        of_spares(endpoint, service)
            .filter_map(|(index, brief, _)| Some((index, Arc::clone(&self.0.get(&brief)?.panel))))
    }

    pub(crate) fn of_gauge(&self, gauge: &SiteCheck) -> Option<Arc<Panel>> {
        self.0.get(&of_gauge(gauge)).map(|it| Arc::clone(&it.panel))
    }
}

fn of_endpoint(Endpoint { address, site, .. }: &Endpoint, check: &Check) -> Brief {
    brief(address, check, check.observers(address, site.as_deref()))
}

/// The checks that read a figure are about the machine, and say nothing of one address.
fn of_spares<'a>(
    endpoint: &Endpoint,
    service: &'a Service,
) -> impl Iterator<Item = (u8, Brief, &'a Arc<Check>)> {
    (0..).zip(&endpoint.spares).flat_map(move |(index, &spare)| {
        let checks =
            service.pool.checks.iter().filter(|it| it.method.protocol.measures_response_time());
        checks.map(move |check| {
            (
                index,
                brief(
                    &Address::Ip(spare),
                    check,
                    check.observers(&endpoint.address, endpoint.site.as_deref()),
                ),
                check,
            )
        })
    })
}

fn of_gauge(gauge: &SiteCheck) -> Brief {
    brief(&gauge.address, &gauge.check, gauge.observers.clone())
}

fn brief(address: &Address, check: &Check, observers: Observers) -> Brief {
    let target = Target { address: address.clone(), method: Arc::clone(&check.method) };
    Brief { target, timing: check.timing, observers, quorum: check.quorum }
}

fn launch(
    control: &Control,
    brief: Brief,
    check: &Check,
    opinions: Vec<Opinion>,
    trust: &Arc<Trust>,
) -> Arc<Running> {
    static NEXT_ID: AtomicU64 = AtomicU64::new(0);
    let (id, news) = (NEXT_ID.fetch_add(1, Ordering::Relaxed), Arc::clone(&control.news));
    let inherited = opinions
        .iter()
        .find(|it| it.agent.is_none() && it.is_first_hand())
        .map(|it| it.health.clone());
    let panel = Arc::new(Panel::new(id, brief, check.name.clone(), opinions, news));
    let (Brief { target, timing, observers, .. }, listener) = (&panel.brief, Arc::clone(&panel));
    let site = control.server.site.as_deref().map(Arc::from);
    let own = observers.server.then(|| {
        control.prober.start(target.clone(), *timing, trust, inherited, move |health| {
            listener.hear(Opinion::new(Carrier::Direct, site.clone(), health.clone()));
        })
    });
    control.fleet.get().into_iter().for_each(|fleet| fleet.enrol(&panel, trust));
    let posting = (!observers.agents.is_empty()).then(|| control.hub.post(&panel));
    Arc::new(Running { panel, _own: own, _posting: posting })
}
