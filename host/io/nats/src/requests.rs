//! Requests from one node to another.

use std::time::Duration;

use anyhow::{Result, bail};
use async_nats::{Request, RequestErrorKind};
use futures_lite::StreamExt;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::broker::Broker;
use crate::envelope::{self, Delivery};

/// The subject token of requests.
const REQUESTS: &str = "ask";

/// Sends the reply to one request.
pub struct ReplyHandle {
    broker: Broker,
    inbox: Option<String>,
}

impl Broker {
    /// Sends a request to a node, and waits for its reply.
    pub async fn request<T: DeserializeOwned>(
        &self,
        node: &str,
        content: &impl Serialize,
        timeout: Duration,
    ) -> Result<T> {
        self.check_connection()?;
        let payload = envelope::encode(&self.node, content)?;
        let request = Request::new().payload(payload.into()).timeout(Some(timeout));

        let reply = match self.client.send_request(self.subject(REQUESTS, node), request).await {
            Err(error) if error.kind() == RequestErrorKind::NoResponders => {
                bail!("the node has just disconnected; try again in a few seconds")
            }
            reply => reply?,
        };
        let (_sender, content) = envelope::decode(&reply.payload)?;
        Ok(content)
    }

    /// Sends a node a request that needs no reply.
    pub async fn notify(&self, node: &str, content: &impl Serialize) -> Result<()> {
        self.send(self.subject(REQUESTS, node), envelope::encode(&self.node, content)?).await
    }

    /// Subscribes to the requests for this node.
    pub async fn requests(
        &self,
    ) -> Result<impl futures_lite::Stream<Item = (Delivery, ReplyHandle)> + use<>> {
        let messages = self.client.subscribe(self.subject(REQUESTS, &self.node)).await?;
        let broker = self.clone();

        Ok(messages.map(move |message| {
            let inbox = message.reply.as_ref().map(ToString::to_string);
            let delivery = Delivery::new(&message.subject, message.payload);
            (delivery, ReplyHandle { broker: broker.clone(), inbox })
        }))
    }
}

impl ReplyHandle {
    /// Sends the reply, if the request wants one. If it is lost, the request times out.
    pub async fn reply(self, content: &impl Serialize) {
        if let Some(inbox) = self.inbox
            && let Ok(payload) = envelope::encode(&self.broker.node, content)
        {
            drop(self.broker.send(inbox, payload).await);
        }
    }
}
