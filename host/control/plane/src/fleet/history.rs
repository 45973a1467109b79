//! Ships this node's history, and collects the others'.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};
use windrose_history::{Place, Shipment};
use windrose_model::History;
use windrose_nats::{Bookmark, Delivery, Progress, Stream};

use super::Fleet;
use crate::rollout::unix_ms;

const SENT: &str = "sent";
const READ: &str = "read";
const SHIP_EVERY: Duration = Duration::from_secs(2);
/// Writes that go into one shipment, up to a minute's.
const WRITES: u32 = 4;
const RETRY: Duration = Duration::from_secs(5);

impl Fleet {
    pub(super) async fn ship_history(self: Arc<Self>) {
        let mut sealed = Instant::now();
        loop {
            sleep(SHIP_EVERY).await;
            if self.history_settings().await.is_none() {
                continue;
            }
            if sealed.elapsed()
                >= (WRITES * self.control.history.pause()).min(Duration::from_secs(60))
            {
                sealed = Instant::now();
                drop(
                    self.blocking(|fleet| {
                        fleet.control.with_history(|it| it.seal(unix_ms() / 1000))
                    })
                    .await,
                );
            }
            if let Err(cause) = self.send_shipments().await {
                tracing::debug!("the history waits to be shipped: {cause:#}");
            }
        }
    }

    async fn send_shipments(self: &Arc<Self>) -> Result<()> {
        let Bookmark { stream, sequence } = self.broker.end_of(Stream::History).await?;
        let mut place =
            self.blocking(|fleet| fleet.control.with_history(|it| it.place(SENT))).await?;
        if stream != place.stream || sequence < place.sequence {
            // The brokers have lost their data.
            place = Place { stream, ..Place::default() };
        }
        let mut has_moved = place.id == 0;
        loop {
            let next = self.blocking(move |fleet| {
                fleet.control.with_history(|store| {
                    has_moved.then(|| store.set_place(SENT, place)).transpose()?;
                    store.next_shipment(place.id)
                })
            });
            let Some((id, shipment)) = next.await? else { return Ok(()) };
            let stored =
                self.broker.keep(Stream::History, &self.broker.node, &shipment, None).await;
            (place.id, place.sequence, has_moved) =
                (id, stored.map_err(|it| anyhow!("{it}"))?, true);
        }
    }

    pub(super) async fn collect_history(self: Arc<Self>) {
        loop {
            if self.history_settings().await.is_some_and(|it| it.collect)
                && let Err(cause) = self.collect().await
            {
                tracing::debug!("the history waits to be collected: {cause:#}");
            }
            sleep(RETRY).await;
        }
    }

    /// Goes on from where the file has got to, until a write fails or collecting is turned off.
    async fn collect(self: &Arc<Self>) -> Result<()> {
        let Place { stream, sequence, .. } =
            self.blocking(|fleet| fleet.control.with_history(|it| it.place(READ))).await?;
        let (sink, mut progress) = mpsc::channel(1);
        let from = Bookmark { stream, sequence };
        tokio::spawn(self.broker.clone().follow_from(
            from,
            Stream::History,
            "*".into(),
            sink,
            |_| false,
        ));
        while let Some(next) = progress.recv().await
            && self.history_settings().await.is_some_and(|it| it.collect)
        {
            if let Progress::Next(delivery) = next {
                self.blocking(move |fleet| fleet.take_shipment(&delivery)).await?;
            }
        }
        Ok(())
    }

    fn take_shipment(&self, delivery: &Delivery) -> Result<()> {
        let theirs = delivery.read::<Shipment>().filter(|(node, _)| *node != self.broker.node);
        self.control.with_history(|store| {
            if let Some((node, shipment)) = theirs
                && let Err(cause) = store.receive(&node, &shipment, unix_ms() / 1000)?
            {
                tracing::warn!("some history of node {node:?} is not understood: {cause}");
            }
            store.set_place(
                READ,
                Place { stream: delivery.stream, sequence: delivery.sequence, id: 0 },
            )
        })
    }

    /// None while the history is off.
    async fn history_settings(&self) -> Option<History> {
        Some(self.control.current().await.ok()?.deployment.config.model.settings.history)
            .filter(|it| it.enabled)
    }
}
