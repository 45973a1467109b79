//! What operators do with keys: look at them, roll them over and import them.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use data_encoding::{BASE64, HEXUPPER};
use windrose_dns::{Name, name, unix_time};
use windrose_history::Kind;
use windrose_model::{SteeringRule, Zone};
use windrose_probe::printable;
use windrose_sign::{Generation, Key, Lineage, Phase, read_bind_key};

use crate::api::{ConfirmKey, Done, ImportKeys, KeyStatus, ZoneKeys};
use crate::deployment::Deployment;
use crate::history::event;
use crate::keys::{Keys, add_key};
use crate::{Control, Refusal};

/// What the large top-level domains give a DS at most.
const DS_TTL: u32 = 2 * 86_400;
/// There is no telling what a policy has given, but resolvers seldom keep anything for longer.
const POLICY_TTL: u32 = 86_400;
/// Each adds a signature to every set in a reply.
const MOST_GENERATIONS: usize = 3;

impl Control {
    /// Without `only`, the zones that are signed or have keys.
    pub(crate) async fn zone_keys(&self, only: Option<String>) -> Result<Vec<ZoneKeys>, Refusal> {
        let (current, keys) =
            (self.current().await?, Arc::clone(&self.safe.state.lock().await.keys));
        let zones = match only {
            Some(name) => vec![current.zone(&name)?],
            None => {
                let all = current.deployment.config.model.zones.iter();
                all.filter(|it| it.is_signed || keys.0.contains_key(&it.name.to_string())).collect()
            }
        };
        let none = Lineage::default();
        Ok(zones
            .into_iter()
            .map(|it| describe(it, keys.0.get(&it.name.to_string()).unwrap_or(&none)))
            .collect())
    }

    pub(crate) async fn roll_keys(self: &Arc<Self>, zone: &str, by: &str) -> Result<Done, Refusal> {
        self.change_keys(zone, by, |zone, lineage, longest_ttl| {
            if !zone.is_signed {
                return Err("it is not signed; set dnssec = true, and reload".into());
            }
            if lineage.live(unix_time()).filter(|it| it.retires.is_none()).count() > 1 {
                return Err("a rollover is under way; `windrose dnssec` shows its next step".into());
            }
            let tag = add_key(lineage, zone.algorithm, longest_ttl).map_err(|it| it.to_string())?;
            Ok(format!("key {tag} signs {} too", zone.name))
        })
        .await
    }

    pub(crate) async fn confirm_key(
        self: &Arc<Self>,
        request: ConfirmKey,
        by: &str,
    ) -> Result<Done, Refusal> {
        self.change_keys(&request.zone, by, |zone, lineage, _| {
            let end = lineage.confirm(
                request.tag,
                request.ds_ttl_seconds.unwrap_or(DS_TTL),
                unix_time(),
            )?;
            Ok(format!("key {} alone signs {} from {}", request.tag, zone.name, time(end)))
        })
        .await
    }

    pub(crate) async fn import_keys(
        self: &Arc<Self>,
        request: ImportKeys,
        by: &str,
    ) -> Result<Done, Refusal> {
        let read = request.keys.iter().map(|it| {
            read_bind_key(&it.public, &it.private).map_err(|cause| {
                Refusal::Invalid(printable(&format!("cannot import {}: {cause}", it.name)))
            })
        });
        let (zones, keys): (Vec<Name>, Vec<_>) = read.collect::<Result<_, _>>()?;
        let zone = zones.first().filter(|&first| zones.iter().all(|it| it == first));
        let zone = zone.ok_or(Refusal::Invalid("give the keys of exactly one zone".into()))?;
        self.change_keys(&zone.to_string(), by, |zone, lineage, longest_ttl| {
            let tags = Vec::from_iter(keys.iter().map(|it| it.tag().to_string())).join(", ");
            lineage.add(keys, longest_ttl, unix_time())?;
            Ok(format!("imported for {}: {tags}", zone.name))
        })
        .await
    }

