//! What operators do with keys: list them, roll them over, and import them.

use std::sync::Arc;

use windrose_api::{ConfirmKey, ControlError, Done, ImportKeys, ZoneKeys};
use windrose_dns::{Name, name, unix_time};
use windrose_events::event;
use windrose_history::EventKind;
use windrose_model::{SteeringRule, Zone};
use windrose_policy::Role;
use windrose_probe::printable;
use windrose_publisher::Deployment;
use windrose_sign::{KeyHistory, read_bind_key};
use windrose_state::clock::format_seconds;
use windrose_supervisor::blocking;

use crate::key_status::describe;
use crate::{KeyStore, Keys, add_key};

/// The longest TTL that the large top-level domains give a DS.
const DEFAULT_DS_TTL: u32 = 2 * 86_400;
/// There is no telling what TTL a policy has given, but resolvers seldom keep anything for longer.
const POLICY_TTL: u32 = 86_400;
/// Each generation of keys adds a signature to every RRset in a reply.
const MAX_GENERATIONS: usize = 3;

impl KeyStore {
    /// Describes one zone's keys, or those of every zone that is signed or has keys.
    pub fn list(&self, zone: Option<&str>) -> Result<Vec<ZoneKeys>, ControlError> {
        let deployment = self.publisher.deployment()?;
        let keys = self.keys();
        let keys_of = |zone: &Zone| keys.0.get(&zone.name.to_string());
        let zones = match zone {
            Some(name) => vec![deployment.find_zone(name)?],
            None => {
                let all = deployment.model.zones.iter();
                all.filter(|zone| zone.is_signed || keys_of(zone).is_some()).collect()
            }
        };

        let none = KeyHistory::default();
        Ok(zones
            .into_iter()
            .map(|zone| self.describe(zone, keys_of(zone).unwrap_or(&none)))
            .collect())
    }

    fn describe(&self, zone: &Zone, lineage: &KeyHistory) -> ZoneKeys {
        describe(zone, lineage, &self.awaited_nodes(&zone.name.to_string(), lineage))
    }

    /// Begins a rollover, by adding a key.
    pub async fn roll_over(self: &Arc<Self>, zone: &str, by: &str) -> Result<Done, ControlError> {
        self.change(zone, by, |zone, lineage, max_ttl| {
            if !zone.is_signed {
                return Err("it is not signed; set dnssec = true, and reload".into());
            }
            if lineage.active(unix_time()).filter(|keys| keys.retires.is_none()).count() > 1 {
                return Err("a rollover is under way; `windrose dnssec` shows its next step".into());
            }
            let tag =
                add_key(lineage, zone.algorithm, max_ttl).map_err(|error| error.to_string())?;
            Ok(format!("key {tag} signs {} too", zone.name))
        })
        .await
    }

    /// Lets every key retire but the one that the parent's DS names.
    pub async fn confirm(
        self: &Arc<Self>,
        request: ConfirmKey,
        by: &str,
    ) -> Result<Done, ControlError> {
        let ConfirmKey { zone, tag, ds_ttl_seconds, .. } = request;
        let confirmed = self.change(&zone, by, |zone, lineage, _| {
            let is_waiting = lineage.awaiting_distribution().any(|keys| keys.has_ksk(tag));
            let nodes = self.awaited_nodes(&zone.name.to_string(), lineage);
            if is_waiting && !nodes.is_empty() {
                return Err(format!(
                    "not every node is known to have key {tag} (not yet: {}), so the parent must \
                     keep the old DS record",
                    nodes.join(", ")
                ));
            }

            let end =
                lineage.confirm(tag, ds_ttl_seconds.unwrap_or(DEFAULT_DS_TTL), unix_time())?;
            Ok(format!("key {tag} alone signs {} from {}", zone.name, format_seconds(end)))
        });

        let mut done = confirmed.await?;
        let absent = self.replication.absent_nodes();
        if !absent.is_empty() {
            done.warnings.push(format!(
                "away, and keeping to the earlier schedule of keys until back: {}",
                absent.join(", ")
            ));
        }
        Ok(done)
    }

