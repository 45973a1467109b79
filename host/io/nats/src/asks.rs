//! Requests from one node to another.

use std::time::Duration;

use anyhow::{Result, bail};
use async_nats::{Request, RequestErrorKind};
use futures_lite::StreamExt;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::envelope::{open, seal};
use crate::{Broker, Delivery};

/// The way back to a node that has asked.
pub struct Asker {
    broker: Broker,
    inbox: Option<String>,
}

impl Broker {
    pub async fn ask<T: DeserializeOwned>(
        &self,
        node: &str,
        content: &impl Serialize,
        patience: Duration,
    ) -> Result<T> {
        self.check_connection()?;
        let request =
            Request::new().payload(seal(&self.node, content)?.into()).timeout(Some(patience));
        match self.client.send_request(self.subject("ask", node), request).await {
            Err(error) if error.kind() == RequestErrorKind::NoResponders => {
                bail!("it has only just left; try again in a few seconds")
            }
            reply => Ok(open(&reply?.payload)?.1),
        }
    }

    /// For what needs no reply.
    pub async fn order(&self, node: &str, content: &impl Serialize) -> Result<()> {
        self.send(self.subject("ask", node), seal(&self.node, content)?).await
    }

    pub async fn asks(
        &self,
    ) -> Result<impl futures_lite::Stream<Item = (Delivery, Asker)> + use<>> {
        let (messages, broker) =
            (self.client.subscribe(self.subject("ask", &self.node)).await?, self.clone());
        Ok(messages.map(move |message| {
            let inbox = message.reply.as_ref().map(ToString::to_string);
            (
                Delivery::new(&message.subject, message.payload),
                Asker { broker: broker.clone(), inbox },
            )
        }))
    }
}

impl Asker {
    /// If this is lost, the asker's patience runs out.
    pub async fn reply(self, content: &impl Serialize) {
        if let (Some(inbox), Ok(payload)) = (self.inbox, seal(&self.broker.node, content)) {
            drop(self.broker.send(inbox, payload).await);
        }
    }
}
