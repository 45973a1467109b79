//! Reads a stream in order, without gaps.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use async_nats::StatusCode;
use async_nats::jetstream;
use async_nats::jetstream::consumer::pull::{BatchConfig, Config};
use async_nats::jetstream::consumer::{AckPolicy, DeliverPolicy, PullConsumer};
use futures_lite::StreamExt;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use crate::broker::{Broker, JETSTREAM_TIMEOUT};
use crate::envelope::Delivery;
use crate::streams::{StreamKind, StreamPosition};

/// A message is at most a megabyte, so a batch fits in what a broker buffers for one client.
const MAX_BATCH_MESSAGES: usize = 32;
/// A batch of messages like the last ones has about this size. Heartbeats and drains wait behind it.
const BATCH_BYTES: usize = 128 << 10;
/// The broker answers a pull request after this long at the latest, which shows that it is alive.
const PULL_EXPIRY: Duration = Duration::from_secs(1);
const RETRY_DELAY: Duration = Duration::from_millis(300);
/// The broker deletes a consumer that has not been read for this long.
const INACTIVE_THRESHOLD: Duration = Duration::from_secs(10);

/// An event from reading a stream.
pub enum ConsumerEvent {
    /// Delivery starts over from the first message. The brokers may have lost some messages.
    Reset,
    /// The next message has arrived.
    Message(Box<Delivery>),
    /// Everything that the stream held a moment ago has been delivered.
    CaughtUp,
}

struct StreamReader<F> {
    broker: Broker,
    kind: StreamKind,
    subject_filter: String,
    events: mpsc::Sender<ConsumerEvent>,
    is_behind: F,
    /// The position of the last message that was delivered.
    position: StreamPosition,
    clock: BrokerClock,
    /// The size of the largest message in the last batch that had any.
    largest_message: usize,
}

/// Estimates the brokers' time, so that a message's age does not depend on our wall clock.
struct BrokerClock {
    /// A time by the brokers' clocks, in nanoseconds since the Unix epoch.
    reference_ns: i128,
    /// The same moment by our monotonic clock.
    observed_at: Instant,
}

impl BrokerClock {
    fn new(reference_ns: i128) -> Self {
        Self { reference_ns, observed_at: Instant::now() }
    }

    fn age_of(&self, published_ns: i128) -> Duration {
        let now_ns = self.reference_ns + self.observed_at.elapsed().as_nanos() as i128;
        Duration::from_nanos((now_ns - published_ns).clamp(0, u64::MAX.into()) as u64)
    }
}

impl Broker {
    /// Reads a stream from its start, until `events` is closed.
    ///
    /// `is_behind` says whether a message later than the given sequence number is known to exist.
    /// It is used to detect a stalled consumer.
    pub async fn consume(
        self,
        kind: StreamKind,
        filter: String,
        events: mpsc::Sender<ConsumerEvent>,
        is_behind: impl Fn(u64) -> bool,
    ) {
        self.consume_from(StreamPosition::default(), kind, filter, events, is_behind).await;
    }

    /// Reads a stream in the same way, but starts after `position` if the stream still has it.
    pub async fn consume_from(
        self,
        position: StreamPosition,
        kind: StreamKind,
        filter: String,
        events: mpsc::Sender<ConsumerEvent>,
        is_behind: impl Fn(u64) -> bool,
    ) {
        let mut reader = StreamReader {
            subject_filter: self.subject(kind, &filter),
            broker: self,
            kind,
            events,
            is_behind,
            position,
            clock: BrokerClock::new(0),
            largest_message: BATCH_BYTES,
        };

        while !reader.events.is_closed() {
            drop(reader.read_from_leader().await);
            if let Err(error) = reader.read_from_consumer().await {
                let sequence = reader.position.sequence;
                let error = format!("{error:#}");
                tracing::debug!(stream = %kind, sequence, %error, "restarting a stream consumer");
            }
            drop(reader.read_from_leader().await);
            sleep(RETRY_DELAY).await;
        }
    }
}

impl<F: Fn(u64) -> bool> StreamReader<F> {
    fn is_behind(&self) -> bool {
        (self.is_behind)(self.position.sequence)
    }

