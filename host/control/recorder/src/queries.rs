//! Answers questions about the history.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use windrose_api::{
    Breakdown, ControlError, EventGroup, HistoryQuery, Identity, Series, Usage, UsageQuery,
};
use windrose_history::{LATENCY, QUERIES, Reader, TimeRange, parse_time};
use windrose_model::parse_name;
use windrose_publisher::Deployment;
use windrose_state::clock::unix_ms;
use windrose_supervisor::blocking;

use crate::Recorder;
use crate::series::tabulate;

const MAX_EVENTS: usize = 200;
const DEFAULT_SERIES_SPAN: &str = "24h";

impl Recorder {
    /// Returns a service's answers, load and TTLs over time, or the outcomes of all queries.
    pub async fn series(
        self: &Arc<Self>,
        who: &Identity,
        query: HistoryQuery,
    ) -> Result<Series, ControlError> {
        let service = query.service.as_deref().map(canonical_name).transpose()?;
        match &service {
            Some(service) => who.require_service(service)?,
            None => who.require_all_services()?,
        }
        self.read_series(service.clone().unwrap_or(QUERIES.into()), service, query).await
    }

    /// Returns the mean of each site's new RTTs over time.
    pub async fn latency_series(
        self: &Arc<Self>,
        query: HistoryQuery,
    ) -> Result<Series, ControlError> {
        self.read_series(LATENCY.into(), None, query).await
    }

    /// Returns the latest events.
    pub async fn events(
        self: &Arc<Self>,
        who: &Identity,
        query: HistoryQuery,
    ) -> Result<Vec<EventGroup>, ControlError> {
        let services = visible_services(who, query.service.as_deref())?;
        let range = milliseconds(parse_span(query.from.as_deref(), query.to.as_deref())?);
        self.read(move |reader, _| Ok(reader.events(services.as_deref(), range, MAX_EVENTS)?)).await
    }

    /// Returns totals by service and period.
    pub async fn usage(
        self: &Arc<Self>,
        who: &Identity,
        query: UsageQuery,
    ) -> Result<Usage, ControlError> {
        let services = visible_services(who, query.service.as_deref())?;
        let span = parse_span(query.from.as_deref(), query.to.as_deref())?;
        if query.by == Breakdown::Outcome && services.is_some() {
            who.require_all_services()?;
            return Err(ControlError::invalid(
                "outcomes are counted for the whole server, not by service",
            ));
        }

        // Whoever has just sent queries expects to find them.
        if self.interval() == Duration::from_secs(1) {
            self.flush().await;
        }
        self.read(move |reader, deployment| {
            let usage = reader.usage(span, query.period, query.by, services.as_deref())?;
            let usage = usage.map_err(ControlError::Invalid)?;
            // A service that has left the configuration still has its history.
            if let Some(service) = query.service.filter(|_| usage.rows.is_empty()) {
                deployment.find_service(&service)?;
            }
            Ok(usage)
        })
        .await
    }

    async fn read_series(
        self: &Arc<Self>,
        subject: String,
        service: Option<String>,
        query: HistoryQuery,
    ) -> Result<Series, ControlError> {
        let span =
            parse_span(query.from.as_deref().or(Some(DEFAULT_SERIES_SPAN)), query.to.as_deref())?;
        let written_until = Some(self.written_until.load(Relaxed)).filter(|&time| time > 0);
        let until = span.to.unwrap_or(u64::MAX).min(written_until.unwrap_or(unix_ms() / 1000));
        let is_shipped = self.node.is_some();

        self.read(move |reader, deployment| {
            let settings = deployment.settings();
            let (step, rows) = reader.series(&subject, span.from.unwrap_or(0)..until)?;
            let is_fleets = is_shipped.then_some(settings.history.collect);
            let mut series = Series { step, until, is_fleets, ..tabulate(&rows, &settings.sites) };

            if let Some(name) = service {
                let configured = deployment.service_named(&name);
                let endpoints =
                    configured.iter().flat_map(|service| &service.config().pool.endpoints);
                let sites: Vec<_> =
                    endpoints.filter_map(|endpoint| Some(&endpoint.site.as_ref()?.name)).collect();
                series.events = reader.events(Some(&[name]), milliseconds(span), MAX_EVENTS)?;
                series
                    .events
                    .retain(|event| event.service_count > 0 || sites.contains(&&event.site));
            }
            Ok(series)
        })
        .await
    }

    async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        read: impl FnOnce(&Reader, &Deployment) -> Result<T, ControlError> + Send + 'static,
    ) -> Result<T, ControlError> {
        let permit = Arc::clone(&self.readers).acquire_owned().await;
        let deployment = self.publisher.deployment()?;
        let settings = deployment.settings().history;
        if !settings.enabled {
            let message = "the history is off; remove `enabled = false` from [history]";
            return Err(ControlError::NotFound(message.into()));
        }

        let recorder = Arc::clone(self);
        blocking(move || {
            let _permit = permit;
            // Before the first write there may be no database yet.
            if recorder.written_until.load(Relaxed) == 0 {
                recorder.with_store(|_| Ok(()))?;
            }
            read(&Reader::open(&recorder.path, settings.retention, unix_ms() / 1000)?, &deployment)
        })
        .await
    }
}

/// Returns the service that is named, or else those that the token may see. None stands for all.
fn visible_services(
    who: &Identity,
    service: Option<&str>,
) -> Result<Option<Vec<String>>, ControlError> {
    let Some(name) = service.map(canonical_name).transpose()? else {
        return Ok(who.services.clone());
    };
    who.require_service(&name)?;
    Ok(Some(vec![name]))
}

fn canonical_name(text: &str) -> Result<String, ControlError> {
    let name = parse_name(text).map(|name| name.to_string());
    name.map_err(|cause| ControlError::Invalid(format!("{text:?} is not a domain name: {cause}")))
}

fn parse_span(from: Option<&str>, to: Option<&str>) -> Result<TimeRange, ControlError> {
    let now = unix_ms() / 1000;
    let parse = |text: Option<&str>| text.map(|text| parse_time(text, now)).transpose();
    let from = parse(from).map_err(ControlError::Invalid)?;
    let to = parse(to).map_err(ControlError::Invalid)?;
    if from.zip(to).is_some_and(|(from, to)| from >= to) {
        return Err(ControlError::invalid("`from` must be before `to`"));
    }
    Ok(TimeRange { from, to })
}

fn milliseconds(TimeRange { from, to }: TimeRange) -> Range<u64> {
    from.unwrap_or(0).saturating_mul(1000)..to.map_or(u64::MAX, |to| to.saturating_mul(1000))
}
