//! The connection, and publishing.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow};
use async_nats::connection::State;
use async_nats::jetstream::context::{PublishError, PublishErrorKind};
use async_nats::jetstream::message::PublishMessage;
use async_nats::{Client, ConnectOptions, Event, jetstream};
use futures_lite::StreamExt;
use serde::Serialize;
use tokio::time::timeout;
use windrose_model::{self as model, BrokerLogin};

use crate::envelope::seal;
use crate::{Delivery, Stream};

/// For one exchange with JetStream. While it has no leader, asking again is quicker than waiting.
pub(crate) const PATIENCE: Duration = Duration::from_millis(1500);
/// The third that goes unanswered ends a connection.
const PING_EVERY: Duration = Duration::from_secs(1);
/// Messages that wait for a slow subscriber, or for the socket. Further ones are dropped or refused.
const WAITING: usize = 1024;

#[derive(Clone)]
pub struct Broker {
    pub(crate) client: Client,
    pub(crate) jetstream: jetstream::Context,
    pub(crate) fleet: String,
    pub node: String,
    pub(crate) replicas: Option<usize>,
    /// What has gone wrong since the connection was last made; the latest last.
    troubles: Arc<Mutex<Vec<String>>>,
}

#[derive(Debug)]
pub enum Failure {
    /// Another node has written to the topic meanwhile.
    Overtaken,
    /// It was sent, but not confirmed, so it may yet be stored.
    Unconfirmed(anyhow::Error),
    Unsent(anyhow::Error),
}

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Overtaken => f.write_str("another node has made a change meanwhile"),
            Self::Unconfirmed(cause) | Self::Unsent(cause) => write!(f, "{cause}"),
        }
    }
}

impl Broker {
    /// Returns at once, and connects whenever it can.
    pub async fn connect(settings: &model::Broker, replicas: Option<usize>) -> Result<Self> {
        let model::Broker { urls, fleet, node, login, ca_file, certificate } = settings.clone();
        let troubles = Arc::default();
        let (noted, listed) = (Arc::clone(&troubles), urls.join(", "));
        let mut options = ConnectOptions::new()
            .name(format!("{fleet} {node}"))
            .custom_inbox_prefix(format!("{fleet}.inbox.{node}"))
            .retry_on_initial_connect()
            .ignore_discovered_servers()
            .retain_servers_order()
            .ping_interval(PING_EVERY)
            .connection_timeout(2 * PING_EVERY)
            .reconnect_delay_callback(|attempts| {
                Duration::from_millis(if attempts > 1 { fastrand::u64(100..300) } else { 0 })
            })
            .client_capacity(WAITING)
            .subscription_capacity(WAITING)
            .require_tls(
                ca_file.is_some()
                    || certificate.is_some()
                    || urls.iter().any(|it| it.starts_with("tls:")),
            )
            .event_callback(move |event| {
                note(&noted, &event, &listed);
                std::future::ready(())
            });
        options = match login {
            None => options,
            Some(BrokerLogin::Password { user, password }) => {
                options.user_and_password(user, password)
            }
            Some(BrokerLogin::Credentials(text)) => options
                .credentials(&format!("{text}\n"))
                .context("`credentials` does not name a NATS .creds file")?,
        };
        if let Some(path) = ca_file {
            options = options.add_root_certificates(path);
        }
        if let Some([certificate, key]) = certificate {
            options = options.add_client_certificate(certificate, key);
        }
        let client = options.connect(urls).await.context("cannot use `nats`")?;
        let mut jetstream = jetstream::new(client.clone());
        jetstream.set_timeout(PATIENCE);
        Ok(Self { client, jetstream, fleet, node, replicas, troubles })
    }

    /// What is published while there is none would be sent later, as if it were fresh.
    pub fn check_connection(&self) -> Result<()> {
        if self.client.connection_state() == State::Connected {
            return Ok(());
        }
        let cause = self
            .troubles
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .last()
            .map(|it| format!(": {it}"));
        Err(anyhow!("there is no connection to NATS{}", cause.unwrap_or_default()))
    }

