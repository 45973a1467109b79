//! Keeps reflection going: which sites can take part, and what comes of each chain.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use windrose_answer::Snapshot;
use windrose_clients::{Figure, Reach, latency_group};
use windrose_config::Config;
use windrose_dns::{RecordType, name};
use windrose_model::FieldPath;
use windrose_reflect::{Director, Finish, Mirror, Office, Referee, Sample, Staff};
use windrose_source::Problems;
use windrose_zone::{Catalog, Found, target};

use crate::Control;

const ROUND: Duration = Duration::from_millis(50);
pub(crate) const WAITING_SAMPLES: usize = 8192;

/// Has a snapshot reflect, if the configuration says so.
pub(crate) fn equip(
    snapshot: &mut Snapshot,
    config: &Config,
    office: &Arc<Office>,
    earlier: Option<&Snapshot>,
) {
    let Some(mut director) = Director::new(&config.model, office) else { return };
    // Chains that are under way must not be sent home.
    let before =
        || earlier.iter().flat_map(|it| &it.director).flat_map(|it| it.posts.iter().flatten());
    for post in director.posts.iter().flatten() {
        if let Some(same) = before()
            .find(|it| it.staff == post.staff && it.brief.identity() == post.brief.identity())
        {
            post.is_live.store(same.is_live.load(Relaxed), Relaxed);
        }
    }
    director.services =
        snapshot.services.iter().enumerate().map(|(index, it)| (it.salt, index)).collect();
    // The host of an NS, MX or SRV record must not be an alias (RFC 2181 §10.3, RFC 2782).
    let sets = snapshot.catalog.zones().flat_map(|zone| zone.nodes()).flat_map(|node| node.sets());
    let sets = sets
        .filter(|it| matches!(it.record_type, RecordType::NS | RecordType::MX | RecordType::SRV));
    for host in
        sets.flat_map(|set| set.records().filter_map(move |data| target(set.record_type, data)))
    {
        if let Some(Found::Node(node)) = snapshot.catalog.zone_of(host).map(|zone| zone.find(host))
        {
            director.barred.extend(
                node.service().and_then(|it| Some(snapshot.services.get(it as usize)?.salt)),
            );
        }
    }
    let own = director.posts.iter().flatten().filter(|it| it.staff == Staff::ThisServer);
    snapshot.mirrors = own
        .filter_map(|it| Mirror::new(&it.brief, 0, 0, Arc::clone(&office.desk)))
        .map(Arc::new)
        .collect();
    snapshot.director = Some(Arc::new(director));
}

/// The reflection zone would hide what a zone has there, or be hidden by a delegation.
pub(crate) fn check(config: &Config, catalog: &Catalog, problems: &mut Problems) {
    let Some(reflect) = &config.model.settings.latency.reflect else { return };
    let place = config.locate(&FieldPath::reflect());
    let is_taken = catalog.zone_of(&reflect.zone).is_some_and(|zone| {
        zone.get(&reflect.zone).is_some()
            || matches!(zone.find(&reflect.zone), Found::Delegation(_) | Found::Dname(_))
    });
    if is_taken || config.model.zones.iter().any(|it| name::is_within(&it.name, &reflect.zone)) {
        problems.error(
            place,
            format!("{} is in use, or delegated", reflect.zone),
            "name a subdomain that has no records or services",
        );
    }
    if config.model.zones.iter().any(|it| it.is_signed) {
        let message = "a reflected answer ends in a site's unsigned zone, so DNSSEC does not protect the names that are reflected";
        problems.warn(place, message, "measure by probes instead, where that matters");
    }
}

impl Control {
    pub(crate) async fn keep_reflecting(self: Arc<Self>) {
        let (mut referee, mut briefed) = (Referee::default(), Weak::new());
        loop {
            tokio::time::sleep(ROUND).await;
            let Ok(current) = self.current().await else { continue };
            let (snapshot, now) = (&current.deployment.snapshot, self.board.now());
            let posts = || snapshot.director.iter().flat_map(|it| it.posts.iter().flatten());
            if !std::mem::replace(&mut briefed, Arc::downgrade(snapshot)).ptr_eq(&briefed) {
                let by_agents = posts().filter(|it| it.staff == Staff::Agent);
                self.hub.brief(
                    by_agents
                        .map(|it| (Arc::clone(&it.site), Arc::clone(&it.brief)))
                        .collect::<HashMap<_, _>>(),
                );
            }
            for post in posts().filter(|it| it.staff != Staff::AnotherServer) {
                let (site, is_withdrawn) = (&post.site, referee.is_withdrawn(&post.site, now));
                let is_staffed = post.staff == Staff::ThisServer
                    || self.hub.is_reflecting(site, post.brief.identity());
                let is_live = is_staffed && !is_withdrawn;
                if post.is_live.load(Relaxed) != is_live {
                    post.is_live.store(is_live, Relaxed);
                    if is_withdrawn {
                        let address = post.brief.reflector;
                        tracing::warn!(
                            "resolvers do not get through to site {site}, which is left out of reflection for ten minutes; open port 53 on {address}"
                        );
                    }
                }
            }

            // A chain is begun before it ends, so taking the samples first leaves none without its beginning.
            let home = posts().find(|it| it.staff == Staff::ThisServer);
            let own = std::iter::from_fn(|| {
                Some((Arc::clone(&home?.site), self.office.desk.samples.pop()?))
            });
            let samples: Vec<(Arc<str>, Sample)> = own
                .take(WAITING_SAMPLES)
                .chain(std::iter::from_fn(|| self.samples.pop()))
                .collect();
            referee.gather(&self.office);
            let window = current
                .deployment
                .config
                .model
                .settings
                .latency
                .reflect
                .as_ref()
                .map(|it| it.window);
            for (site, sample) in samples {
                let finish = window
                    .and_then(|window| referee.finish(&self.office, &site, sample, window, now));
                if let Some(Finish { resolver, milliseconds, is_firm }) = finish {
                    let (world, microseconds) =
                        (&snapshot.world, milliseconds.saturating_mul(1000));
                    let is_new =
                        world.record_reflection(resolver, &site, microseconds, is_firm, now);
                    if let Some(fleet) = self.fleet.get().filter(|_| is_new) {
                        let figure = Figure {
                            microseconds,
                            reach: Reach::Reflected,
                            measured: world.seconds(now),
                        };
                        fleet.share_figure(latency_group(resolver), &site, figure);
                    }
                    self.history.note_latency(&site, microseconds);
                    self.reflections[0].fetch_add(1, Relaxed);
                }
            }
            let is_live =
                |site: &str| posts().any(|it| *it.site == *site && it.is_live.load(Relaxed));
            self.reflections[1].fetch_add(referee.expire(&self.office, is_live, now), Relaxed);
        }
    }
}
