//! Builds what the workers answer from.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use windrose_answer::{CookieSecrets, NotifyHandler, RateLimiter, Snapshot};
use windrose_clients::ClientDb;
use windrose_dns::Name;
use windrose_model::{Address, Model, Settings};
use windrose_publisher::{Deployment, ServiceRuntime};
use windrose_zones::ZoneSet;

use crate::ChangeEngine;
use crate::services::Services;

type NotifyFlags = Arc<HashMap<Name, Arc<AtomicBool>>>;

impl ChangeEngine {
    /// Returns the snapshot of a change, and its NOTIFY flags. The forwarder is still the old one.
    pub(crate) fn build_snapshot(
        &self,
        model: &Model,
        zones: &Arc<ZoneSet>,
        services: &Services,
        client_db: Arc<ClientDb>,
        previous: Option<&Deployment>,
    ) -> (Snapshot, NotifyFlags) {
        let with = &self.with;
        let settings = &model.settings;
        let loaded = self.loaded.load_full();
        let old = previous.map(|previous| &*previous.snapshot);
        let same_settings =
            previous.filter(|previous| Arc::ptr_eq(&previous.model.settings, settings));
        let same_settings = same_settings.map(|previous| &*previous.snapshot);

        let mut notified = HashMap::new();
        let notices = NotifyHandler::new(model, |zone| {
            let flag = loaded.as_ref().and_then(|loaded| loaded.notified.get(zone)).cloned();
            Arc::clone(notified.entry(zone.clone()).or_insert(flag.unwrap_or_default()))
        });

        let is_signing = model.zones.iter().any(|zone| zone.is_signed);
        let mut snapshot = Snapshot {
            catalog: zones.catalog.clone(),
            subzones: zones.tiers.clone(),
            services: services.served.clone(),
            client_db,
            udp_payload: settings.server.udp_payload,
            nsid: settings.server.nsid.as_bytes().into(),
            forwarder: old.and_then(|old| old.forwarder.clone()),
            cookies: self.cookies(settings),
            rate_limiter: same_settings
                .map_or_else(|| rate_limiter(settings), |old| old.rate_limiter.clone()),
            partitions: match same_settings {
                Some(old) => old.partitions.clone(),
                None => with
                    .replication
                    .partitions(model, old.and_then(|old| old.partitions.as_deref())),
            },
            notify: Arc::new(notices),
            keyrings: is_signing.then(|| Arc::clone(with.keys.keyrings())),
            challenges: Arc::clone(with.challenges.records()),
            reflection: old.and_then(|old| old.reflection.clone()),
            reflectors: old.map(|old| old.reflectors.clone()).unwrap_or_default(),
        };

        // Reflection depends on the settings, the zones, and the endpoints' IPv6 addresses.
        let keeps_reflection = same_settings.is_some()
            && loaded.is_some_and(|loaded| Arc::ptr_eq(&loaded.zones, zones))
            && ipv6_addresses(&services.staged).eq(ipv6_addresses(&services.replaced));
        if !keeps_reflection {
            with.latency.add_reflection(&mut snapshot, model, old);
        }
        (snapshot, Arc::new(notified))
    }

    /// Without secrets of their own, cookies follow from one that outlasts a restart, and that a
    /// fleet shares.
    fn cookies(&self, settings: &Settings) -> CookieSecrets {
        let Some(settings) = &settings.cookies else { return CookieSecrets::default() };
        if settings.secrets.is_empty() {
            let derived =
                self.with.replication.shared_secret().unwrap_or(&self.own_secret).derive("cookies");
            return CookieSecrets(derived.first_chunk().copied().into_iter().collect());
        }
        CookieSecrets(
            settings.secrets.iter().filter_map(|secret| secret.0.first_chunk().copied()).collect(),
        )
    }
}

fn rate_limiter(settings: &Settings) -> Option<Arc<RateLimiter>> {
    let exempt = settings.forward.as_ref().map_or(&[][..], |forward| &forward.allow);
    Some(Arc::new(RateLimiter::new(settings.rate_limit.as_ref()?, exempt)))
}

fn ipv6_addresses(services: &[Arc<ServiceRuntime>]) -> impl Iterator<Item = Ipv6Addr> {
    let endpoints = services.iter().flat_map(|service| &service.config().pool.endpoints);
    endpoints.filter_map(|endpoint| match endpoint.address {
        Address::Ip(IpAddr::V6(address)) => Some(address),
        _ => None,
    })
}
