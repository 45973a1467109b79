//! Feeds the services' colourists with answers and logged visits, and puts their leases in force.

use std::collections::HashMap;
use std::sync::{Arc, MutexGuard, PoisonError};

use windrose_clients::{Answer, Client, Inquiry, Occasion, group_network};
use windrose_colour::{Clusters, Colourist, Sighting, Spare, colourist};
use windrose_link::Visits;
use windrose_model::{self as model, Colouring, Network};

use crate::Control;
use crate::control::Current;
use crate::deployment::{Deployment, Watched};

const PRUNE_EVERY_MS: u64 = 60_000;

pub(crate) struct Studio {
    pub(crate) clusters: Clusters,
    /// By the service's salt.
    pub(crate) easels: HashMap<u64, Easel>,
    /// Whether this server leases the addresses. In a fleet one node does, and tells the others.
    pub(crate) leads: bool,
    /// The time since 1970 at which the cores' clock stood at 0.
    epoch_ms: u64,
    pruned: u64,
}

pub(crate) struct Easel {
    pub(crate) colourist: Box<dyn Colourist>,
    /// What it was made for.
    config: Arc<model::Service>,
    settings: Colouring,
    /// The service's index in the deployment.
    index: usize,
}

impl Control {
    pub(crate) fn studio(&self) -> Option<MutexGuard<'_, Studio>> {
        Some(self.studio.get()?.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

impl Studio {
    pub(crate) fn new(clusters: Clusters, epoch_ms: u64) -> Self {
        Self { clusters, easels: HashMap::new(), leads: false, epoch_ms, pruned: 0 }
    }

    /// Leases go on through a reload that leaves their addresses and the settings as they were.
    pub(crate) fn follow(&mut self, deployment: &Deployment, leads: bool, now: u64) {
        self.leads = leads;
        let (mut earlier, settings) =
            (std::mem::take(&mut self.easels), deployment.config.model.settings.colouring);
        for (index, Watched { service, .. }) in
            deployment.services.iter().enumerate().filter(|it| it.1.service.config.has_spares())
        {
            if !leads {
                service.tints.store(Arc::default());
                continue;
            }
            let config = Arc::clone(&service.config);
            let is_same = |it: &Easel| {
                it.settings == settings
                    && it.config.pool.endpoints.iter().map(|it| &it.spares).eq(config
                        .pool
                        .endpoints
                        .iter()
                        .map(|it| &it.spares))
            };
            let kept = earlier.remove(&service.salt).filter(is_same).map(|it| it.colourist);
            let colourist =
                kept.unwrap_or_else(|| colourist(&config, settings, self.epoch_ms + now));
            service.tints.store(Arc::new(colourist.tints()));
            self.easels.insert(service.salt, Easel { colourist, config, settings, index });
        }
    }

    pub(crate) fn see_answer(&mut self, answer: Answer) {
        let Answer { group: resolver, endpoint, is_coloured, ttl, .. } = answer;
        if let Some(easel) = self
            .easels
            .get_mut(&answer.service)
            .filter(|_| !answer.is_subnet && answer.place.0 == 0)
        {
            easel.colourist.see_answer(
                Sighting { resolver, endpoint, is_coloured, ttl },
                self.epoch_ms + answer.now_ms,
                &self.clusters,
            );
        }
    }

    /// Returns the client's resolver, if that is known. `spare` is none at an endpoint's own address.
    pub(crate) fn see_visits(
        &mut self,
        watched: &Watched,
        spare: Option<Spare>,
        visits: &Visits,
        now: u64,
    ) -> Option<u64> {
        if let Some((easel, spare)) = self.easels.get_mut(&watched.service.salt).zip(spare) {
            let client =
                Network::new(visits.network, if visits.network.is_ipv4() { 28 } else { 56 });
            easel.colourist.see_visits(
                spare,
                client,
                visits.requests,
                self.epoch_ms + now,
                &mut self.clusters,
            );
        }
        Some(self.clusters.find(visits.network)?.1)
    }

    /// Holds a client's round trip to a site against its resolver's.
    pub(crate) fn compare(
        &mut self,
        deployment: &Deployment,
        resolver: u64,
        site: u32,
        microseconds: u32,
        now: u64,
    ) {
        let (mut inquiry, client) =
            (Inquiry::default(), Client::new(group_network(resolver).address(), false, None));
        inquiry.begin(
            &deployment.snapshot.world,
            client,
            Occasion { now_ms: now, ..Occasion::default() },
        );
        if let Some(own) = inquiry.latency(site).filter(|it| it.age > 0 && !it.partial) {
            self.clusters.compare(
                resolver,
                own.milliseconds,
                f64::from(microseconds) / 1000.0,
                self.epoch_ms + now,
            );
        }
    }

    pub(crate) fn tick(&mut self, control: &Control, current: &Current, now: u64) {
        let (deployment, now) = (&current.deployment, self.epoch_ms + now);
        for Easel { colourist, index, .. } in self.easels.values_mut() {
            let watched = &deployment.services[*index];
            if colourist.tick(&watched.states(&current.drains), now, &mut self.clusters) {
                control.retire(watched.service.tints.swap(Arc::new(colourist.tints())));
            }
        }
        let settings = &deployment.config.model.settings.colouring;
        if now >= self.pruned + PRUNE_EVERY_MS.min(settings.max_age.as_millis() as u64)
            || self.clusters.prefix_count() > settings.prefixes
        {
            self.clusters.prune(settings, now);
            self.pruned = now;
        }
    }
}
