//! The connection to NATS.

use std::fmt::Display;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::time::Duration;

use anyhow::{Context as _, Result, bail};
use async_nats::connection::State;
use async_nats::{Client, ClientError, ConnectOptions, Event, jetstream};
use tokio::time::timeout;
use windrose_model::{self as model, BrokerLogin};

use crate::refusals::{Operation, Refusals};
use crate::streams::{StreamKind, StreamOptions};

/// The timeout for one exchange with JetStream. While it has no leader, a retry is quicker than a
/// longer wait.
pub(crate) const JETSTREAM_TIMEOUT: Duration = Duration::from_millis(1500);
/// The third unanswered ping closes the connection.
const PING_INTERVAL: Duration = Duration::from_secs(1);
/// This many messages may wait for a slow subscriber, or for the socket. Further ones are dropped
/// or refused.
const QUEUE_CAPACITY: usize = 1024;
/// At most this many distinct errors are logged until the next successful connection.
const MAX_RECENT_ERRORS: usize = 16;

/// A handle to a fleet's NATS connection, which reconnects by itself.
#[derive(Clone)]
pub struct Broker {
    pub(crate) client: Client,
    pub(crate) jetstream: jetstream::Context,
    pub(crate) fleet: String,
    /// The name of this node or agent.
    pub node: String,
    pub(crate) streams: StreamOptions,
    /// The streams that this process has given the configured size.
    pub(crate) resized: Arc<Mutex<Vec<StreamKind>>>,
    pub(crate) refusals: Arc<Refusals>,
    /// Held for each round of a blob's transfer, so that several add no more delay than one.
    pub(crate) transfer_turn: Arc<tokio::sync::Mutex<()>>,
    /// The distinct errors since the last successful connection, oldest first.
    recent_errors: Arc<Mutex<Vec<String>>>,
}

impl Broker {
    /// Returns at once, and connects in the background. `replicas` is for the streams that it
    /// creates.
    pub async fn connect(settings: &model::Broker, replicas: Option<usize>) -> Result<Self> {
        let model::Broker { urls, fleet, node, login, ca_file, certificate } = settings.clone();
        let requires_tls = ca_file.is_some()
            || certificate.is_some()
            || urls.iter().any(|url| url.starts_with("tls:"));

        let recent_errors = Arc::default();
        let (on_tls_refusal, tls_refusals) = mpsc::channel();
        let on_event = {
            let tls_refusals = Mutex::new(tls_refusals);
            let recent_errors = Arc::clone(&recent_errors);
            let urls = urls.join(", ");
            move |mut event: Event| {
                // async-nats reports a certificate that was refused only as an I/O error.
                if let Event::ClientError(error) = &mut event
                    && let Ok(refusals) = tls_refusals.lock()
                    && let Some(reason) = refusals.try_iter().last()
                {
                    *error = ClientError::Other(format!("TLS: {reason}"));
                }
                log_event(&recent_errors, &event, &urls);
                std::future::ready(())
            }
        };

        let mut options = ConnectOptions::new()
            .name(format!("{fleet} {node}"))
            .custom_inbox_prefix(format!("{fleet}.inbox.{node}"))
            .retry_on_initial_connect()
            .ignore_discovered_servers()
            .retain_servers_order()
            .ping_interval(PING_INTERVAL)
            .connection_timeout(2 * PING_INTERVAL)
            .reconnect_delay_callback(|attempts| {
                Duration::from_millis(if attempts > 1 { fastrand::u64(100..300) } else { 0 })
            })
            .client_capacity(QUEUE_CAPACITY)
            .subscription_capacity(QUEUE_CAPACITY)
            .require_tls(requires_tls)
            .event_callback(on_event);
        options = match login {
            None => options,
            Some(BrokerLogin::Password { user, password }) => {
                options.user_and_password(user, password)
            }
            Some(BrokerLogin::Credentials(text)) => options
                .credentials(&format!("{text}\n"))
                .context("`credentials` does not name a NATS .creds file")?,
        };
        // Even with our configuration, async-nats fails if it cannot read all the system's roots. Its
        // own verifier does without them if it has a `ca_file`.
        if requires_tls && windrose_tls::system_roots_are_readable() {
            let config =
                windrose_tls::renewable_client_config(ca_file, certificate, on_tls_refusal)?;
            options = options.tls_client_config(config);
        } else {
            if let Some(path) = ca_file {
                options = options.add_root_certificates(path);
            }
            if let Some([certificate, key]) = certificate {
                options = options.add_client_certificate(certificate, key);
            }
        }

        let client = options.connect(urls).await.context("cannot use `nats`")?;
        let mut jetstream = jetstream::new(client.clone());
        jetstream.set_timeout(JETSTREAM_TIMEOUT);
        Ok(Self {
            client,
            jetstream,
            fleet,
            node,
            streams: StreamOptions { replicas, storage: None },
            resized: Arc::default(),
            refusals: Arc::default(),
            transfer_turn: Arc::default(),
            recent_errors,
        })
    }

