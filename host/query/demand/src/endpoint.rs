//! One endpoint of one service. Times are in seconds.

use std::collections::{BTreeMap, VecDeque};

use windrose_model::Demand;
use windrose_steer::Burden;

use crate::{AVERAGING, fading};

/// Logs that may feed one endpoint. Each of its spare addresses counts as one.
const LOGS: usize = 512;
/// A log that has not been reported on for this long no longer counts.
const SILENCE: f64 = 10.0;
const MOST_UTILISATION: f64 = 10.0;
/// The time constant with which measurements pull the modelled load towards them. The model knows
/// where the load is heading, and they know what chance has added.
const CORRECTION: f64 = 20.0;
/// Measurements for that are averaged over this long.
const LATEST: f64 = 4.0;
/// The time constant of `demand.committed`, which lets an endpoint that was out rejoin.
const LEAK: f64 = 1800.0;

#[derive(Clone, Default)]
pub(crate) struct Endpoint {
    /// For each log, when it was last reported on, and the reports' spans and counts, newest first.
    logs: BTreeMap<u64, (f64, VecDeque<(f64, f64)>)>,
    /// What its checks say, smoothed.
    utilisation: Option<f64>,
    /// Its measured requests a second, averaged as the groups' are.
    pub(crate) average: Option<f64>,
    pub(crate) carried: f64,
    /// Demand times TTL, of the answers that have expired.
    pub(crate) delivered: f64,
}

/// What the answers send to an endpoint.
#[derive(Clone, Copy, Default)]
pub(crate) struct Flow {
    /// Requests a second, by all answers that are being followed and by the unexpired ones.
    pub(crate) inflow: f64,
    pub(crate) assigned: f64,
    pub(crate) outstanding: f64,
}

impl Endpoint {
    pub(crate) fn take_report(
        &mut self,
        log: u64,
        now: f64,
        span: f64,
        requests: f64,
        window: f64,
    ) {
        if self.logs.len() < LOGS || self.logs.contains_key(&log) {
            let (heard, reports) = self.logs.entry(log).or_default();
            *heard = now;
            reports.push_front((span, requests));
            reports.truncate(latest(reports, window.max(LATEST)).count());
        }
    }

    /// Requests a second by the logs.
    fn logged(&self, seconds: f64) -> Option<f64> {
        let rate = |(_, reports): &(f64, _)| {
            let (span, requests) =
                latest(reports, seconds).fold((0.0, 0.0), |sum, it| (sum.0 + it.0, sum.1 + it.1));
            requests / span
        };
        self.logs.values().map(rate).reduce(|a, b| a + b)
    }

    /// Takes in what has been measured in the last `seconds`. `utilisation` is what its checks say.
    pub(crate) fn measure(
        &mut self,
        now: f64,
        seconds: f64,
        capacity: Option<f64>,
        utilisation: Option<f64>,
        settings: &Demand,
    ) {
        // One absurd reading must not linger in the averages.
        let utilisation = utilisation.map(|it| it.clamp(0.0, MOST_UTILISATION));
        self.logs.retain(|_, (heard, _)| now - *heard < SILENCE);
        let follow = |old: Option<f64>, new: f64, constant| {
            new + (old.unwrap_or(new) - new) * fading(seconds, constant)
        };
        self.utilisation =
            utilisation.map(|it| follow(self.utilisation, it, settings.window.as_secs_f64() / 2.0));
        let rate = self
            .logged(LATEST)
            .or(capacity.zip(utilisation).map(|(capacity, share)| capacity * share));
        if let Some(rate) = rate {
            self.carried = follow(self.average.map(|_| self.carried), rate, CORRECTION);
        }
        self.average = rate.map(|it| follow(self.average, it, AVERAGING));
    }

    /// `flow` is none where the service's answers are not accounted for.
    pub(crate) fn burden(
        &mut self,
        seconds: f64,
        flow: Option<Flow>,
        capacity: Option<f64>,
        settings: &Demand,
    ) -> Burden {
        let utilisation = self
            .logged(settings.window.as_secs_f64())
            .zip(capacity)
            .map(|(rate, capacity)| rate / capacity);
        let utilisation = utilisation.filter(|it| it.is_finite());
        let alarm = utilisation.into_iter().chain(self.utilisation).any(|it| it > settings.alarm);
        let Some(Flow { inflow, assigned, outstanding }) = flow else {
            return Burden { alarm, utilisation, ..Burden::default() };
        };
        self.carried =
            inflow + (self.carried - inflow) * fading(seconds, settings.session.as_secs_f64());
        self.delivered = self.delivered * fading(seconds, LEAK) + assigned * seconds;
        let metrics = vec![
            ("demand.carried", self.carried),
            ("demand.outstanding", outstanding),
            ("demand.committed", self.delivered + outstanding),
        ];
        Burden { alarm, utilisation, assigned: Some(assigned), metrics }
    }
}

/// The newest reports that together span `seconds`.
fn latest(reports: &VecDeque<(f64, f64)>, seconds: f64) -> impl Iterator<Item = &(f64, f64)> {
    let mut covered = 0.0;
    reports.iter().take_while(move |(span, _)| {
        covered += span;
        covered - span < seconds
    })
}
