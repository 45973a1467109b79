//! A stream of bytes between an agent and a node, carried by two subjects. The agents' TLS runs inside,
//! so NATS can neither read nor forge a report, and a lost message ends the link as a reset would.
//! An empty message closes it.

use std::collections::HashMap;

use anyhow::Result;
use async_nats::Message;
use futures_lite::{Stream, StreamExt, stream};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex, split};
use tokio::sync::mpsc;

use crate::Broker;

const CHUNK_BYTES: usize = 32 << 10;
/// For one tunnel. More than these end it.
const WAITING: usize = 256;
const TUNNELS: usize = 4096;

pub type Tunnel = DuplexStream;

impl Broker {
    /// The agent's end.
    pub async fn dial(&self, node: &str) -> Result<Tunnel> {
        self.check_connection()?;
        let topic = format!("{}.{node}.{:x}", self.node, fastrand::u64(..));
        let incoming = self.client.subscribe(self.subject("down", &topic)).await?;
        Ok(self.carry(incoming, self.subject("up", &topic)))
    }

    /// The node's ends, each with the name that its agent goes by in NATS.
    pub async fn accept(self, mut take: impl FnMut(Tunnel, &str)) -> Result<()> {
        let mut messages =
            self.client.subscribe(self.subject("up", &format!("*.{}.*", self.node))).await?;
        let mut tunnels = HashMap::<String, mpsc::Sender<Message>>::new();
        while let Some(message) = messages.next().await {
            let topic = message.subject.splitn(3, '.').nth(2).unwrap_or_default().to_owned();
            if !tunnels.contains_key(&topic) && !message.payload.is_empty() {
                tunnels.retain(|_, it| !it.is_closed());
                if tunnels.len() >= TUNNELS {
                    continue;
                }
                let (sender, mut receiver) = mpsc::channel(WAITING);
                let incoming = stream::poll_fn(move |context| receiver.poll_recv(context));
                take(
                    self.carry(incoming, self.subject("down", &topic)),
                    topic.split('.').next().unwrap_or_default(),
                );
                tunnels.insert(topic.clone(), sender);
            }
            if tunnels.get(&topic).is_some_and(|it| it.try_send(message).is_err()) {
                tunnels.remove(&topic);
            }
        }
        Ok(())
    }

    fn carry(
        &self,
        mut incoming: impl Stream<Item = Message> + Send + Unpin + 'static,
        subject: String,
    ) -> Tunnel {
        let ((near, far), broker) = (duplex(CHUNK_BYTES), self.clone());
        tokio::spawn(async move {
            let (mut reader, mut writer) = split(far);
            let inward = async {
                while let Some(message) = incoming.next().await.filter(|it| !it.payload.is_empty())
                {
                    writer.write_all(&message.payload).await?;
                }
                anyhow::Ok(())
            };
            let outward = async {
                let mut chunk = vec![0; CHUNK_BYTES];
                while let length @ 1.. = reader.read(&mut chunk).await? {
                    broker.send(subject.clone(), chunk[..length].into()).await?;
                }
                anyhow::Ok(())
            };
            tokio::select! { _ = inward => {}, _ = outward => {} }
            drop(broker.send(subject, Vec::new()).await);
        });
        near
    }
}
