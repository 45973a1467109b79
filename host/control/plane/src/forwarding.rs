//! Starts and configures the forwarder, saves what it has learnt, and answers questions about its cache.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Result;
use tokio::time::{sleep, timeout};
use windrose_answer::Outcome;
use windrose_cache::{Entry, Front, Key, Lesson, Subnet, Variant};
use windrose_dns::{Name, RecordType, name};
use windrose_forward::{Forwarder, Ports};
use windrose_model::{Forward, parse_name};

use crate::api::{
    CacheEntry, CacheQuery, CacheStatus, Done, Flush, PredictionStatus, UpstreamStatus,
};
use crate::control::lock;
use crate::{Control, Refusal, records};

const FILE: &str = "predictions.msgpack";
const VERSION: u32 = 1;
const SAVE_EVERY: Duration = Duration::from_secs(60);
/// How long a server that stops waits for the look-ups that clients wait for.
const GRACE: Duration = Duration::from_secs(2);
const HOSTS_A_PAGE: usize = 256;
const ENTRIES_SHOWN: usize = 1000;

impl Control {
    /// The last step of a reload that may fail. A forwarder that has left the file keeps its thread, and
    /// nothing else.
    pub(crate) async fn configure_forwarder(
        self: &Arc<Self>,
        settings: Option<&Forward>,
    ) -> Result<Option<Arc<Front>>> {
        let (Some(settings), is_wanted) = (
            settings.cloned().or_else(|| self.forwarder.get().map(|_| Forward::disabled())),
            settings.is_some(),
        ) else {
            return Ok(None);
        };
        let ports = lock(&self.forward_ports).bind(&settings, |it| self.succession.inherit(it))?;
        let forwarder = match self.forwarder.get() {
            Some(forwarder) => forwarder,
            None => self.start_forwarder(&settings).await?,
        };
        *lock(&self.forward_ports) = Ports::clone(&ports);
        Ok(Some(forwarder.configure(settings, ports).await?).filter(|_| is_wanted))
    }

    async fn start_forwarder(self: &Arc<Self>, settings: &Forward) -> Result<&Forwarder> {
        let lessons = self.blocking(|control| {
            let mut lessons = Vec::<Lesson>::new();
            let read = |file| records::read(file, VERSION, |()| |it| lessons.push(it));
            control.store.read_with(FILE, "predictions", read).map(|it| it.map(|()| lessons))
        });
        let (lessons, now) = (lessons.await??.unwrap_or_default(), self.board.now());
        let forwarder = Forwarder::start(settings, &self.board, self.tap(), self.spare_sockets)?;
        forwarder.with(move |desk| desk.foresight.recall(lessons, now)).await?;
        let control = Arc::clone(self);
        tokio::spawn(async move {
            loop {
                sleep(SAVE_EVERY).await;
                control.save_lessons().await;
            }
        });
        Ok(self.forwarder.get_or_init(|| forwarder))
    }

    pub(crate) async fn finish_forwarding(self: &Arc<Self>) {
        if let Some(forwarder) = self.forwarder.get() {
            // What waits in its ports is for the process that has taken over, if any.
            if let Ok((_, settings)) = self.need_forwarder().await {
                drop(forwarder.configure(settings, Ports::default()).await);
            }
            let answered = async {
                while forwarder.with(|desk| desk.is_busy()).await.unwrap_or(false) {
                    sleep(GRACE / 100).await;
                }
            };
            drop(timeout(GRACE, answered).await);
            self.save_lessons().await;
        }
    }

    pub(crate) async fn save_lessons(self: &Arc<Self>) {
        let saved = async {
            let (forwarder, _) = self
                .need_forwarder()
                .await
                .ok()
                .filter(|it| it.1.caching.predict && !self.succession.is_relieved())?;
            let lessons = forwarder.with(|desk| desk.foresight.lessons()).await.ok()?;
            self.blocking(|control| {
                control
                    .store
                    .write_with(FILE, |file| records::write(file, VERSION, (), lessons.into_iter()))
            })
            .await
            .ok()
        };
        if let Some(Err(error)) = saved.await {
            tracing::error!("{error:#}");
        }
    }

    async fn need_forwarder(&self) -> Result<(&Forwarder, Forward), Refusal> {
        let settings = self.current().await?.deployment.config.model.settings.forward.clone();
        self.forwarder
            .get()
            .zip(settings)
            .ok_or(Refusal::NotFound("this server has no cache; add [forward]".into()))
    }

