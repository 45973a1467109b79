//! The running probes: one for each endpoint and check, however many services share them.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use tokio::sync::Notify;
use windrose_config::{Address, Check, Config};
use windrose_probe::{Health, Probe, Prober, Target, Timing, Trust};

/// Publishing costs every core an `update`, which a smaller change of load is not worth.
const LOAD_NOISE: f64 = 0.05;

pub(crate) type ProbeId = u64;

pub(crate) struct Running {
    pub(crate) id: ProbeId,
    pub(crate) probe: Probe,
    check: Arc<Check>,
}

/// The probes that have had a result which is not published yet.
#[derive(Default)]
pub(crate) struct News {
    probes: Mutex<HashSet<ProbeId>>,
    /// Raised for a change of state. A change of load alone can wait for others to join it.
    pub(crate) urgent: Notify,
    first_result: Notify,
    pub(crate) passes: AtomicU64,
    pub(crate) failures: AtomicU64,
}

impl News {
    pub(crate) fn take(&self) -> HashSet<ProbeId> {
        std::mem::take(&mut self.probes.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// `announced` holds the bits of the probe's load when it was last in the news.
    fn add(&self, id: ProbeId, announced: &AtomicU64, before: Option<&Health>, after: &Health) {
        let count = if after.error.is_none() { &self.passes } else { &self.failures };
        count.fetch_add(1, Ordering::Relaxed);
        let state = |health: &Health| (health.up, health.streak > 0);
        let changed = before.map(state) != Some(state(after));
        let (old, new) =
            (f64::from_bits(announced.load(Ordering::Relaxed)), after.load.unwrap_or(0.0));
        if changed || (new - old).abs() > LOAD_NOISE * old {
            announced.store(new.to_bits(), Ordering::Relaxed);
            self.probes.lock().unwrap_or_else(PoisonError::into_inner).insert(id);
        }
        match before {
            None => self.first_result.notify_one(),
            Some(_) if changed => self.urgent.notify_one(),
            Some(_) => {}
        }
    }
}

#[derive(Default)]
pub(crate) struct Probes(HashMap<(Target, Timing), Arc<Running>>);

impl Probes {
    /// Keeps those of `earlier` that `config` still calls for, starts the others, and waits
    /// until each has a result.
    pub(crate) async fn start(
        config: &Config,
        earlier: Option<&Self>,
        prober: &Prober,
        trust: &Trust,
        news: &Arc<News>,
    ) -> Self {
        let earlier = || earlier.into_iter().flat_map(|probes| &probes.0);
        let same: HashMap<_, _> = earlier().collect();
        // An edited check goes on from the state that it had, so that `rise` and `fall` still hold.
        let by_name: HashMap<_, _> =
            earlier().map(|((target, _), it)| ((&target.address, &it.check.name), it)).collect();
        let mut probes = Self::default();
        for service in &config.services {
            for endpoint in service.endpoints.iter().filter(|it| !it.fallback) {
                for check in &service.checks {
                    probes.0.entry(key(&endpoint.address, check)).or_insert_with_key(|key| {
                        same.get(key).map(|&running| Arc::clone(running)).unwrap_or_else(|| {
                            let inherited = by_name
                                .get(&(&endpoint.address, &check.name))
                                .and_then(|it| it.probe.health());
                            launch(
                                key.clone(),
                                Arc::clone(check),
                                inherited,
                                prober,
                                trust,
                                Arc::clone(news),
                            )
                        })
                    });
                }
            }
        }
        for running in probes.0.values() {
            while running.probe.health().is_none() {
                news.first_result.notified().await;
            }
        }
        probes
    }

    pub(crate) fn get(&self, address: &Address, check: &Check) -> Option<&Arc<Running>> {
        self.0.get(&key(address, check))
    }
}

fn key(address: &Address, check: &Check) -> (Target, Timing) {
    (Target { address: address.clone(), method: Arc::clone(&check.method) }, check.into())
}

fn launch(
    (target, timing): (Target, Timing),
    check: Arc<Check>,
    inherited: Option<Health>,
    prober: &Prober,
    trust: &Trust,
    news: Arc<News>,
) -> Arc<Running> {
    static NEXT_ID: AtomicU64 = AtomicU64::new(0);
    let (id, endpoint) = (NEXT_ID.fetch_add(1, Ordering::Relaxed), target.address.clone());
    let (name, announced) = (check.name.clone(), AtomicU64::new(0));
    let probe = prober.start(target, timing, trust, inherited, move |before, after| {
        match (before.is_none_or(|health| health.up), after.up) {
            (true, false) => {
                let cause = after.error.as_deref().unwrap_or_default();
                tracing::warn!("{endpoint} is down by check {name}: {cause}");
            }
            (false, true) => tracing::info!("{endpoint} is up by check {name}"),
            _ => {}
        }
        news.add(id, &announced, before, after);
    });
    Arc::new(Running { id, probe, check })
}
