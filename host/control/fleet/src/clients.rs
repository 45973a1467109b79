//! Shares what is learnt about clients: affinities, RTTs and resolver clusters.
//!
//! While the broker is away they wait in bounded queues, which drop their oldest.

use std::collections::{BTreeMap, VecDeque};
use std::future::pending;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_lite::future::or;
use tokio::sync::mpsc;
use windrose_accounting::Colouring;
use windrose_clients::{AffinityEntry, ClientDb, RttMeasurement, group_network};
use windrose_colour::ClusterUpdate;
use windrose_model::Network;
use windrose_nats::{ConsumerEvent, PublishError, StreamKind};
use windrose_supervisor::{Heartbeat, blocking};

use crate::fleet::Fleet;
use crate::wire::ClientUpdates;

const SEND_INTERVAL: Duration = Duration::from_millis(20);
const RETRY_INTERVAL: Duration = Duration::from_millis(200);
/// One message has at most this many rows of each kind.
const MAX_ROWS: usize = 4000;
const MAX_WAITING_CLUSTER_UPDATES: usize = 1 << 16;
/// Affinities are sent through a token bucket, so that a flood of made-up subnets at one node does
/// not occupy all the others.
const AFFINITIES_PER_SECOND: f64 = 5000.0;
const AFFINITY_BURST: f64 = 65_536.0;
/// Stands for a partition's name in the topic of what concerns all nodes.
const ALL_PARTITIONS: &str = "_";

/// The tasks that send and receive client data.
pub(crate) struct ClientSync {
    pub fleet: Arc<Fleet>,
    pub colouring: Arc<Colouring>,
}

/// What has been taken from the queues, and is not in the stream yet.
#[derive(Default)]
struct Unsent {
    affinities: Vec<AffinityEntry>,
    rtts: Vec<(u64, String, RttMeasurement)>,
    clusters: VecDeque<ClusterUpdate>,
}

impl ClientSync {
    pub async fn send(self: Arc<Self>, heartbeat: Heartbeat) {
        let mut unsent = Unsent::default();
        let mut tokens = AFFINITY_BURST;
        let mut last_refilled = Instant::now();
        loop {
            heartbeat.sleep(SEND_INTERVAL).await;
            let elapsed = std::mem::replace(&mut last_refilled, Instant::now()).elapsed();
            tokens = AFFINITY_BURST.min(tokens + AFFINITIES_PER_SECOND * elapsed.as_secs_f64());
            self.top_up(&mut unsent, &mut tokens);

            if heartbeat.wait(self.store(self.by_partition(&unsent))).await.is_ok() {
                unsent.affinities.clear();
                unsent.rtts.clear();
                unsent.clusters.drain(..unsent.clusters.len().min(MAX_ROWS));
            } else {
                heartbeat.sleep(RETRY_INTERVAL).await;
            }
        }
    }

    pub async fn receive(self: Arc<Self>, heartbeat: Heartbeat) {
        // Until a new node has the fleet's files, it has no tables to put anything in.
        while !self.has_zones() {
            heartbeat.sleep(RETRY_INTERVAL).await;
        }

        let (sender, mut receiver) = mpsc::channel(16);
        let read_common = self.follow(Some(ALL_PARTITIONS), sender.clone());
        let read_own = self.follow(self.fleet.settings.partition.as_deref(), sender);
        let apply = async {
            while let Some(progress) = heartbeat.wait(receiver.recv()).await {
                if let ConsumerEvent::Message(delivery) = progress
                    && let Some((_, updates)) = delivery.decode::<ClientUpdates>()
                {
                    heartbeat.wait(self.apply(updates, delivery.age)).await;
                    tokio::task::yield_now().await;
                }
            }
        };
        or(apply, or(read_common, read_own)).await;
    }

    fn top_up(&self, unsent: &mut Unsent, tokens: &mut f64) {
        if unsent.affinities.is_empty()
            && let Some(table) = &self.client_db().affinity
        {
            unsent.affinities = table.take_updates(MAX_ROWS.min(*tokens as usize));
            *tokens -= unsent.affinities.len() as f64;
        }

        let room = MAX_ROWS - unsent.rtts.len();
        unsent.rtts.extend(std::iter::from_fn(|| self.fleet.queues.outgoing_rtts.pop()).take(room));

        unsent.clusters.extend(self.colouring.take_updates());
        unsent.clusters.drain(..unsent.clusters.len().saturating_sub(MAX_WAITING_CLUSTER_UPDATES));
    }

