//! Shares what is learnt about clients: ties, round trips and clusters. While the broker is away they wait
//! in queues of a fixed size, which give up their oldest.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_queue::ArrayQueue;
use tokio::sync::mpsc;
use tokio::time::sleep;
use windrose_clients::{Figure, Tie, group_network};
use windrose_colour::Lesson;
use windrose_model::Network;
use windrose_nats::{Progress, Stream};

use super::Fleet;
use super::wire::Learnt;

const ROUND: Duration = Duration::from_millis(20);
const RETRY: Duration = Duration::from_millis(200);
/// Of each kind in one message.
const ROWS: usize = 4000;
const WAITING: usize = 1 << 16;
/// A flood of made-up subnets at one node must not occupy all the others. So many may be saved up.
const TIES_A_SECOND: f64 = 5000.0;
const TIES_AT_ONCE: f64 = 65_536.0;
/// In place of a partition's name.
const ALL: &str = "_";

pub(super) struct Figures(ArrayQueue<(u64, String, Figure)>);

impl Default for Figures {
    fn default() -> Self {
        Self(ArrayQueue::new(WAITING))
    }
}

impl Fleet {
    pub(crate) fn share_figure(&self, group: u64, site: &str, figure: Figure) {
        self.figures.0.force_push((group, site.into(), figure));
    }

    pub(super) async fn tell_of_clients(self: Arc<Self>) {
        let (mut ties, mut figures, mut lessons) = (Vec::new(), Vec::new(), VecDeque::new());
        let (mut allowance, mut last) = (TIES_AT_ONCE, Instant::now());
        loop {
            sleep(ROUND).await;
            let passed = std::mem::replace(&mut last, Instant::now()).elapsed();
            allowance = TIES_AT_ONCE.min(allowance + TIES_A_SECOND * passed.as_secs_f64());
            let world = Arc::clone(&self.control.board.snapshot.load().world);
            if ties.is_empty() {
                ties = world
                    .persistence
                    .as_ref()
                    .map(|it| it.take_news(ROWS.min(allowance as usize)))
                    .unwrap_or_default();
                allowance -= ties.len() as f64;
            }
            figures.extend(std::iter::from_fn(|| self.figures.0.pop()).take(ROWS - figures.len()));
            // The accounts may hold the studio for long.
            if let Some(Ok(mut studio)) = self.control.studio.get().map(|it| it.try_lock()) {
                lessons.extend(studio.clusters.lessons.iter_mut().flat_map(std::mem::take));
                lessons.drain(..lessons.len().saturating_sub(WAITING));
            }
            let taught = lessons.len().min(ROWS);
            let mut is_sent = true;
            for (partition, learnt) in
                self.sort(&ties, &figures, lessons.iter().take(taught).copied())
            {
                is_sent = is_sent
                    && self
                        .broker
                        .keep(
                            Stream::Kept,
                            &format!("{partition}.{}", self.broker.node),
                            &learnt,
                            None,
                        )
                        .await
                        .is_ok();
            }
            if is_sent {
                (ties, figures, _) = (Vec::new(), Vec::new(), lessons.drain(..taught));
            } else {
                drop(world);
                sleep(RETRY).await;
            }
        }
    }

    /// By the partition that is to hear it.
    fn sort(
        &self,
        ties: &[Tie],
        figures: &[(u64, String, Figure)],
        lessons: impl Iterator<Item = Lesson>,
    ) -> BTreeMap<String, Learnt> {
        let (snapshot, mut sorted) =
            (self.control.board.snapshot.load(), BTreeMap::<String, Learnt>::new());
        let (partitions, now) =
            (snapshot.partitions.as_ref(), snapshot.world.seconds(self.control.board.now()));
        if !ties.is_empty() {
            let row = |it: &Tie| {
                (
                    it.key,
                    it.endpoint,
                    it.stamp(),
                    now.saturating_sub(it.since),
                    it.until.saturating_sub(now),
                    it.moves,
                    it.is_regular,
                )
            };
            let own = partitions.and(self.settings.partition.as_deref()).unwrap_or(ALL);
            sorted.entry(own.into()).or_default().ties = ties.iter().map(row).collect();
        }
        for (group, site, it) in figures {
            let partition =
                partitions.map_or(ALL, |it| it.name_of(group_network(*group).address()));
            sorted.entry(partition.into()).or_default().figures.push((
                *group,
                site.clone(),
                it.microseconds,
                it.reach,
                it.age(now),
            ));
        }
        for lesson in lessons {
            let learnt = sorted.entry(ALL.into()).or_default();
            match lesson {
                Lesson::Clients(network, resolver) => {
                    learnt.clusters.push((network.address(), network.prefix_len(), resolver))
                }
                Lesson::LeaseEnded(resolver, ignores_ttls) => {
                    learnt.leases.push((resolver, ignores_ttls))
                }
            }
        }
        sorted
    }

    pub(super) async fn hear_of_clients(self: Arc<Self>) {
        // Until a new node has the fleet's files, it has no tables to put anything in.
        while self.control.board.snapshot.load().catalog.zones().next().is_none() {
            sleep(RETRY).await;
        }
        let (sink, mut progress) = mpsc::channel(16);
        for partition in [ALL].into_iter().chain(self.settings.partition.as_deref()) {
            tokio::spawn(self.broker.clone().follow(
                Stream::Kept,
                format!("{partition}.*"),
                sink.clone(),
                |_| false,
            ));
        }
        while let Some(progress) = progress.recv().await {
            if let Progress::Next(delivery) = progress
                && let Some((_, learnt)) = delivery.read()
            {
                self.learn(learnt, delivery.age).await;
                tokio::task::yield_now().await;
            }
        }
    }

    async fn learn(
        self: &Arc<Self>,
        Learnt { ties, figures, clusters, leases }: Learnt,
        age: Duration,
    ) {
        let (world, now_ms) =
            (Arc::clone(&self.control.board.snapshot.load().world), self.control.board.now());
        let (now, sent) =
            (world.seconds(now_ms), world.seconds(now_ms).saturating_sub(age.as_secs() as u32));
        if let Some(table) = &world.persistence {
            for (key, endpoint, stamp, age, left, moves, is_regular) in ties {
                let (since, until) = (sent.saturating_sub(age), sent.saturating_add(left));
                table.merge(
                    Tie { key, endpoint, since, until, is_regular, moves, skew: 0 }
                        .with_stamp(stamp),
                    now,
                );
            }
        }
        for (group, site, microseconds, reach, age) in figures {
            world.adopt_figure(
                group,
                &site,
                Figure { microseconds, reach, measured: sent.saturating_sub(age) },
                now,
            );
        }
        if !clusters.is_empty() || !leases.is_empty() {
            let clients = clusters.into_iter().map(|(address, length, resolver)| {
                Lesson::Clients(Network::new(address, length), resolver)
            });
            let lessons = clients.chain(
                leases
                    .into_iter()
                    .map(|(resolver, ignores_ttls)| Lesson::LeaseEnded(resolver, ignores_ttls)),
            );
            let learning = self.control.blocking(move |control| {
                control.studio().map(|mut studio| {
                    lessons.for_each(|it| studio.clusters.learn(it, u64::from(sent) * 1000))
                })
            });
            drop(learning.await);
        }
    }
}
