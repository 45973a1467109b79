//! Answers questions about the history.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::Semaphore;
use windrose_config::Config;
use windrose_history::{Breakdown, LATENCY, QUERIES, Reader, Row, Span, parse_time};
use windrose_model::parse_name;

use crate::api::{
    Happening, HistoryQuery, Identity, Series, SeriesPart, SiteTotal, Usage, UsageQuery,
};
use crate::rollout::unix_ms;
use crate::{Control, Refusal};

const PARTS: usize = 12;
const EVENTS: usize = 200;

impl Control {
    pub(crate) async fn series(
        self: &Arc<Self>,
        who: &Identity,
        query: HistoryQuery,
    ) -> Result<Series, Refusal> {
        let service = query.service.as_deref().map(service_name).transpose()?;
        who.may_reach(service.as_deref())?;
        self.series_of(service.clone().unwrap_or(QUERIES.into()), service, query).await
    }

    pub(crate) async fn latency_series(
        self: &Arc<Self>,
        query: HistoryQuery,
    ) -> Result<Series, Refusal> {
        self.series_of(LATENCY.into(), None, query).await
    }

    pub(crate) async fn events(
        self: &Arc<Self>,
        who: &Identity,
        query: HistoryQuery,
    ) -> Result<Vec<Happening>, Refusal> {
        let (services, Span { from, to }) =
            (who.narrow(query.service.as_deref())?, span(&query.from, &query.to)?);
        let range = from.unwrap_or(0) * 1000..to.map_or(u64::MAX, |it| it * 1000);
        self.read_history(move |reader, _| Ok(reader.events(services.as_deref(), range, EVENTS)?))
            .await
    }

    pub(crate) async fn usage(
        self: &Arc<Self>,
        who: &Identity,
        query: UsageQuery,
    ) -> Result<Usage, Refusal> {
        let (services, span) =
            (who.narrow(query.service.as_deref())?, span(&query.from, &query.to)?);
        if query.by == Breakdown::Outcome && services.is_some() {
            who.may_reach(None)?;
            return Err(Refusal::Invalid(
                "outcomes are counted for the whole server, not by service".into(),
            ));
        }
        // Whoever has just sent queries expects to find them.
        if self.history.pause() == std::time::Duration::from_secs(1) {
            self.write_history().await;
        }
        let current = self.current().await?;
        self.read_history(move |reader, _| {
            let usage = reader
                .usage(span, query.period, query.by, services.as_deref())?
                .map_err(Refusal::Invalid)?;
            // One that has left the configuration still has its history.
            match query.service.filter(|_| usage.rows.is_empty()) {
                Some(name) => current.service(&name).map(|_| usage),
                None => Ok(usage),
            }
        })
        .await
    }

    async fn series_of(
        self: &Arc<Self>,
        subject: String,
        service: Option<String>,
        query: HistoryQuery,
    ) -> Result<Series, Refusal> {
        let Span { from, to } = span(&query.from.or(Some("24h".into())), &query.to)?;
        let (is_in_fleet, written) =
            (self.fleet.get().is_some(), self.history.written_until.load(Relaxed));
        let until =
            to.unwrap_or(u64::MAX).min(if written == 0 { unix_ms() / 1000 } else { written });
        self.read_history(move |reader, config| {
            let (step, rows) = reader.series(&subject, from.unwrap_or(0)..until)?;
            let mut series = tabulate(&rows, config);
            if let Some(name) = service {
                let range = from.unwrap_or(0) * 1000..to.map_or(u64::MAX, |it| it * 1000);
                let endpoints = config
                    .model
                    .services
                    .iter()
                    .filter(|it| it.name.to_string() == name)
                    .flat_map(|it| &it.pool.endpoints);
                let sites: Vec<_> =
                    endpoints.filter_map(|it| Some(&it.site.as_ref()?.name)).collect();
                series.events = reader.events(Some(&[name]), range, EVENTS)?;
                series.events.retain(|it| it.service_count > 0 || sites.contains(&&it.site));
            }
            Ok(Series {
                step,
                until,
                is_fleets: is_in_fleet.then_some(config.model.settings.history.collect),
                ..series
            })
        })
        .await
    }

