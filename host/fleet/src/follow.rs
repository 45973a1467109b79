//! Reads a stream in order, with nothing missed.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use async_nats::StatusCode;
use async_nats::jetstream::consumer::pull::{BatchConfig, Config};
use async_nats::jetstream::consumer::{AckPolicy, DeliverPolicy};
use async_nats::jetstream::{self, stream};
use futures_lite::StreamExt;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use crate::broker::PATIENCE;
use crate::{Broker, Delivery, Stream};

/// Of at most a megabyte each, which keeps under what a broker buffers for one client.
const BATCH: usize = 32;
/// The broker answers a request for messages after this long at the latest, which shows that it is there.
const POLL: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(200);
/// The broker then forgets a consumer that is not read.
const ABANDONED: Duration = Duration::from_secs(10);

pub enum Progress {
    /// What follows starts from the first message. The brokers may have lost some.
    FromStart,
    Next(Box<Delivery>),
    /// All that the stream held a moment ago has been handed over.
    CaughtUp,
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
        let (mut cursor, mut created) = (0, None);
        while !sink.is_closed() {
            let attempt = async {
                let stream = self.open(which).await?;
                let info = stream.cached_info();
                if created.replace(info.created) != Some(info.created)
                    || info.state.last_sequence < cursor
                {
                    cursor = 0;
                    sink.send(Progress::FromStart).await?;
                }
                self.consume(
                    &stream,
                    self.subject(which.word(), &filter),
                    &mut cursor,
                    &sink,
                    &is_behind,
                )
                .await
            };
            if let Err(cause) = attempt.await {
                tracing::debug!("reading {which:?} again from {cursor}: {cause:#}");
            }
            sleep(RETRY).await;
        }
    }

    async fn consume(
        &self,
        stream: &stream::Stream,
        filter_subject: String,
        cursor: &mut u64,
        sink: &mpsc::Sender<Progress>,
        is_behind: impl Fn(u64) -> bool,
    ) -> Result<()> {
        // One replica and no acknowledgements: making another costs less than keeping this one safe.
        let config = Config {
            deliver_policy: DeliverPolicy::ByStartSequence { start_sequence: *cursor + 1 },
            ack_policy: AckPolicy::None,
            filter_subject,
            inactive_threshold: ABANDONED,
            num_replicas: 1,
            memory_storage: true,
            ..Config::default()
        };
        let consumer = stream.create_consumer(config).await?;
        let (info, begun) = (consumer.cached_info(), Instant::now());
        let (inbox, mut delivered, mut was_stuck) = (self.client.new_inbox(), 0, false);
        let mut messages = self.client.subscribe(inbox.clone()).await?;
        if info.num_pending == 0 {
            sink.send(Progress::CaughtUp).await?;
        }
        loop {
            self.check_connection()?;
            let request =
                BatchConfig { batch: BATCH, expires: Some(POLL), ..BatchConfig::default() };
            consumer.request_batch(request, inbox.clone().into()).await?;
            for count in 0..BATCH {
                let message = timeout(POLL + PATIENCE / 2, messages.next())
                    .await?
                    .context("the connection is closed")?;
                match message.status {
                    None | Some(StatusCode::OK) => {}
                    Some(StatusCode::TIMEOUT) => {
                        let is_stuck = count == 0 && is_behind(*cursor);
                        ensure!(
                            !(std::mem::replace(&mut was_stuck, is_stuck) && is_stuck),
                            "the consumer is stuck"
                        );
                        if count == 0 && !is_stuck {
                            sink.send(Progress::CaughtUp).await?;
                        }
                        break;
                    }
                    Some(status) => bail!("the consumer has ended with {status}"),
                }
                let message = jetstream::Message { message, context: self.jetstream.clone() };
                let about = message.info().map_err(anyhow::Error::from_boxed)?;
                delivered += 1;
                ensure!(about.consumer_sequence == delivered, "a message was lost on the way");
                let age_ms = (info.created - about.published).whole_milliseconds()
                    + begun.elapsed().as_millis() as i128;
                let (sequence, is_last) = (about.stream_sequence, about.pending == 0);
                let age = Duration::from_millis(age_ms.clamp(0, u32::MAX.into()) as u64);
                sink.send(Progress::Next(Box::new(Delivery {
                    sequence,
                    age,
                    ..Delivery::new(message.message)
                })))
                .await?;
                *cursor = sequence;
                if is_last {
                    sink.send(Progress::CaughtUp).await?;
                }
            }
        }
    }
}