    /// Returns one message for each partition that is to get something.
    fn by_partition(&self, unsent: &Unsent) -> BTreeMap<String, ClientUpdates> {
        let shared = self.fleet.publisher.shared();
        let snapshot = shared.snapshot.load();
        let partitions = snapshot.partitions.as_ref();
        let now = snapshot.client_db.unix_seconds(shared.now_ms());
        let mut messages = BTreeMap::<String, ClientUpdates>::new();

        if !unsent.affinities.is_empty() {
            let row = |entry: &AffinityEntry| {
                let age = now.saturating_sub(entry.since);
                let left = entry.until.saturating_sub(now);
                (
                    entry.key,
                    entry.endpoint,
                    entry.origin_time(),
                    age,
                    left,
                    entry.moves,
                    entry.is_regular,
                )
            };
            let own = partitions.and(self.fleet.settings.partition.as_deref());
            let message = messages.entry(own.unwrap_or(ALL_PARTITIONS).into()).or_default();
            message.affinities = unsent.affinities.iter().map(row).collect();
        }

        for (group, site, rtt) in &unsent.rtts {
            let address = group_network(*group).address();
            let partition =
                partitions.map_or(ALL_PARTITIONS, |partitions| partitions.name_of(address));
            let row = (*group, site.clone(), rtt.microseconds, rtt.reach, rtt.age(now));
            messages.entry(partition.into()).or_default().rtts.push(row);
        }

        for &update in unsent.clusters.iter().take(MAX_ROWS) {
            let message = messages.entry(ALL_PARTITIONS.into()).or_default();
            match update {
                ClusterUpdate::Clients(network, resolver) => {
                    message.clusters.push((network.address(), network.prefix_len(), resolver));
                }
                ClusterUpdate::LeaseEnded(resolver, ignores_ttls) => {
                    message.leases.push((resolver, ignores_ttls));
                }
            }
        }
        messages
    }

    async fn store(&self, messages: BTreeMap<String, ClientUpdates>) -> Result<(), PublishError> {
        for (partition, updates) in messages {
            let topic = format!("{partition}.{}", self.fleet.node());
            self.fleet
                .broker
                .publish_confirmed(StreamKind::Clients, &topic, &updates, None)
                .await?;
        }
        Ok(())
    }

    /// Reads a partition's messages for ever.
    async fn follow(&self, partition: Option<&str>, sender: mpsc::Sender<ConsumerEvent>) {
        let Some(partition) = partition else { return pending().await };
        let filter = format!("{partition}.*");
        self.fleet.broker.clone().consume(StreamKind::Clients, filter, sender, |_| false).await;
    }

    /// Takes a message that the stream has held for `message_age`.
    async fn apply(&self, updates: ClientUpdates, message_age: Duration) {
        let ClientUpdates { affinities, rtts, clusters, leases } = updates;
        let client_db = self.client_db();
        let now = client_db.unix_seconds(self.fleet.publisher.shared().now_ms());
        let sent = now.saturating_sub(message_age.as_secs() as u32);

        if let Some(table) = &client_db.affinity {
            for (key, endpoint, stamp, age, left, moves, is_regular) in affinities {
                let since = sent.saturating_sub(age);
                let until = sent.saturating_add(left);
                let entry =
                    AffinityEntry { key, endpoint, since, until, is_regular, moves, skew: 0 };
                table.merge(entry.with_origin_time(stamp), now);
            }
        }
        for (group, site, microseconds, reach, age) in rtts {
            let rtt = RttMeasurement { microseconds, reach, measured_at: sent.saturating_sub(age) };
            client_db.merge_measurement(group, &site, rtt, now);
        }

        let mut cluster_updates = Vec::new();
        for (address, prefix_len, resolver) in clusters {
            cluster_updates
                .push(ClusterUpdate::Clients(Network::new(address, prefix_len), resolver));
        }
        for (resolver, ignores_ttls) in leases {
            cluster_updates.push(ClusterUpdate::LeaseEnded(resolver, ignores_ttls));
        }
        if !cluster_updates.is_empty() {
            let colouring = Arc::clone(&self.colouring);
            blocking(move || colouring.apply_updates(cluster_updates, u64::from(sent) * 1000))
                .await;
        }
    }

    fn client_db(&self) -> Arc<ClientDb> {
        Arc::clone(&self.fleet.publisher.shared().snapshot.load().client_db)
    }

    fn has_zones(&self) -> bool {
        self.fleet.publisher.shared().snapshot.load().catalog.zones().next().is_some()
    }
}