    /// Adds a zone's keys in BIND's format.
    pub async fn import(
        self: &Arc<Self>,
        request: ImportKeys,
        by: &str,
    ) -> Result<Done, ControlError> {
        let parsed = request.keys.iter().map(|key| {
            read_bind_key(&key.public, &key.private).map_err(|cause| {
                ControlError::Invalid(printable(&format!("cannot import {}: {cause}", key.name)))
            })
        });
        let (zones, keys): (Vec<Name>, Vec<_>) = parsed.collect::<Result<_, _>>()?;
        let zone = zones.first().filter(|&first| zones.iter().all(|zone| zone == first));
        let zone = zone.ok_or(ControlError::invalid("give the keys of exactly one zone"))?;

        self.change(&zone.to_string(), by, |zone, lineage, max_ttl| {
            let tags: Vec<_> = keys.iter().map(|key| key.tag().to_string()).collect();
            lineage.add(keys, max_ttl, unix_time())?;
            Ok(format!("imported for {}: {}", zone.name, tags.join(", ")))
        })
        .await
    }

    /// Edits a zone's keys, shares them, and signs with them. `edit` is also given the zone's
    /// longest TTL, and says what it has done or why not.
    pub(crate) async fn change(
        self: &Arc<Self>,
        zone: &str,
        by: &str,
        edit: impl FnOnce(&Zone, &mut KeyHistory, u32) -> Result<String, String>,
    ) -> Result<Done, ControlError> {
        self.replication.prepare_key_change().await?;
        let _guard = self.change_lock.acquire().await;
        let deployment = self.publisher.deployment()?;
        let zone = deployment.find_zone(zone)?.clone();
        let name = zone.name.to_string();
        let apex = zone.name.clone();
        let max_ttl = blocking(move || longest_ttl(&deployment, &apex)).await;

        let mut shared = self.replication.shared_keys(&name)?;
        if let Some(own) = self.keys().0.get(&name) {
            shared.lineage.merge(own);
        }
        let refuse =
            |cause| ControlError::Invalid(format!("the keys of {name} stay as they are: {cause}"));
        let before = shared.lineage.clone();
        let message = edit(&zone, &mut shared.lineage, max_ttl).map_err(refuse)?;
        self.hold_new_keys(&name, &before, &mut shared.lineage);

        // A merge may have brought more, which must not keep an operator from retiring them.
        let count = |lineage: &KeyHistory| lineage.active(unix_time()).count();
        if count(&shared.lineage) > count(&before).max(MAX_GENERATIONS) {
            return Err(refuse(format!(
                "it has {MAX_GENERATIONS} already; wait for one to retire"
            )));
        }

        self.replication.share_keys(&name, &shared).await?;
        let next_step = self.describe(&zone, &shared.lineage).next;
        self.merge(Keys([(name, shared.lineage)].into())).await?;

        tracing::info!(zone = %zone.name, "{message}");
        self.events.record(event(EventKind::Other, &message, by));
        Ok(Done::new(format!("{message}\nnext: {next_step}")))
    }
}

/// Returns the longest TTL of anything that is signed with the keys of a zone.
fn longest_ttl(deployment: &Deployment, apex: &Name) -> u32 {
    let zones = deployment.snapshot.catalog.zones();
    let nodes = zones
        .filter(|zone| name::is_within(zone.apex().name(), apex))
        .flat_map(|zone| zone.nodes());
    let static_ttls = nodes.flat_map(|node| node.rrsets()).map(|rrset| rrset.ttl);

    let services =
        deployment.model.services.iter().filter(|service| name::is_within(&service.name, apex));
    let steered_ttls = services.map(|service| match service.steering.rules[Role::Ttl as usize] {
        SteeringRule::Constant(ttl) => ttl,
        SteeringRule::Policy(_) => POLICY_TTL,
    });
    static_ttls.chain(steered_ttls).max().unwrap_or(POLICY_TTL)
}