    /// Sets how many bytes the streams reserve together, in place of the default.
    pub fn with_storage(mut self, storage: Option<u64>) -> Self {
        self.streams.storage = storage;
        self
    }

    /// Returns a line for each stream that JetStream refuses to create, resize or add to.
    pub fn stream_errors(&self) -> Vec<String> {
        self.refusals.describe()
    }

    /// Returns whether JetStream has refused the latest heartbeat for lack of room.
    pub fn is_full(&self) -> bool {
        self.refusals.contains(StreamKind::Recent, Operation::Publish)
    }

    /// Fails while there is no connection. A message that was published then would be buffered,
    /// and later arrive as if it were fresh.
    pub fn check_connection(&self) -> Result<()> {
        if self.client.connection_state() == State::Connected {
            return Ok(());
        }

        let recent_errors = self.recent_errors.lock().unwrap_or_else(PoisonError::into_inner);
        match recent_errors.last() {
            Some(error) => bail!("there is no connection to NATS: {error}"),
            None => bail!("there is no connection to NATS"),
        }
    }

    /// Returns how many times a connection has been established.
    pub fn connection_count(&self) -> u64 {
        self.client.statistics().connects.load(Relaxed)
    }

    /// Returns the number of bytes received, and the number sent.
    pub fn bytes_transferred(&self) -> [u64; 2] {
        let statistics = self.client.statistics();
        [statistics.in_bytes.load(Relaxed), statistics.out_bytes.load(Relaxed)]
    }

    /// Publishes a raw payload with core NATS.
    pub(crate) async fn send(&self, subject: String, payload: Vec<u8>) -> Result<()> {
        self.check_connection()?;
        Ok(timeout(JETSTREAM_TIMEOUT, self.client.publish(subject, payload.into())).await??)
    }

    /// Builds a subject. `kind` is a stream, or the token for requests or a tunnel's direction.
    pub(crate) fn subject(&self, kind: impl Display, topic: &str) -> String {
        format!("{}.{kind}.{topic}", self.fleet)
    }
}

/// Logs a connection event. An error that repeats is logged only once.
fn log_event(recent_errors: &Mutex<Vec<String>>, event: &Event, urls: &str) {
    let mut recent_errors = recent_errors.lock().unwrap_or_else(PoisonError::into_inner);
    let error = match event {
        Event::Connected => {
            tracing::info!("connected to NATS");
            recent_errors.clear();
            return;
        }
        Event::Disconnected => "the connection was lost".into(),
        Event::ServerError(error) => error.to_string(),
        Event::ClientError(error) => {
            format!("cannot connect to {urls} ({})", error.to_string().trim_start_matches("nats: "))
        }
        Event::SlowConsumer(_) => {
            "messages arrive faster than they are read, and some are dropped".into()
        }
        Event::LameDuckMode | Event::Draining | Event::Closed => return,
    };

    let error = error.trim_start_matches("nats: ").to_owned();
    if recent_errors.len() < MAX_RECENT_ERRORS && !recent_errors.contains(&error) {
        tracing::warn!(%error, "NATS connection error");
        recent_errors.push(error);
    }
}