    /// `change` is also given the zone's longest TTL, and says what it has done or why not.
    async fn change_keys(
        self: &Arc<Self>,
        zone: &str,
        by: &str,
        change: impl FnOnce(&Zone, &mut Lineage, u32) -> Result<String, String>,
    ) -> Result<Done, Refusal> {
        let fleet = self.fleet.get();
        if let Some(fleet) = fleet {
            fleet.catch_up_on_keys().await?;
        }
        let (_turn, current) = (self.slow_change.lock().await, self.current().await?);
        let zone = current.zone(zone)?;
        let (name, apex, deployment) =
            (zone.name.to_string(), zone.name.clone(), Arc::clone(&current.deployment));
        let longest_ttl = self.blocking(move |_| longest_ttl(&deployment, &apex)).await?;
        let (last, mut lineage) =
            fleet.map(|it| it.shared_keys(&name)).transpose()?.unwrap_or_default();
        self.safe.state.lock().await.keys.0.get(&name).into_iter().for_each(|it| lineage.merge(it));

        let refuse =
            |cause| Refusal::Invalid(format!("the keys of {name} stay as they are: {cause}"));
        let message = change(zone, &mut lineage, longest_ttl).map_err(refuse)?;
        if lineage.live(unix_time()).count() > MOST_GENERATIONS {
            return Err(refuse(format!(
                "it has {MOST_GENERATIONS} already; wait for one to retire"
            )));
        }
        if let Some(fleet) = fleet {
            fleet.share_keys(&name, &lineage, last).await?;
        }
        let next = describe(zone, &lineage).next;
        self.take_keys(Keys([(name, lineage)].into())).await?;
        tracing::info!("{message}");
        self.history.note(event(Kind::Other, &message, by));
        Ok(Done::new(format!("{message}\nnext: {next}")))
    }
}

/// Of anything that is signed with the keys of the zone `apex`.
fn longest_ttl(deployment: &Deployment, apex: &Name) -> u32 {
    let zones =
        deployment.snapshot.catalog.zones().filter(|it| name::is_within(it.apex().name(), apex));
    let stored = zones.flat_map(|it| it.nodes()).flat_map(|it| it.sets()).map(|it| it.ttl);
    let services =
        deployment.config.model.services.iter().filter(|it| name::is_within(&it.name, apex));
    let steered = services.map(|it| {
        if let SteeringRule::Constant(ttl) = it.steering.rules[1] { ttl } else { POLICY_TTL }
    });
    stored.chain(steered).max().unwrap_or(POLICY_TTL)
}

fn describe(zone: &Zone, lineage: &Lineage) -> ZoneKeys {
    let (now, name) = (unix_time(), &zone.name);
    let status = |generation: &Generation| {
        let (key, phase) = (generation.entry()?, generation.phase(now));
        let (tag, number, ds, dnskey) =
            (key.tag(), key.algorithm as u8, key.ds(name), key.dnskey());
        let (state, until) = match phase {
            Phase::Spreading => ("spreading", Some(generation.ready)),
            Phase::Ready => ("ready", None),
            Phase::Retiring => ("retiring", generation.retires),
        };
        let status = KeyStatus {
            tag,
            algorithm: key.algorithm.name().into(),
            state: state.into(),
            until: until.map(time),
            ds: format!("{name}. IN DS {tag} {number} 2 {}", HEXUPPER.encode(&ds[4..])),
            dnskey: format!("{name}. IN DNSKEY 257 3 {number} {}", BASE64.encode(&dnskey[4..])),
        };
        Some((phase, status))
    };
    let keys = Vec::from_iter(lineage.live(now).filter_map(status));
    let staying = Vec::from_iter(keys.iter().filter(|it| it.0 != Phase::Retiring));
    let wanted = lineage.wanted(now).and_then(Generation::entry).map(Key::tag);
    let next = match staying[..] {
        _ if !zone.is_signed => "set dnssec = true, and reload".into(),
        [] => "wait until this node reaches the fleet".into(),
        [.., (Phase::Spreading, KeyStatus { tag, until: Some(until), .. })] => {
            format!(
                "wait until {until}, when every resolver knows key {tag}; leave the parent's DS as it is"
            )
        }
        [(_, KeyStatus { tag, .. })] if keys.len() > 1 => {
            format!("nothing; all keys but {tag} retire by themselves")
        }
        [(_, KeyStatus { tag, .. })] => format!("nothing, once the parent has the DS of key {tag}"),
        [.., (_, KeyStatus { tag, .. })] if wanted != Some(*tag) => format!(
            "two servers have each made a first key; run `windrose dnssec confirm {name} TAG` with the one that the parent names"
        ),
        [.., (_, KeyStatus { tag, .. })] => format!(
            "have the parent replace its DS with that of key {tag}; once all its servers show it, run `windrose dnssec confirm {name} {tag}`"
        ),
    };
    ZoneKeys {
        zone: name.to_string(),
        signed: zone.is_signed,
        keys: keys.into_iter().map(|it| it.1).collect(),
        next,
    }
}

fn time(unix_time: u64) -> String {
    // The last second that RFC 3339 can write.
    let time = UNIX_EPOCH + Duration::from_secs(unix_time.min(253_402_300_799));
    humantime::format_rfc3339_seconds(time).to_string()
}
