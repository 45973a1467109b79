//! Describes this node to the others, and the fleet to an operator.

use std::collections::BTreeMap;
use std::time::Duration;

use windrose_api::{FleetStatus, NodeStatus, PushStatus, Versions};
use windrose_client_data::can_probe_from;
use windrose_policy::Digest;
use windrose_publisher::Deployment;
use windrose_state::clock::format_ms;

use crate::fleet::Fleet;
use crate::wire::{NodeHeartbeat, PushedVersion};

impl Fleet {
    /// Returns this node's heartbeat, without its boot id.
    pub(crate) fn describe_self(&self, deployment: &Deployment) -> NodeHeartbeat {
        let partition = self.settings.partition.clone().zip(self.public_address);
        NodeHeartbeat {
            boot_id: 0,
            version: env!("CARGO_PKG_VERSION").into(),
            site: self.site.clone(),
            probe_sites: self.probe_sites(deployment),
            partition: partition.map(|(name, address)| (name, address, self.proxy_key)),
            last_read: self.ledger.last_read(),
            versions: self.versions(),
            error: self.own_error(deployment),
            new_keys: Some(self.new_keys.lock().clone()),
        }
    }

    pub(crate) fn describe_fleet(&self, deployment: &Deployment) -> FleetStatus {
        let own = self.describe_self(deployment);
        let describe =
            |name: &str, heartbeat: &NodeHeartbeat, live: bool, age: Duration| NodeStatus {
                name: name.into(),
                site: heartbeat.site.clone(),
                partition: heartbeat.partition.as_ref().map(|(name, ..)| name.clone()),
                live,
                last_heard_seconds: age.as_millis() as f64 / 1000.0,
                version: heartbeat.version.clone(),
                versions: heartbeat.versions.clone(),
                agrees: heartbeat.versions == own.versions,
                trouble: heartbeat.error.clone(),
            };
        let mut nodes = vec![describe(self.node(), &own, true, Duration::ZERO)];
        for (name, peer) in &self.peers.roster().peers {
            nodes.push(describe(name, &peer.heartbeat, peer.is_live(), peer.last_heard.elapsed()));
        }
        nodes.sort_by(|a, b| a.name.cmp(&b.name));

        let mut owners = BTreeMap::new();
        if let Some(partitions) = &deployment.snapshot.partitions {
            for (name, owner) in partitions.names.iter().zip(partitions.owners.load().iter()) {
                owners.insert(name.clone(), owner.map(|owner| owner.address));
            }
        }

        let pushes = self.membership.lock().pushes.list.iter().map(push_status).collect();
        let cut_off = self.peers.cut_off();
        FleetStatus { node: self.node().into(), cut_off, nodes, partitions: owners, pushes }
    }

    fn probe_sites(&self, deployment: &Deployment) -> Vec<String> {
        let settings = deployment.settings();
        if !settings.latency.active {
            return Vec::new();
        }
        let names = settings.sites.iter().map(|site| &site.name);
        names.filter(|name| can_probe_from(settings, &self.agents, name)).cloned().collect()
    }

    fn versions(&self) -> Versions {
        let drains = self.publisher.drains();
        let drained = rmp_serde::to_vec(&(&drains.endpoints, &drains.sites)).unwrap_or_default();

        let membership = self.membership.lock();
        let generations = membership.policies.values().map(|adopted| adopted.stamp.generation);
        Versions {
            push: membership.push_in_force().map(|version| version.number),
            files: membership.fingerprint.clone(),
            policies: generations.fold(0, u64::wrapping_add),
            drains: format!("{:.8}", Digest::of(&drained)),
        }
    }

    fn own_error(&self, deployment: &Deployment) -> Option<String> {
        let serves_nothing =
            deployment.model.zones.is_empty() && deployment.settings().forward.is_none();
        let waiting = || serves_nothing.then(|| "it has no zones, and waits for a push".into());
        self.following_error().or_else(waiting)
    }
}

fn push_status(version: &PushedVersion) -> PushStatus {
    PushStatus { number: version.number, time: format_ms(version.unix_ms), by: version.by.clone() }
}
