//! A byte stream between an agent and a node, carried by two subjects.
//!
//! The agent link's TLS runs inside it, so NATS can neither read nor forge a report. A lost message
//! breaks the link, as a TCP reset would. An empty message closes the tunnel.

use std::collections::HashMap;

use anyhow::Result;
use async_nats::Message;
use futures_lite::{Stream, StreamExt, stream};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex, split};
use tokio::sync::mpsc;

use crate::broker::Broker;
use crate::envelope::topic_of;

const CHUNK_BYTES: usize = 32 << 10;
/// A tunnel is closed if more messages than this are waiting for it.
const QUEUE_CAPACITY: usize = 256;
/// A node ignores new tunnels while it has this many.
const MAX_TUNNELS: usize = 4096;

// These are the subject tokens of the two directions.
const TO_NODE: &str = "up";
const TO_AGENT: &str = "down";

/// One end of a tunnel.
pub type Tunnel = DuplexStream;

impl Broker {
    /// Opens a tunnel from this agent to a node.
    pub async fn open_tunnel(&self, node: &str) -> Result<Tunnel> {
        self.check_connection()?;
        let topic = format!("{}.{node}.{:x}", self.node, fastrand::u64(..));
        let incoming = self.client.subscribe(self.subject(TO_AGENT, &topic)).await?;
        Ok(self.spawn_relay(incoming, self.subject(TO_NODE, &topic)))
    }

    /// Accepts tunnels to this node. Each is passed to `on_tunnel` with its agent's name in NATS.
    pub async fn accept_tunnels(self, mut on_tunnel: impl FnMut(Tunnel, &str)) -> Result<()> {
        let filter = self.subject(TO_NODE, &format!("*.{}.*", self.node));
        let mut messages = self.client.subscribe(filter).await?;

        let mut tunnels = HashMap::<String, mpsc::Sender<Message>>::new();
        while let Some(message) = messages.next().await {
            let topic = topic_of(&message.subject).to_owned();
            if !tunnels.contains_key(&topic) && !message.payload.is_empty() {
                tunnels.retain(|_, queue| !queue.is_closed());
                if tunnels.len() >= MAX_TUNNELS {
                    continue;
                }

                let (sender, mut receiver) = mpsc::channel(QUEUE_CAPACITY);
                let incoming = stream::poll_fn(move |context| receiver.poll_recv(context));
                let tunnel = self.spawn_relay(incoming, self.subject(TO_AGENT, &topic));
                let agent = topic.split('.').next().unwrap_or_default();
                on_tunnel(tunnel, agent);
                tunnels.insert(topic.clone(), sender);
            }

            if tunnels.get(&topic).is_some_and(|queue| queue.try_send(message).is_err()) {
                tunnels.remove(&topic);
            }
        }
        Ok(())
    }

    /// Returns a tunnel that reads from `incoming`, and whose writes are published to `subject`.
    fn spawn_relay(
        &self,
        mut incoming: impl Stream<Item = Message> + Send + Unpin + 'static,
        subject: String,
    ) -> Tunnel {
        let (tunnel, relay_end) = duplex(CHUNK_BYTES);
        let broker = self.clone();

        tokio::spawn(async move {
            let (mut reader, mut writer) = split(relay_end);
            let receive = async {
                while let Some(message) = incoming.next().await
                    && !message.payload.is_empty()
                {
                    writer.write_all(&message.payload).await?;
                }
                anyhow::Ok(())
            };
            let send = async {
                let mut chunk = vec![0; CHUNK_BYTES];
                while let length @ 1.. = reader.read(&mut chunk).await? {
                    broker.send(subject.clone(), chunk[..length].into()).await?;
                }
                anyhow::Ok(())
            };

            tokio::select! {
                _ = receive => {}
                _ = send => {}
            }
            drop(broker.send(subject, Vec::new()).await);
        });
        tunnel
    }
}
