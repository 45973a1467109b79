//! Runs reflection: which sites can take part, and what comes of each CNAME chain.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use windrose_answer::Snapshot;
use windrose_clients::{Reach, RttMeasurement, resolver_group};
use windrose_config::Config;
use windrose_dns::{RecordType, name};
use windrose_model::{FieldPath, Model};
use windrose_publisher::Deployment;
use windrose_reflect::{
    ReflectionResult, ReflectionScheduler, ReflectionSite, ReflectionTracker, ReflectorHost,
    Sample, SiteReflector,
};
use windrose_source::Problems;
use windrose_supervisor::Heartbeat;
use windrose_zone::{Catalog, LookupResult, additional_target};

use crate::LatencyMeasurer;

const ROUND_INTERVAL: Duration = Duration::from_millis(50);
const MAX_OWN_SAMPLES_PER_ROUND: usize = 8192;

/// Reports a reflection zone that would hide records, or be hidden by a delegation.
pub fn check(model: &Model, source: &Config, catalog: &Catalog, problems: &mut Problems) {
    let Some(reflect) = &model.settings.latency.reflect else { return };
    let location = source.locate(&FieldPath::reflect());

    let is_in_use = catalog.find_zone(&reflect.zone).is_some_and(|zone| {
        zone.get(&reflect.zone).is_some()
            || matches!(
                zone.find(&reflect.zone),
                LookupResult::Delegation(_) | LookupResult::Dname(_)
            )
    });
    if is_in_use || model.zones.iter().any(|zone| name::is_within(&zone.name, &reflect.zone)) {
        let message = format!("{} is in use, or delegated", reflect.zone);
        problems.error(location, message, "name a subdomain that has no records or services");
    }

    if model.zones.iter().any(|zone| zone.is_signed) {
        let message = "a reflected answer ends in a site's unsigned zone, so DNSSEC does not protect \
                       the names that are reflected";
        problems.warn(location, message, "measure by probes instead, where that matters");
    }
}

impl LatencyMeasurer {
    /// Sets up reflection in a snapshot whose zones and services are in place.
    pub fn add_reflection(
        &self,
        snapshot: &mut Snapshot,
        model: &Model,
        previous: Option<&Snapshot>,
    ) {
        snapshot.reflection = None;
        snapshot.reflectors = Vec::new();
        let Some(mut director) = ReflectionScheduler::new(model, &self.reflection) else { return };

        // Chains that are under way must be allowed to finish.
        for site in director.sites.iter().flatten() {
            let is_same = |old: &&ReflectionSite| {
                old.host == site.host && old.config.identity() == site.config.identity()
            };
            if let Some(old) = previous.into_iter().flat_map(reflector_sites).find(is_same) {
                site.is_live.store(old.is_live.load(Relaxed), Relaxed);
            }
        }
        director.services = snapshot.services.iter().map(|service| service.salt).zip(0..).collect();
        director.no_cname = services_that_cannot_be_aliases(snapshot);

        let own =
            director.sites.iter().flatten().filter(|site| site.host == ReflectorHost::ThisServer);
        let reflector = |site: &ReflectionSite| {
            SiteReflector::new(&site.config, 0, 0, Arc::clone(&self.reflection.local_reflector))
        };
        snapshot.reflectors = own.filter_map(reflector).map(Arc::new).collect();
        snapshot.reflection = Some(Arc::new(director));
    }

    /// Tracks which sites can reflect, and turns their samples into RTTs.
    pub async fn run_reflection(self: Arc<Self>, heartbeat: Heartbeat) {
        let mut tracker = ReflectionTracker::default();
        let mut configured = Weak::new();
        loop {
            heartbeat.sleep(ROUND_INTERVAL).await;
            let Ok(deployment) = self.publisher.deployment() else { continue };
            let snapshot = &deployment.snapshot;
            if configured.as_ptr() != Arc::as_ptr(snapshot) {
                configured = Arc::downgrade(snapshot);
                let by_agents =
                    reflector_sites(snapshot).filter(|site| site.host == ReflectorHost::Agent);
                let settings =
                    by_agents.map(|site| (Arc::clone(&site.name), Arc::clone(&site.config)));
                self.agents.set_reflectors(settings.collect());
            }

            let now = self.publisher.shared().now_ms();
            self.update_live_sites(snapshot, &mut tracker, now);

            // A chain is begun before it ends, so taking the samples first leaves none of them
            // without its beginning.
            let samples = self.take_samples(snapshot);
            tracker.collect_started(&self.reflection);
            for (site, sample) in samples {
                self.record_sample(&deployment, &mut tracker, &site, sample, now);
            }

            let is_live = |name: &str| {
                reflector_sites(snapshot)
                    .any(|site| *site.name == *name && site.is_live.load(Relaxed))
            };
            let expired = tracker.expire(&self.reflection, is_live, now);
            self.counts.unfinished_reflections.fetch_add(expired, Relaxed);
        }
    }

