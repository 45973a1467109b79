//! Finds the nearest owner of each other partition, by asking them on their DNS ports. That shows what
//! a query would meet, and goes on without the broker.

use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};
use windrose_answer::Owner;
use windrose_answer::wrapper::{HEAD, Kind, TAG, Wrapper};

use super::Fleet;
use crate::control::lock;

const ROUND: Duration = Duration::from_millis(500);
/// An owner is left out after this many pings in a row that it has not answered in time.
const MISSES: u32 = 2;
/// One that neither replies nor has been heard for this long is left alone. Its address may be another's by now.
const GIVEN_UP: Duration = Duration::from_secs(600);

impl Fleet {
    pub(super) async fn watch_owners(self: Arc<Self>) {
        // The smoothed round trip and the misses of those that reply.
        let mut near = HashMap::<SocketAddr, (Duration, u32)>::new();
        loop {
            let next = Instant::now() + ROUND;
            let partitions = self.control.board.snapshot.load().partitions.clone();
            if let Some(partitions) = partitions {
                let candidates = self.candidates(|address| near.contains_key(&address));
                let patience = self.settings.proxy_timeout;
                let pings: JoinSet<_> = candidates
                    .iter()
                    .map(|&(_, owner)| async move {
                        (owner.address, timeout(patience, ping(owner)).await.ok().flatten())
                    })
                    .collect();
                let before = std::mem::take(&mut near);
                for (address, time) in pings.join_all().await {
                    let standing = match (before.get(&address), time) {
                        (earlier, Some(time)) => {
                            Some((earlier.map_or(time, |it| (3 * it.0 + time) / 4), 0))
                        }
                        (earlier, None) => earlier.map(|&(time, misses)| (time, misses + 1)),
                    };
                    near.extend(standing.filter(|it| it.1 < MISSES).map(|it| (address, it)));
                }
                let nearest = |name: &String| {
                    let owners = candidates
                        .iter()
                        .filter(|it| it.0 == *name)
                        .filter_map(|&(_, owner)| Some((near.get(&owner.address)?, owner)));
                    owners
                        .min_by_key(|&(&(time, misses), _)| (misses, time))
                        .map(|(_, owner)| owner)
                };
                let owners: Vec<_> = partitions.names.iter().map(nearest).collect();
                if **partitions.owners.load() != owners {
                    self.control.retire(partitions.owners.swap(Arc::new(owners)));
                }
            }
            sleep_until(next).await;
        }
    }

    /// Each with its partition.
    fn candidates(&self, replies: impl Fn(SocketAddr) -> bool) -> Vec<(String, Owner)> {
        let roster = lock(&self.roster);
        let candidates = roster.peers.values().filter_map(|peer| {
            let (partition, address, key) = peer.beat.owns.clone()?;
            let is_wanted = self.settings.partition.as_ref() != Some(&partition)
                && (peer.heard.elapsed() < GIVEN_UP || replies(address));
            is_wanted.then_some((partition, Owner { address, key }))
        });
        candidates.collect()
    }
}

async fn ping(Owner { address, key }: Owner) -> Option<Duration> {
    let source =
        if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let (socket, mut bytes) = (UdpSocket::bind((source, 0)).await.ok()?, [0; HEAD + TAG]);
    let (ping, sent) =
        (Wrapper { kind: Kind::Datagram, serial: fastrand::u64(..), source }, Instant::now());
    ping.seal(&key, &mut bytes, 0);
    socket.connect(address).await.and(socket.send(&bytes).await).ok()?;
    let length = socket.recv(&mut bytes).await.ok()?;
    let (reply, _) = Wrapper::open(&bytes[..length], |_| Some(key))?;
    (reply == Wrapper { kind: Kind::Reply, ..ping }).then(|| sent.elapsed())
}
