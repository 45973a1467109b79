//! Ships this node's history to the brokers, and collects that of the others.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use futures_lite::future::or;
use tokio::sync::mpsc;
use windrose_history::{Shipment, ShippingPosition, Store};
use windrose_model::History;
use windrose_nats::{ConsumerEvent, Delivery, StreamKind, StreamPosition};
use windrose_recorder::Recorder;
use windrose_state::clock::unix_ms;
use windrose_supervisor::{Heartbeat, blocking};

use crate::fleet::Fleet;

/// The names under which the history file keeps how far this node has sent and read.
const SENT_CURSOR: &str = "sent";
const READ_CURSOR: &str = "read";
const SHIP_INTERVAL: Duration = Duration::from_secs(2);
/// One shipment holds this many writes, unless they take longer than the maximum.
const WRITES_PER_SHIPMENT: u32 = 4;
const MAX_SHIPMENT_SPAN: Duration = Duration::from_secs(60);
const RETRY_INTERVAL: Duration = Duration::from_secs(5);

/// The tasks that ship and collect history.
pub(crate) struct HistorySync {
    pub fleet: Arc<Fleet>,
    pub recorder: Arc<Recorder>,
}

impl HistorySync {
    pub async fn ship(self: Arc<Self>, heartbeat: Heartbeat) {
        let mut last_sealed = Instant::now();
        loop {
            heartbeat.sleep(SHIP_INTERVAL).await;
            if self.settings().is_none() {
                continue;
            }

            let span = WRITES_PER_SHIPMENT * self.recorder.interval();
            if last_sealed.elapsed() >= span.min(MAX_SHIPMENT_SPAN) {
                last_sealed = Instant::now();
                let _ = heartbeat
                    .wait(self.with_store(|store| store.create_shipments(unix_ms() / 1000)))
                    .await;
            }
            if let Err(error) = heartbeat.wait(self.send_shipments()).await {
                tracing::debug!(error = format!("{error:#}"), "the history waits to be shipped");
            }
        }
    }

    pub async fn collect(self: Arc<Self>, heartbeat: Heartbeat) {
        loop {
            if self.is_collecting()
                && let Err(error) = heartbeat.wait(self.receive_shipments()).await
            {
                tracing::debug!(error = format!("{error:#}"), "the history waits to be collected");
            }
            heartbeat.sleep(RETRY_INTERVAL).await;
        }
    }

    async fn send_shipments(&self) -> Result<()> {
        let broker = &self.fleet.broker;
        let end = broker.last_position(StreamKind::History).await?;
        let mut cursor = self.with_store(|store| store.position(SENT_CURSOR)).await?;
        if end.stream_id != cursor.stream || end.sequence < cursor.sequence {
            // The brokers have lost their data.
            cursor = ShippingPosition { stream: end.stream_id, ..ShippingPosition::default() };
        }

        let mut has_moved = cursor.id == 0;
        loop {
            let next = self.with_store(move |store| {
                if has_moved {
                    store.set_position(SENT_CURSOR, cursor)?;
                }
                store.next_shipment(cursor.id)
            });
            let Some((id, shipment)) = next.await? else { return Ok(()) };

            let stored =
                broker.publish_confirmed(StreamKind::History, &broker.node, &shipment, None).await;
            cursor.sequence = stored.map_err(|failure| anyhow!("{failure}"))?;
            cursor.id = id;
            has_moved = true;
        }
    }

    /// Goes on from where the file has got to, until a write fails or collecting is turned off.
    async fn receive_shipments(&self) -> Result<()> {
        let cursor = self.with_store(|store| store.position(READ_CURSOR)).await?;
        let from = StreamPosition { stream_id: cursor.stream, sequence: cursor.sequence };
        let (sender, mut receiver) = mpsc::channel(1);
        let broker = self.fleet.broker.clone();
        let read = async {
            broker.consume_from(from, StreamKind::History, "*".into(), sender, |_| false).await;
            anyhow::Ok(())
        };
        let store = async {
            while let Some(progress) = receiver.recv().await
                && self.is_collecting()
            {
                if let ConsumerEvent::Message(delivery) = progress {
                    self.store_shipment(delivery).await?;
                }
            }
            anyhow::Ok(())
        };
        or(store, read).await
    }

    async fn store_shipment(&self, delivery: Box<Delivery>) -> Result<()> {
        let fleet = Arc::clone(&self.fleet);
        let stored = self.with_store(move |store| {
            if let Some((node, shipment)) = fleet.read_from_peer::<Shipment>(&delivery)
                && let Err(error) = store.receive(&node, &shipment, unix_ms() / 1000)?
            {
                tracing::warn!(?node, %error, "some of a node's history is not understood");
            }
            let cursor =
                ShippingPosition { stream: delivery.stream_id, sequence: delivery.sequence, id: 0 };
            store.set_position(READ_CURSOR, cursor)
        });
        stored.await
    }

    async fn with_store<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Store) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let recorder = Arc::clone(&self.recorder);
        blocking(move || recorder.with_store(work)).await
    }

    fn is_collecting(&self) -> bool {
        self.settings().is_some_and(|settings| settings.collect)
    }

    /// Returns none while the history is off.
    fn settings(&self) -> Option<History> {
        let settings = self.fleet.publisher.deployment().ok()?.settings().history;
        settings.enabled.then_some(settings)
    }
}