    pub(crate) async fn cache_status(&self) -> Result<CacheStatus, Refusal> {
        let ((forwarder, settings), now) = (self.need_forwarder().await?, self.board.now());
        let (upstreams, (questions, bytes), paused) = forwarder
            .with(move |desk| {
                (desk.upstreams(), desk.foresight.size(), desk.keeper.is_crowded(now))
            })
            .await?;
        let (counts, total) = (&forwarder.cache_counts, |outcome: Outcome| {
            self.board.total(|it| it.outcomes[outcome as usize].get())
        });
        let upstreams = upstreams.into_iter().map(|(address, state)| UpstreamStatus {
            address,
            up: state.is_up(),
            round_trip_ms: state.round_trip.map(|it| it.as_secs_f64() * 1000.0),
            answered: state.queries[0],
            unanswered: state.queries[1],
            last_error: state.last_error,
        });
        let [made, used, wasted] =
            [&counts.made, &counts.used, &counts.wasted].map(|it| it.load(Relaxed));
        Ok(CacheStatus {
            entries: counts.entries.load(Relaxed),
            bytes: counts.bytes.load(Relaxed),
            max_bytes: settings.caching.bytes as u64,
            hits: [Outcome::Cached, Outcome::CachedNoName, Outcome::CachedFailure]
                .into_iter()
                .map(total)
                .sum(),
            misses: total(Outcome::Forwarded),
            evictions: counts.evictions.load(Relaxed),
            upstreams: upstreams.collect(),
            predictions: PredictionStatus {
                enabled: settings.caching.predict,
                paused,
                made,
                used,
                wasted,
                questions,
                bytes,
            },
        })
    }

    pub(crate) async fn dead_upstreams(&self) -> Vec<String> {
        let upstreams =
            self.cache_status().await.into_iter().flat_map(|it| it.upstreams).filter(|it| !it.up);
        upstreams
            .map(|it| {
                format!("upstream {} is down: {}", it.address, it.last_error.unwrap_or_default())
            })
            .collect()
    }

    pub(crate) async fn cache_entries(
        self: &Arc<Self>,
        query: CacheQuery,
    ) -> Result<Vec<CacheEntry>, Refusal> {
        let (name, cache) = (
            read_name(&query.name)?,
            self.need_forwarder().await?.0.with(|it| Arc::clone(&it.keeper.cache)).await?,
        );
        let read_type = |text: String| {
            RecordType::parse(text.as_bytes()).ok_or_else(|| {
                Refusal::Invalid(format!("{text:?} is no record type; write one such as A"))
            })
        };
        let record_type = query.record_type.map(read_type).transpose()?;
        self.blocking(move |control| {
            let is_meant = |it: &Arc<Entry>| {
                it.key.name == name
                    && it.life() > 0
                    && record_type.is_none_or(|kind| kind == it.key.variant.record_type)
            };
            cache
                .entries()
                .filter(is_meant)
                .take(ENTRIES_SHOWN)
                .map(|it| describe(&it, control.board.now()))
                .collect()
        })
        .await
    }

    pub(crate) async fn flush_cache(&self, request: Flush) -> Result<Done, Refusal> {
        let domain = read_name(request.name.as_deref().unwrap_or(".").trim_start_matches("*."))?;
        let scope = request.name.map_or(String::new(), |_| format!(" at and under {domain}"));
        let flushed = self.need_forwarder().await?.0.with(move |desk| {
            desk.foresight.forget_clients();
            desk.keeper.flush(|it| name::is_within(&it.key.name, &domain))
        });
        Ok(Done::new(format!("entries flushed{scope}: {}", flushed.await?)))
    }

    /// Warms the addresses of the hosts that a page names, those of its parts first.
    pub(crate) async fn take_page(
        self: &Arc<Self>,
        html: axum::body::Bytes,
    ) -> Result<Done, Refusal> {
        let (forwarder, _) = self.need_forwarder().await?;
        let hosts = self.blocking(move |_| {
            let (mut links, mut seen) = (windrose_page::links(&html, None), BTreeSet::new());
            links.sort_by_key(|it| !it.is_part);
            let names = links.iter().filter_map(|it| parse_name(it.url.domain()?).ok());
            Vec::from_iter(names.filter(|it| seen.insert(it.clone())).take(HOSTS_A_PAGE))
        });
        let hosts = hosts.await?;
        let taken = forwarder.with(|desk| {
            let mut hint = |name: &Name, kind| {
                desk.hint(Key { name: name.clone(), variant: Variant::plain(kind) })
            };
            hosts
                .into_iter()
                .filter(|name| hint(name, RecordType::A) & hint(name, RecordType::AAAA))
                .count()
        });
        Ok(Done::new(format!("host names taken as hints: {}", taken.await?)))
    }
}

fn read_name(text: &str) -> Result<Name, Refusal> {
    parse_name(text)
        .map_err(|cause| Refusal::Invalid(format!("{text:?} is not a domain name: {cause}")))
}

fn describe(entry: &Entry, now: u64) -> CacheEntry {
    let Variant { record_type, dnssec_ok, checking_disabled, server, subnet } = entry.key.variant;
    let reply = entry.to_bytes(now).and_then(|it| hickory_proto::op::Message::from_vec(&it).ok());
    let records = reply.iter().flat_map(|it| it.answers.iter().chain(&it.authorities));
    CacheEntry {
        name: entry.key.name.to_string(),
        record_type: record_type.to_string(),
        dnssec_ok,
        checking_disabled,
        subnet: subnet.map(|it| Subnet::network(it).to_string()),
        server,
        rcode: entry.rcode.to_string(),
        seconds_left: (entry.expires as i64 - now as i64).div_euclid(1000),
        records: records.map(|it| windrose_probe::printable(&it.to_string())).collect(),
    }
}
