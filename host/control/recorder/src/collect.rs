//! Reads what the counters have gained.

use std::time::{Duration, Instant};

use windrose_answer::{Outcome, SharedState};
use windrose_events::{EventLog, PendingEvents};
use windrose_history::{Batch, LATENCY, Part, QUERIES, Row};
use windrose_model::Service;
use windrose_publisher::{Deployment, Publisher};
use windrose_steer::{AnswerDeltas, EndpointState};

/// Load is sampled this often, so that an idle server does not write every second.
const LOAD_SAMPLE_INTERVAL: Duration = Duration::from_secs(15);

/// Remembers how far the counters have been read.
#[derive(Default)]
pub(crate) struct Collector {
    /// The count of each outcome that has been collected.
    outcomes: Vec<u64>,
    load_sampled: Option<Instant>,
}

impl Collector {
    /// Returns all that has happened since the last call, with its rows at `time`.
    pub(crate) fn collect(
        &mut self,
        deployment: &Deployment,
        publisher: &Publisher,
        events: &EventLog,
        time: u64,
    ) -> Batch {
        let PendingEvents { events, rtts } = events.take_pending();
        let mut rows = Vec::new();
        publisher.read_replaced_counters(|service, counters| {
            rows.extend(service_row(service, counters.take_deltas(), &[]));
        });

        let samples_load = self.load_sampled.is_none_or(|at| at.elapsed() >= LOAD_SAMPLE_INTERVAL);
        if samples_load {
            self.load_sampled = Some(Instant::now());
        }
        for service in &deployment.services {
            let config = service.config();
            let has_load = samples_load && !config.pool.checks.is_empty();
            let states = if has_load { service.states() } else { Vec::new() };
            rows.extend(service_row(config, service.served.counters.take_deltas(), &states));
        }

        let rtts = rtts.into_iter().map(|(name, rtt)| Part {
            name,
            count: rtt.samples,
            samples: rtt.samples,
            sum: rtt.milliseconds,
            ..Part::default()
        });
        rows.extend(summed_row(QUERIES, self.outcome_gains(publisher.shared())));
        rows.extend(summed_row(LATENCY, rtts.collect()));

        for row in &mut rows {
            row.time = time;
        }
        Batch { rows, events }
    }

    fn outcome_gains(&mut self, shared: &SharedState) -> Vec<Part> {
        self.outcomes.resize(Outcome::ALL.len(), 0);
        let gains = Outcome::ALL.into_iter().zip(&mut self.outcomes).map(|(outcome, collected)| {
            let total = shared.total(|worker| worker.outcomes[outcome as usize].get());
            let count = total - std::mem::replace(collected, total);
            Part { name: outcome.label().into(), count, ..Part::default() }
        });
        gains.filter(|part| part.count > 0).collect()
    }
}

fn summed_row(subject: &str, parts: Vec<Part>) -> Option<Row> {
    let total = parts.iter().map(|part| part.count).sum();
    (total > 0).then(|| Row { subject: subject.into(), total, parts, ..Row::default() })
}

/// `states` is empty unless load is to be sampled.
fn service_row(
    service: &Service,
    gains: Option<AnswerDeltas>,
    states: &[EndpointState],
) -> Option<Row> {
    if gains.is_none() && states.is_empty() {
        return None;
    }

    let AnswerDeltas { replies, ttl_sum: ttls, answers } = gains.unwrap_or_default();
    let parts = service.pool.endpoints.iter().enumerate().filter_map(|(index, endpoint)| {
        let load = states
            .get(index)
            .filter(|state| state.up && !endpoint.fallback)
            .map(|state| state.load);
        let count = answers.get(index).copied().unwrap_or(0);
        (count > 0 || load.is_some()).then(|| Part {
            name: endpoint.address.to_string(),
            site: endpoint.site.as_ref().map(|site| site.name.clone()).unwrap_or_default(),
            count,
            samples: load.is_some().into(),
            sum: load.unwrap_or(0.0),
        })
    });
    Some(Row {
        time: 0,
        subject: service.name.to_string(),
        total: replies,
        ttls,
        parts: parts.collect(),
    })
}