    async fn read_history<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Reader, &Config) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        // Reading on loopback needs no token, and must not take every CPU.
        static TURNS: Semaphore = Semaphore::const_new(2);
        let (turn, deployment) = (TURNS.acquire().await, self.current().await?.deployment);
        if !deployment.config.model.settings.history.enabled {
            return Err(Refusal::NotFound(
                "the history is off; remove `enabled = false` from [history]".into(),
            ));
        }
        self.blocking(move |control| {
            let (_turn, config) = (turn, &deployment.config);
            if control.history.written_until.load(Relaxed) == 0 {
                control.with_history(|_| Ok(()))?;
            }
            work(
                &Reader::open(
                    &control.history_path(),
                    config.model.settings.history.retention,
                    unix_ms() / 1000,
                )?,
                config,
            )
        })
        .await?
    }
}

impl Identity {
    /// The services that a question is about: the one named, or else all that may be seen. None for all.
    fn narrow(&self, service: Option<&str>) -> Result<Option<Vec<String>>, Refusal> {
        match service.map(service_name).transpose()? {
            Some(name) => self.may_reach(Some(&name)).map(|()| Some(vec![name])),
            None => Ok(self.services.clone()),
        }
    }
}

fn service_name(text: &str) -> Result<String, Refusal> {
    let name = parse_name(text).map(|it| it.to_string());
    name.map_err(|cause| Refusal::Invalid(format!("{text:?} is not a domain name: {cause}")))
}

fn span(from: &Option<String>, to: &Option<String>) -> Result<Span, Refusal> {
    let read = |text: &Option<String>| {
        text.as_ref()
            .map(|it| parse_time(it, unix_ms() / 1000).map_err(Refusal::Invalid))
            .transpose()
    };
    match (read(from)?, read(to)?) {
        (Some(from), Some(to)) if from >= to => {
            Err(Refusal::Invalid("`from` must be before `to`".into()))
        }
        (from, to) => Ok(Span { from, to }),
    }
}

/// Turns rows into columns.
fn tabulate(rows: &[Row], config: &Config) -> Series {
    let (mut totals, mut sites) = (BTreeMap::<_, u64>::new(), BTreeMap::<_, u64>::new());
    for part in rows.iter().flat_map(|it| &it.parts) {
        *totals.entry((&*part.site, &*part.name)).or_default() += part.count;
        *sites.entry(&*part.site).or_default() += part.count;
    }
    let mut kept = Vec::from_iter(totals.keys().copied());
    kept.sort_by_key(|it| std::cmp::Reverse(totals[it]));
    kept.truncate(if totals.len() > PARTS { PARTS - 1 } else { PARTS });
    kept.sort();
    let columns: HashMap<_, _> = kept.iter().copied().zip(0..).collect();
    let named = |text: &str| Some(text.to_owned()).filter(|it| !it.is_empty());
    let blank = |(site, name): (&str, &str)| SeriesPart {
        name: name.into(),
        site: named(site),
        counts: vec![0; rows.len()],
        means: vec![None; rows.len()],
    };
    let others = (kept.len() < totals.len()).then_some(("", "others"));
    let mut parts: Vec<_> = kept.into_iter().chain(others).map(blank).collect();
    for (at, part) in
        rows.iter().enumerate().flat_map(|(at, row)| row.parts.iter().map(move |it| (at, it)))
    {
        let column = columns.get(&(&*part.site, &*part.name)).copied();
        let target = &mut parts[column.unwrap_or(columns.len())];
        target.counts[at] += part.count;
        target.means[at] = column.and_then(|_| mean(part.sum, part.samples));
    }
    let site = |(name, answers)| SiteTotal {
        name: named(name),
        location: config
            .model
            .settings
            .sites
            .iter()
            .find(|it| it.name == name)
            .and_then(|it| it.location),
        answers,
    };
    let mut sites: Vec<_> = sites.into_iter().map(site).collect();
    sites.sort_by_key(|it| std::cmp::Reverse(it.answers));
    Series {
        times: rows.iter().map(|it| it.time).collect(),
        totals: rows.iter().map(|it| it.total).collect(),
        mean_ttls: rows.iter().map(|it| mean(it.ttls as f64, it.total)).collect(),
        parts,
        sites,
        ..Series::default()
    }
}

fn mean(sum: f64, count: u64) -> Option<f64> {
    (count > 0).then(|| (sum / count as f64 * 1000.0).round() / 1000.0)
}