    /// How many have been made.
    pub fn connections(&self) -> u64 {
        self.client.statistics().connects.load(Relaxed)
    }

    /// Those received, and those sent.
    pub fn bytes(&self) -> [u64; 2] {
        let statistics = self.client.statistics();
        [statistics.in_bytes.load(Relaxed), statistics.out_bytes.load(Relaxed)]
    }

    /// Publishes without waiting for the stream to confirm it.
    pub async fn tell(&self, stream: Stream, topic: &str, content: &impl Serialize) -> Result<()> {
        self.send(self.subject(stream.word(), topic), seal(&self.node, content)?).await
    }

    pub(crate) async fn send(&self, subject: String, payload: Vec<u8>) -> Result<()> {
        self.check_connection()?;
        Ok(timeout(PATIENCE, self.client.publish(subject, payload.into())).await??)
    }

    /// Returns its sequence number once a majority of the stream's servers have it. With `last`, it is
    /// stored only if that is the number of the topic's last message, or 0 and there is none.
    pub async fn keep(
        &self,
        stream: Stream,
        topic: &str,
        content: &impl Serialize,
        last: Option<u64>,
    ) -> Result<u64, Failure> {
        let payload = self
            .check_connection()
            .and_then(|()| seal(&self.node, content))
            .map_err(Failure::Unsent)?;
        let mut message = PublishMessage::build().payload(payload.into());
        if let Some(last) = last {
            message = message.expected_last_subject_sequence(last);
        }
        let stored = async {
            self.jetstream.send_publish(self.subject(stream.word(), topic), message).await?.await
        };
        let stored: Result<_, PublishError> =
            timeout(PATIENCE, stored).await.unwrap_or(Err(PublishErrorKind::TimedOut.into()));
        stored.map(|it| it.sequence).map_err(|error| match error.kind() {
            PublishErrorKind::WrongLastSequence => Failure::Overtaken,
            PublishErrorKind::MaxPayloadExceeded => {
                Failure::Unsent(anyhow!("the message is larger than NATS's `max_payload`"))
            }
            PublishErrorKind::TimedOut | PublishErrorKind::StreamNotFound => Failure::Unconfirmed(
                anyhow!("JetStream confirms no messages; most of its servers may be out of reach"),
            ),
            _ => Failure::Unconfirmed(anyhow!("JetStream has refused a message: {error}")),
        })
    }

    /// Hands over messages as they are published, even while their stream has no leader. Some may be
    /// missed.
    pub async fn listen(
        &self,
        stream: Stream,
        filter: &str,
    ) -> Result<impl futures_lite::Stream<Item = Delivery> + use<>> {
        Ok(self
            .client
            .subscribe(self.subject(stream.word(), filter))
            .await?
            .map(|it| Delivery::new(&it.subject, it.payload)))
    }

    pub(crate) fn subject(&self, word: &str, topic: &str) -> String {
        format!("{}.{word}.{topic}", self.fleet)
    }
}

/// The same trouble is logged once, however often it comes.
fn note(troubles: &Mutex<Vec<String>>, event: &Event, urls: &str) {
    const REMEMBERED: usize = 16;
    let mut troubles = troubles.lock().unwrap_or_else(PoisonError::into_inner);
    let cause = match event {
        Event::Connected => {
            tracing::info!("connected to NATS");
            return troubles.clear();
        }
        Event::Disconnected => "the connection is lost".into(),
        Event::ServerError(error) => error.to_string(),
        Event::ClientError(error) => {
            format!("cannot connect to {urls} ({})", error.to_string().trim_start_matches("nats: "))
        }
        Event::SlowConsumer(_) => {
            "messages come faster than they are read, and some are dropped".into()
        }
        Event::LameDuckMode | Event::Draining | Event::Closed => return,
    };
    let cause = cause.trim_start_matches("nats: ");
    if troubles.len() < REMEMBERED && !troubles.iter().any(|it| it == cause) {
        tracing::warn!("NATS: {cause}");
        troubles.push(cause.into());
    }
}