    fn update_live_sites(&self, snapshot: &Snapshot, tracker: &mut ReflectionTracker, now: u64) {
        for site in
            reflector_sites(snapshot).filter(|site| site.host != ReflectorHost::AnotherServer)
        {
            let is_withdrawn = tracker.is_suspended(&site.name, now);
            let is_served = site.host == ReflectorHost::ThisServer
                || self.agents.is_reflecting(&site.name, site.config.identity());
            let is_live = is_served && !is_withdrawn;
            if site.is_live.load(Relaxed) == is_live {
                continue;
            }

            site.is_live.store(is_live, Relaxed);
            if is_withdrawn {
                tracing::warn!(
                    site = %site.name,
                    "resolvers do not get through to the site, which is left out of reflection for \
                     ten minutes; open port 53 on {}",
                    site.config.reflector
                );
            }
        }
    }

    fn take_samples(&self, snapshot: &Snapshot) -> Vec<(Arc<str>, Sample)> {
        let mut samples = Vec::new();
        if let Some(own) =
            reflector_sites(snapshot).find(|site| site.host == ReflectorHost::ThisServer)
        {
            let queue = std::iter::from_fn(|| self.reflection.local_reflector.samples.pop());
            samples.extend(
                queue.take(MAX_OWN_SAMPLES_PER_ROUND).map(|sample| (Arc::clone(&own.name), sample)),
            );
        }
        samples.extend(self.agents.take_reflection_samples());
        samples
    }

    fn record_sample(
        &self,
        deployment: &Deployment,
        tracker: &mut ReflectionTracker,
        site: &str,
        sample: Sample,
        now: u64,
    ) {
        let Some(settings) = &deployment.settings().latency.reflect else { return };
        let finished = tracker.complete(&self.reflection, site, sample, settings.window, now);
        let Some(ReflectionResult { resolver, milliseconds, is_confirmed: is_firm }) = finished
        else {
            return;
        };

        let client_db = &deployment.snapshot.client_db;
        let microseconds = milliseconds.saturating_mul(1000);
        if client_db.record_reflection(resolver, site, microseconds, is_firm, now) {
            let rtt = RttMeasurement {
                microseconds,
                reach: Reach::Reflected,
                measured_at: client_db.unix_seconds(now),
            };
            self.replication.share_rtt(resolver_group(resolver), site, rtt);
        }
        self.events.record_rtt(site, microseconds);
        self.counts.finished_reflections.fetch_add(1, Relaxed);
    }
}

fn reflector_sites(snapshot: &Snapshot) -> impl Iterator<Item = &ReflectionSite> {
    snapshot.reflection.iter().flat_map(|director| director.sites.iter().flatten())
}

/// Returns the salts of the services that are the target of an NS, MX or SRV record, which must not
/// be an alias (RFC 2181 §10.3, RFC 2782).
fn services_that_cannot_be_aliases(snapshot: &Snapshot) -> HashSet<u64> {
    let catalog = &snapshot.catalog;
    let rrsets = catalog.zones().flat_map(|zone| zone.nodes()).flat_map(|node| node.rrsets());
    let targets = rrsets
        .filter(|rrset| {
            matches!(rrset.record_type, RecordType::NS | RecordType::MX | RecordType::SRV)
        })
        .flat_map(|rrset| {
            rrset.records().filter_map(move |rdata| additional_target(rrset.record_type, rdata))
        });

    let salt_of = |host| match catalog.find_zone(host)?.find(host) {
        LookupResult::Node(node) => Some(snapshot.services.get(node.service()? as usize)?.salt),
        _ => None,
    };
    targets.filter_map(salt_of).collect()
}
