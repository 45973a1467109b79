//! Describes this node to the others, and the fleet to an operator.

use std::time::Duration;

use windrose_policy::Digest;

use super::Fleet;
use super::wire::{Beat, NAMESAKE};
use crate::api::{FleetStatus, NodeStatus, PushStatus, Versions};
use crate::control::{Current, lock};
use crate::panel::LIVE;
use crate::policy_status::time;

impl Fleet {
    pub(super) fn own_beat(&self, Current { deployment, drains, .. }: &Current) -> Beat {
        let (server, config) = (&self.control.server, &deployment.config);
        let drained = rmp_serde::to_vec(&(&drains.endpoints, &drains.sites)).unwrap_or_default();
        let has_namesake = lock(&self.roster).namesake.is_some_and(|it| it.elapsed() < LIVE);
        let (read, trouble) = (self.ledger.read(), self.ledger.trouble(None));
        let probes = config.model.settings.sites.iter().filter(|it| {
            config.model.settings.latency.active && self.control.probes_from(config, &it.name)
        });
        let probes = probes.map(|it| it.name.clone()).collect();
        let membership = lock(&self.membership);
        Beat {
            boot: 0,
            version: env!("CARGO_PKG_VERSION").into(),
            site: server.site.clone(),
            probes,
            owns: self
                .settings
                .partition
                .clone()
                .zip(server.public.first())
                .map(|(name, &address)| (name, address, self.key)),
            read,
            versions: Versions {
                push: membership.in_force().map(|it| it.number),
                files: membership.fingerprint.clone(),
                policies: membership
                    .policies
                    .values()
                    .fold(0, |sum, it| it.stamp.generation.wrapping_add(sum)),
                drains: format!("{:.8}", Digest::of(&drained)),
            },
            trouble: has_namesake.then(|| NAMESAKE.into()).or(trouble).or((config
                .model
                .zones
                .is_empty()
                && config.model.settings.forward.is_none())
            .then(|| "it has no zones, and waits for a push".into())),
        }
    }

    pub(crate) fn status(&self, current: &Current) -> FleetStatus {
        let own = self.own_beat(current);
        let describe = |name: &str, beat: &Beat, live, age: Duration| NodeStatus {
            name: name.into(),
            site: beat.site.clone(),
            partition: beat.owns.as_ref().map(|it| it.0.clone()),
            live,
            last_heard_seconds: age.as_millis() as f64 / 1000.0,
            version: beat.version.clone(),
            versions: beat.versions.clone(),
            agrees: beat.versions == own.versions,
            trouble: beat.trouble.clone(),
        };
        let mut nodes = vec![describe(&self.broker.node, &own, true, Duration::ZERO)];
        nodes.extend(
            lock(&self.roster)
                .peers
                .iter()
                .map(|(name, it)| describe(name, &it.beat, it.is_live(), it.heard.elapsed())),
        );
        nodes.sort_by(|a, b| a.name.cmp(&b.name));
        let partitions = current.deployment.snapshot.partitions.iter().flat_map(|it| {
            it.names.iter().cloned().zip(Vec::from_iter(
                it.owners.load().iter().map(|owner| owner.map(|it| it.address)),
            ))
        });
        let pushes = lock(&self.membership).pushes.list.clone();
        FleetStatus {
            node: self.broker.node.clone(),
            cut_off: self.cut_off(),
            nodes,
            partitions: partitions.collect(),
            pushes: pushes
                .into_iter()
                .map(|it| PushStatus { number: it.number, time: time(it.unix_ms), by: it.by })
                .collect(),
        }
    }
}
