//! The forwarder's thread.
//!
//! It takes the queries that the cache could not answer, sends them upstream, replies to the
//! clients and stores the answers. It also handles hints and intercepted queries, and prefetches.

#![forbid(unsafe_code)]

mod counters;
mod edns_fallback;
mod exchange;
mod listeners;
mod path_option;
mod replies;
mod state;
mod upstreams;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result};
pub use counters::Counters;
pub use listeners::ForwardListeners;
pub use state::ForwarderState;
use tokio::sync::{mpsc, oneshot};
pub use upstreams::UpstreamState;
use windrose_answer::SharedState;
use windrose_cache::{CacheCounters, CacheFrontend, PendingQuery};
use windrose_log::Tap;
use windrose_model::Forward;

use crate::replies::Replier;
use crate::state::Command;

/// The most cache misses that may wait for the thread. Further ones are dropped and counted.
const MAX_QUEUED_MISSES: usize = 8192;

/// A handle to the forwarder's thread, which exits when this is dropped.
pub struct Forwarder {
    commands: mpsc::UnboundedSender<Command>,
    misses: mpsc::Sender<PendingQuery>,
    pub cache_counters: Arc<CacheCounters>,
    pub counters: Arc<Counters>,
}

impl Forwarder {
    /// Starts the thread, which may have up to `max_sockets` upstream sockets open at once.
    pub fn start(
        settings: &Forward,
        shared: &Arc<SharedState>,
        tap: Tap,
        max_sockets: usize,
    ) -> Result<Self> {
        let (commands, command_receiver) = mpsc::unbounded_channel();
        let (misses, miss_receiver) = mpsc::channel(MAX_QUEUED_MISSES);
        let cache_counters = Arc::default();
        let counters = Arc::default();

        let replier = Replier::new(Arc::clone(shared), Arc::clone(&counters), tap);
        let (state, event_receiver) =
            ForwarderState::new(settings, replier, Arc::clone(&cache_counters), max_sockets);

        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        std::thread::Builder::new().name("forward".into()).spawn(move || {
            runtime.block_on(state.run(command_receiver, miss_receiver, event_receiver));
        })?;

        Ok(Self { commands, misses, cache_counters, counters })
    }

    /// Applies new settings, and returns the frontend that the workers are to use with them.
    pub async fn configure(
        &self,
        settings: Forward,
        listeners: ForwardListeners,
    ) -> Result<Arc<CacheFrontend>> {
        let misses = self.misses.clone();
        let counters = Arc::clone(&self.counters);
        let forward = move |pending| {
            if misses.try_send(pending).is_err() {
                counters.dropped.fetch_add(1, Relaxed);
            }
        };

        self.with(|state| state.configure(settings, listeners, Box::new(forward))).await
    }

    /// Runs a short function on the forwarder's thread, and returns its result.
    pub async fn with<T: Send + 'static>(
        &self,
        function: impl FnOnce(&mut ForwarderState) -> T + Send + 'static,
    ) -> Result<T> {
        let (sender, receiver) = oneshot::channel();
        drop(self.commands.send(Box::new(|state| drop(sender.send(function(state))))));

        receiver.await.context("the forwarder thread has exited")
    }
}
