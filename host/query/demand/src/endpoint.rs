//! The load model of one endpoint. Times are in seconds, and rates in requests per second.

use std::collections::{BTreeMap, VecDeque};

use windrose_model::Demand;
use windrose_steer::EndpointLoad;

use crate::decay::{AVERAGING_TIME, decay_factor};

/// The most access logs that may feed one endpoint. Each of its spare addresses counts as one.
const MAX_LOGS: usize = 512;
/// A log that has had no report for this long no longer counts.
const LOG_TIMEOUT: f64 = 10.0;
/// Readings are capped at this, so that one absurd value does not linger in the averages.
const MAX_UTILISATION: f64 = 10.0;
/// The time constant with which measurements correct the modelled load. The model predicts where
/// the load is heading, and the measurements add the random variation.
const CORRECTION_TIME: f64 = 20.0;
/// The measurements for that correction are averaged over this long.
const CORRECTION_WINDOW: f64 = 4.0;
/// The time constant with which `demand.committed` decays, so that an endpoint that was out of
/// service can rejoin.
const COMMITTED_DECAY_TIME: f64 = 1800.0;

#[derive(Clone, Default)]
pub(crate) struct EndpointModel {
    logs: BTreeMap<u64, AccessLog>,
    /// The utilisation that its checks report, smoothed.
    checked_utilisation: Option<f64>,
    /// Its measured rate, averaged in the same way as the groups' rates.
    pub(crate) average_rate: Option<f64>,
    /// The modelled rate that it serves now.
    pub(crate) carried: f64,
    /// Demand times TTL, summed over the answers that have expired.
    pub(crate) delivered: f64,
}

/// The traffic that cached answers direct to an endpoint.
#[derive(Clone, Copy, Default)]
pub(crate) struct Flow {
    /// The rate from all answers that clients still follow.
    pub(crate) inflow: f64,
    /// The rate from unexpired answers.
    pub(crate) assigned: f64,
    /// The number of requests that unexpired answers will still bring.
    pub(crate) outstanding: f64,
}

#[derive(Clone, Default)]
struct AccessLog {
    reported_at: f64,
    /// The newest report is first.
    reports: VecDeque<Report>,
}

#[derive(Clone, Copy)]
struct Report {
    span: f64,
    requests: f64,
}

impl AccessLog {
    /// Returns the newest reports that together cover `window`.
    fn recent(&self, window: f64) -> impl Iterator<Item = &Report> {
        let mut covered = 0.0;
        self.reports.iter().take_while(move |report| {
            covered += report.span;
            covered - report.span < window
        })
    }

    fn rate(&self, window: f64) -> f64 {
        let mut span = 0.0;
        let mut requests = 0.0;
        for report in self.recent(window) {
            span += report.span;
            requests += report.requests;
        }

        requests / span
    }
}

impl EndpointModel {
    pub(crate) fn record_report(
        &mut self,
        log_id: u64,
        now: f64,
        span: f64,
        requests: f64,
        window: f64,
    ) {
        if self.logs.len() >= MAX_LOGS && !self.logs.contains_key(&log_id) {
            return;
        }

        let log = self.logs.entry(log_id).or_default();
        log.reported_at = now;
        log.reports.push_front(Report { span, requests });

        let needed = log.recent(window.max(CORRECTION_WINDOW)).count();
        log.reports.truncate(needed);
    }

    /// Returns the rate that the logs show over `window`, if there are any logs.
    fn logged_rate(&self, window: f64) -> Option<f64> {
        self.logs.values().map(|log| log.rate(window)).reduce(|sum, rate| sum + rate)
    }

    /// Updates the averages from the logs, and from the `utilisation` that the checks report.
    pub(crate) fn update_measurements(
        &mut self,
        now: f64,
        elapsed: f64,
        capacity: Option<f64>,
        utilisation: Option<f64>,
        settings: &Demand,
    ) {
        let smooth = |old: Option<f64>, new: f64, time_constant| {
            new + (old.unwrap_or(new) - new) * decay_factor(elapsed, time_constant)
        };
        self.logs.retain(|_, log| now - log.reported_at < LOG_TIMEOUT);

        let utilisation = utilisation.map(|reading| reading.clamp(0.0, MAX_UTILISATION));
        let half_window = settings.window.as_secs_f64() / 2.0;
        self.checked_utilisation =
            utilisation.map(|reading| smooth(self.checked_utilisation, reading, half_window));

        let checked_rate = capacity.zip(utilisation).map(|(capacity, share)| capacity * share);
        let rate = self.logged_rate(CORRECTION_WINDOW).or(checked_rate);
        if let Some(rate) = rate {
            // The first measurement replaces the modelled rate outright.
            let modelled = self.average_rate.is_some().then_some(self.carried);
            self.carried = smooth(modelled, rate, CORRECTION_TIME);
        }
        self.average_rate = rate.map(|rate| smooth(self.average_rate, rate, AVERAGING_TIME));
    }

    /// Advances the model, and returns the endpoint's load.
    ///
    /// `flow` is `None` if the service's answers are not tracked.
    pub(crate) fn update_load(
        &mut self,
        elapsed: f64,
        flow: Option<Flow>,
        capacity: Option<f64>,
        settings: &Demand,
    ) -> EndpointLoad {
        let utilisation = self
            .logged_rate(settings.window.as_secs_f64())
            .zip(capacity)
            .map(|(rate, capacity)| rate / capacity)
            .filter(|utilisation| utilisation.is_finite());
        let mut readings = utilisation.into_iter().chain(self.checked_utilisation);
        let alarm = readings.any(|reading| reading > settings.alarm);

        let Some(Flow { inflow, assigned, outstanding }) = flow else {
            return EndpointLoad { alarm, utilisation, ..EndpointLoad::default() };
        };

        let session = settings.session.as_secs_f64();
        self.carried = inflow + (self.carried - inflow) * decay_factor(elapsed, session);
        self.delivered =
            self.delivered * decay_factor(elapsed, COMMITTED_DECAY_TIME) + assigned * elapsed;

        let metrics = vec![
            ("demand.carried", self.carried),
            ("demand.outstanding", outstanding),
            ("demand.committed", self.delivered + outstanding),
        ];
        EndpointLoad { alarm, utilisation, assigned_demand: Some(assigned), metrics }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn logs_add_up_until_they_time_out() {
        let mut model = EndpointModel::default();
        model.record_report(1, 0.0, 2.0, 100.0, 4.0);
        model.record_report(2, 5.0, 1.0, 30.0, 4.0);
        assert_eq!(model.logged_rate(4.0), Some(80.0));

        model.update_measurements(LOG_TIMEOUT, 1.0, None, None, &Demand::default());
        assert_eq!(model.logged_rate(4.0), Some(30.0));
    }
}
