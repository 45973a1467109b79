//! Reads a stream in order, with nothing missed.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use async_nats::StatusCode;
use async_nats::jetstream;
use async_nats::jetstream::consumer::pull::{BatchConfig, Config};
use async_nats::jetstream::consumer::{AckPolicy, DeliverPolicy};
use futures_lite::StreamExt;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use crate::broker::PATIENCE;
use crate::{Broker, Delivery, Stream};

/// Of at most a megabyte each, which keeps under what a broker buffers for one client.
const BATCH: usize = 32;
/// The broker answers a request for messages after this long at the latest, which shows that it is there.
const POLL: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(300);
/// The broker then forgets a consumer that is not read.
const ABANDONED: Duration = Duration::from_secs(10);

pub enum Progress {
    /// What follows starts from the first message. The brokers may have lost some.
    FromStart,
    Next(Box<Delivery>),
    /// All that the stream held a moment ago has been handed over.
    CaughtUp,
}

/// A place in a stream.
#[derive(Clone, Copy, Default)]
pub struct Bookmark {
    /// When the stream was made, by the brokers' clocks, which tells it from one that was made anew.
    pub stream: i64,
    pub sequence: u64,
}

impl Bookmark {
    pub(crate) fn at_end(stream: &jetstream::stream::Stream) -> Self {
        let about = stream.cached_info();
        Self {
            stream: about.created.unix_timestamp_nanos() as i64,
            sequence: about.state.last_sequence,
        }
    }
}

struct Follower<F> {
    broker: Broker,
    which: Stream,
    filter: String,
    sink: mpsc::Sender<Progress>,
    is_behind: F,
    /// The last message that was handed over.
    cursor: u64,
    /// As in a [`Bookmark`].
    created: i64,
    /// A time by their clocks, and the same by ours.
    clock: (i128, Instant),
}

impl Broker {
    /// Goes on until `sink` is closed. `is_behind` says whether a later message than the one with a given
    /// number is known to exist, and so finds out a consumer that has got stuck.
    pub async fn follow(
        self,
        which: Stream,
        filter: String,
        sink: mpsc::Sender<Progress>,
        is_behind: impl Fn(u64) -> bool,
    ) {
        self.follow_from(Bookmark::default(), which, filter, sink, is_behind).await;
    }

    /// The same for what comes after a bookmark, if that is still in the stream.
    pub async fn follow_from(
        self,
        from: Bookmark,
        which: Stream,
        filter: String,
        sink: mpsc::Sender<Progress>,
        is_behind: impl Fn(u64) -> bool,
    ) {
        let filter = self.subject(which.word(), &filter);
        let mut follower = Follower {
            broker: self,
            which,
            filter,
            sink,
            is_behind,
            cursor: from.sequence,
            created: from.stream,
            clock: (0, Instant::now()),
        };
        while !follower.sink.is_closed() {
            drop(follower.ask_leader().await);
            if let Err(cause) = follower.consume().await {
                tracing::debug!("reading {which:?} again from {}: {cause:#}", follower.cursor);
            }
            drop(follower.ask_leader().await);
            sleep(RETRY).await;
        }
    }
}

impl<F: Fn(u64) -> bool> Follower<F> {
    /// After a fault a consumer may be placed on a server that is gone or lags, for seconds. Meanwhile the
    /// stream's leader gives out messages one by one.
    async fn ask_leader(&mut self) -> Result<()> {
        ensure!(self.cursor > 0, "the stream is to be read whole");
        let stream =
            self.broker.jetstream.get_stream_no_info(self.broker.stream_name(self.which)).await?;
        while (self.is_behind)(self.cursor) {
            self.broker.check_connection()?;
            let message =
                stream.get_first_raw_message_by_subject(&self.filter, self.cursor + 1).await?;
            let delivery = Delivery::new(&message.subject, message.payload);
            self.hand_over(delivery, message.sequence, message.time.unix_timestamp_nanos()).await?;
            if !(self.is_behind)(self.cursor) {
                self.sink.send(Progress::CaughtUp).await?;
            }
        }
        Ok(())
    }

    async fn consume(&mut self) -> Result<()> {
        let (broker, stream) = (self.broker.clone(), self.broker.open(self.which).await?);
        let end = Bookmark::at_end(&stream);
        if std::mem::replace(&mut self.created, end.stream) != end.stream
            || end.sequence < self.cursor
        {
            self.cursor = 0;
            self.sink.send(Progress::FromStart).await?;
        }
        // One replica and no acknowledgements: making another costs less than keeping this one safe.
        let config = Config {
            deliver_policy: DeliverPolicy::ByStartSequence { start_sequence: self.cursor + 1 },
            ack_policy: AckPolicy::None,
            filter_subject: self.filter.clone(),
            inactive_threshold: ABANDONED,
            num_replicas: 1,
            memory_storage: true,
            ..Config::default()
        };
        let consumer = stream.create_consumer(config).await?;
        self.clock = (consumer.cached_info().created.unix_timestamp_nanos(), Instant::now());
        let (inbox, mut delivered) = (broker.client.new_inbox(), 0);
        let mut messages = broker.client.subscribe(inbox.clone()).await?;
        if consumer.cached_info().num_pending == 0 {
            self.sink.send(Progress::CaughtUp).await?;
        }
        loop {
            broker.check_connection()?;
            let request =
                BatchConfig { batch: BATCH, expires: Some(POLL), ..BatchConfig::default() };
            consumer.request_batch(request, inbox.clone().into()).await?;
            let was_behind = (self.is_behind)(self.cursor);
            for count in 0..BATCH {
                let message = timeout(POLL + PATIENCE / 2, messages.next())
                    .await?
                    .context("the connection is closed")?;
                match message.status {
                    None | Some(StatusCode::OK) => {}
                    Some(StatusCode::TIMEOUT) if count > 0 => break,
                    Some(StatusCode::TIMEOUT) => {
                        ensure!(!was_behind, "the consumer is stuck");
                        self.sink.send(Progress::CaughtUp).await?;
                        break;
                    }
                    Some(status) => bail!("the consumer has ended with {status}"),
                }
                let message = jetstream::Message { message, context: broker.jetstream.clone() };
                let about = message.info().map_err(anyhow::Error::from_boxed)?;
                delivered += 1;
                ensure!(about.consumer_sequence == delivered, "a message was lost on the way");
                let delivery = Delivery::new(&message.subject, message.payload.clone());
                self.hand_over(
                    delivery,
                    about.stream_sequence,
                    about.published.unix_timestamp_nanos(),
                )
                .await?;
                if about.pending == 0 {
                    self.sink.send(Progress::CaughtUp).await?;
                }
            }
        }
    }

    async fn hand_over(
        &mut self,
        mut delivery: Delivery,
        sequence: u64,
        published: i128,
    ) -> Result<()> {
        let age = self.clock.0 + self.clock.1.elapsed().as_nanos() as i128 - published;
        delivery.stream = self.created;
        (delivery.sequence, delivery.age) =
            (sequence, Duration::from_nanos(age.clamp(0, u64::MAX.into()) as u64));
        self.sink.send(Progress::Next(Box::new(delivery))).await?;
        self.cursor = sequence;
        Ok(())
    }
}