    /// Fetches missed messages one by one from the stream's leader. For some seconds after a
    /// fault, a new consumer may be placed on a server that is down or lagging.
    async fn read_from_leader(&mut self) -> Result<()> {
        // Reading a whole stream is left to the consumer.
        if self.position.sequence == 0 {
            return Ok(());
        }

        let name = self.broker.stream_name(self.kind);
        let stream = self.broker.jetstream.get_stream_no_info(name).await?;
        while self.is_behind() {
            self.broker.check_connection()?;
            let next = self.position.sequence + 1;
            let message =
                stream.get_first_raw_message_by_subject(&self.subject_filter, next).await?;

            let delivery = Delivery::new(&message.subject, message.payload);
            self.deliver(delivery, message.sequence, message.time.unix_timestamp_nanos()).await?;
            if !self.is_behind() {
                self.events.send(ConsumerEvent::CaughtUp).await?;
            }
        }
        Ok(())
    }

    /// Creates a consumer at the current position, or at the start if the stream has been
    /// recreated or has lost messages.
    async fn create_consumer(&mut self) -> Result<PullConsumer> {
        let stream = self.broker.open_stream(self.kind).await?;
        let end = StreamPosition::at_end(&stream);
        if end.stream_id != self.position.stream_id || end.sequence < self.position.sequence {
            self.position = StreamPosition { sequence: 0, ..end };
            self.events.send(ConsumerEvent::Reset).await?;
        }

        // It has one replica and no acknowledgements, as replacing it is cheaper than keeping it.
        let start_sequence = self.position.sequence + 1;
        let config = Config {
            deliver_policy: DeliverPolicy::ByStartSequence { start_sequence },
            ack_policy: AckPolicy::None,
            filter_subject: self.subject_filter.clone(),
            inactive_threshold: INACTIVE_THRESHOLD,
            num_replicas: 1,
            memory_storage: true,
            ..Config::default()
        };
        let consumer = stream.create_consumer(config).await?;
        self.clock = BrokerClock::new(consumer.cached_info().created.unix_timestamp_nanos());
        Ok(consumer)
    }

    /// Delivers messages from a new consumer, until it fails.
    async fn read_from_consumer(&mut self) -> Result<()> {
        let consumer = self.create_consumer().await?;
        let inbox = self.broker.client.new_inbox();
        let mut messages = self.broker.client.subscribe(inbox.clone()).await?;
        if consumer.cached_info().num_pending == 0 {
            self.events.send(ConsumerEvent::CaughtUp).await?;
        }

        let mut delivered = 0;
        loop {
            self.broker.check_connection()?;
            let batch = (BATCH_BYTES / self.largest_message.max(1)).clamp(1, MAX_BATCH_MESSAGES);
            let pull = BatchConfig { batch, expires: Some(PULL_EXPIRY), ..Default::default() };
            consumer.request_batch(pull, inbox.clone().into()).await?;
            let was_behind = self.is_behind();

            for received in 0..batch {
                let message = timeout(PULL_EXPIRY + JETSTREAM_TIMEOUT / 2, messages.next())
                    .await?
                    .context("the connection is closed")?;
                match message.status {
                    None | Some(StatusCode::OK) => {}
                    Some(StatusCode::TIMEOUT) if received > 0 => break,
                    Some(StatusCode::TIMEOUT) => {
                        ensure!(!was_behind, "the consumer has stalled");
                        self.events.send(ConsumerEvent::CaughtUp).await?;
                        break;
                    }
                    Some(status) => bail!("the consumer ended with status {status}"),
                }

                let earlier = if received == 0 { 0 } else { self.largest_message };
                self.largest_message = earlier.max(message.payload.len());

                let message =
                    jetstream::Message { message, context: self.broker.jetstream.clone() };
                let info = message.info().map_err(anyhow::Error::from_boxed)?;
                delivered += 1;
                ensure!(info.consumer_sequence == delivered, "a message was lost in transit");

                let delivery = Delivery::new(&message.subject, message.payload.clone());
                let published_ns = info.published.unix_timestamp_nanos();
                self.deliver(delivery, info.stream_sequence, published_ns).await?;
                if info.pending == 0 {
                    self.events.send(ConsumerEvent::CaughtUp).await?;
                }
            }
        }
    }

    async fn deliver(
        &mut self,
        mut delivery: Delivery,
        sequence: u64,
        published_ns: i128,
    ) -> Result<()> {
        delivery.stream_id = self.position.stream_id;
        delivery.sequence = sequence;
        delivery.age = self.clock.age_of(published_ns);

        self.events.send(ConsumerEvent::Message(Box::new(delivery))).await?;
        self.position.sequence = sequence;
        Ok(())
    }
}
