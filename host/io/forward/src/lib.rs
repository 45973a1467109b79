//! The forwarder's thread. It takes the queries that the cache could not answer, asks upstream, replies
//! and stores. It also takes hints and intercepted queries, and makes the predicted look-ups.

#![forbid(unsafe_code)]

mod desk;
mod exchange;
mod ports;
mod replies;
mod trail;
mod upstreams;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result};
pub use desk::Desk;
pub use ports::Ports;
use tokio::sync::{mpsc, oneshot};
pub use upstreams::UpstreamState;
use windrose_answer::Board;
use windrose_cache::{Counts, Front, Pending};
use windrose_log::Tap;
use windrose_model::Forward;

/// Misses that may wait for the thread. Further ones are dropped, and counted.
const WAITING: usize = 8192;

type Order = Box<dyn FnOnce(&mut Desk) + Send>;

/// The thread ends when this is dropped.
pub struct Forwarder {
    orders: mpsc::UnboundedSender<Order>,
    misses: mpsc::Sender<Pending>,
    pub cache_counts: Arc<Counts>,
    pub counts: Arc<Tallies>,
}

#[derive(Default)]
pub struct Tallies {
    /// By response code.
    pub replies: [AtomicU64; 6],
    pub stale: AtomicU64,
    pub dropped: AtomicU64,
    /// Datagrams that were no reply to the query that their socket had sent.
    pub mismatched: AtomicU64,
    pub loops: AtomicU64,
    pub hints: AtomicU64,
    /// Those answered by us, and those passed on as they were.
    pub intercepted: [AtomicU64; 2],
}

impl Forwarder {
    /// `sockets` is how many it may have open at once.
    pub fn start(settings: &Forward, board: &Arc<Board>, tap: Tap, sockets: usize) -> Result<Self> {
        let ((orders, order_queue), (misses, miss_queue)) =
            (mpsc::unbounded_channel(), mpsc::channel(WAITING));
        let (cache_counts, counts) = (Arc::default(), Arc::default());
        let (desk, news) = Desk::new(
            settings,
            Arc::clone(board),
            (Arc::clone(&cache_counts), Arc::clone(&counts)),
            tap,
            sockets,
        );
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let work = move || runtime.block_on(desk.run(order_queue, miss_queue, news));
        std::thread::Builder::new().name("forward".into()).spawn(work)?;
        Ok(Self { orders, misses, cache_counts, counts })
    }

    /// Puts settings in force, and returns what the cores are to use with them.
    pub async fn configure(&self, settings: Forward, ports: Ports) -> Result<Arc<Front>> {
        let (misses, counts) = (self.misses.clone(), Arc::clone(&self.counts));
        let hand_over = move |pending| {
            _ = counts.dropped.fetch_add(misses.try_send(pending).is_err().into(), Relaxed)
        };
        self.with(|desk| desk.configure(settings, ports, Box::new(hand_over))).await
    }

    /// Runs short work on the forwarder's thread.
    pub async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Desk) -> T + Send + 'static,
    ) -> Result<T> {
        let (sender, result) = oneshot::channel();
        drop(self.orders.send(Box::new(|desk| drop(sender.send(work(desk))))));
        result.await.context("the forwarder has ended")
    }
}
