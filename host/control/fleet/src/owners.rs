//! Finds the nearest owner of each other partition, by pinging the owners on their DNS ports.
//!
//! That shows what a proxied query would meet, and it goes on without the broker.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::net::UdpSocket;
use tokio::task::JoinSet;
use tokio::time::timeout;
use windrose_answer::wrapper::{MAC_LEN, PROXY_HEADER_LEN, ProxyHeader, ProxyMessageKind};
use windrose_answer::{PartitionOwner, Partitions};
use windrose_supervisor::Heartbeat;

use crate::fleet::Fleet;

const PING_INTERVAL: Duration = Duration::from_millis(500);
/// An owner is left out after this many pings in a row that it has not answered in time.
const MAX_MISSES: u32 = 2;
/// An owner that neither replies nor has been heard for this long is no longer pinged. Its address
/// may be someone else's by now.
const GIVE_UP_AFTER: Duration = Duration::from_secs(600);

/// The task that chooses where each partition's queries are proxied to.
pub(crate) struct OwnerSelector {
    pub fleet: Arc<Fleet>,
}

/// How well an owner answers pings. The lesser of two is the better.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct PingStats {
    misses: u32,
    smoothed_rtt: Duration,
}

type Reachable = HashMap<SocketAddr, PingStats>;

impl OwnerSelector {
    pub async fn run(self: Arc<Self>, heartbeat: Heartbeat) {
        let mut reachable = Reachable::new();
        loop {
            let started = Instant::now();
            let partitions = self.fleet.publisher.shared().snapshot.load().partitions.clone();
            if let Some(partitions) = partitions {
                let candidates = self.candidates(&reachable);
                reachable = self.ping_all(&candidates, &reachable).await;
                self.publish_nearest(&partitions, &candidates, &reachable);
            }
            heartbeat.sleep(PING_INTERVAL.saturating_sub(started.elapsed())).await;
        }
    }

    /// Returns the owners to ping, each with its partition.
    fn candidates(&self, reachable: &Reachable) -> Vec<(String, PartitionOwner)> {
        let roster = self.fleet.peers.roster();
        let candidates = roster.peers.values().filter_map(|peer| {
            let (partition, address, key) = peer.heartbeat.partition.clone()?;
            let is_ours = self.fleet.settings.partition.as_ref() == Some(&partition);
            let may_be_up =
                peer.last_heard.elapsed() < GIVE_UP_AFTER || reachable.contains_key(&address);
            (!is_ours && may_be_up).then_some((partition, PartitionOwner { address, key }))
        });
        candidates.collect()
    }

    async fn ping_all(
        &self,
        candidates: &[(String, PartitionOwner)],
        previous: &Reachable,
    ) -> Reachable {
        let limit = self.fleet.settings.proxy_timeout;
        let mut pings = JoinSet::new();
        for &(_, owner) in candidates {
            pings.spawn(async move {
                (owner.address, timeout(limit, ping(owner)).await.ok().flatten())
            });
        }

        let mut reachable = Reachable::new();
        for (address, rtt) in pings.join_all().await {
            if let Some(stats) = PingStats::after(previous.get(&address).copied(), rtt) {
                reachable.insert(address, stats);
            }
        }
        reachable
    }

    fn publish_nearest(
        &self,
        partitions: &Partitions,
        candidates: &[(String, PartitionOwner)],
        reachable: &Reachable,
    ) {
        let nearest = |name: &String| {
            let owners = candidates.iter().filter(|(partition, _)| partition == name);
            let ranked =
                owners.filter_map(|&(_, owner)| Some((*reachable.get(&owner.address)?, owner)));
            ranked.min_by_key(|&(stats, _)| stats).map(|(_, owner)| owner)
        };
        let owners: Vec<_> = partitions.names.iter().map(nearest).collect();
        if **partitions.owners.load() != owners {
            self.fleet.publisher.retire(partitions.owners.swap(Arc::new(owners)));
        }
    }
}

impl PingStats {
    /// Adds the result of a ping. It returns none if the owner now counts as unreachable.
    fn after(previous: Option<Self>, rtt: Option<Duration>) -> Option<Self> {
        let stats = match (previous, rtt) {
            (None, None) => return None,
            (None, Some(rtt)) => Self { misses: 0, smoothed_rtt: rtt },
            (Some(old), Some(rtt)) => {
                Self { misses: 0, smoothed_rtt: (3 * old.smoothed_rtt + rtt) / 4 }
            }
            (Some(old), None) => Self { misses: old.misses + 1, ..old },
        };
        (stats.misses < MAX_MISSES).then_some(stats)
    }
}

/// Proxies an empty message to an owner, and returns the RTT.
async fn ping(PartitionOwner { address, key }: PartitionOwner) -> Option<Duration> {
    let source: IpAddr =
        if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((source, 0)).await.ok()?;
    let request =
        ProxyHeader { kind: ProxyMessageKind::UdpQuery, sequence: fastrand::u64(..), source };
    let mut buffer = [0; PROXY_HEADER_LEN + MAC_LEN];
    let sent = Instant::now();
    request.seal(&key, &mut buffer, 0);
    socket.connect(address).await.ok()?;
    socket.send(&buffer).await.ok()?;

    let length = socket.recv(&mut buffer).await.ok()?;
    let (reply, _) = ProxyHeader::open(&buffer[..length], |_| Some(key))?;
    (reply == ProxyHeader { kind: ProxyMessageKind::Reply, ..request }).then(|| sent.elapsed())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_miss_demotes_an_owner_and_two_remove_it() {
        let near = PingStats::after(None, Some(Duration::from_millis(1)));
        let far = PingStats::after(None, Some(Duration::from_millis(100)));
        let missed = PingStats::after(near, None);
        assert!(near < far && far < missed);
        assert_eq!(PingStats::after(missed, None), None);
    }
}
