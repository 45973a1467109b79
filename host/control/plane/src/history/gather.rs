//! Reads what the counters have gained.

use std::sync::Arc;
use std::time::{Duration, Instant};

use windrose_answer::Outcome;
use windrose_history::{Batch, LATENCY, Part, QUERIES, Row};
use windrose_model::Service;
use windrose_steer::{EndpointState, Gains};

use super::Desk;
use crate::Control;
use crate::control::{Current, lock};

/// Load is sampled this often, so that an idle server does not write every second.
const SAMPLE_EVERY: Duration = Duration::from_secs(15);

impl Control {
    pub(super) fn gather(&self, current: &Current, desk: &mut Desk, time: u64) -> Batch {
        let (events, latency, mut departed) = {
            let inbox = &mut *lock(&self.history.inbox);
            (
                std::mem::take(&mut inbox.events),
                std::mem::take(&mut inbox.latency),
                std::mem::take(&mut inbox.departed),
            )
        };
        let mut rows = Vec::new();
        departed.retain(|(config, tally)| {
            let is_in_use = Arc::strong_count(tally) > 1;
            rows.extend(row(config, tally.take_gains(), &[]));
            is_in_use
        });
        lock(&self.history.inbox).departed.extend(departed);

        let is_sampled = desk.sampled.is_none_or(|it| it.elapsed() >= SAMPLE_EVERY);
        desk.sampled = if is_sampled { Some(Instant::now()) } else { desk.sampled };
        for watched in &*current.deployment.services {
            let config = &watched.service.config;
            let states = if is_sampled && !config.pool.checks.is_empty() {
                watched.states(&current.drains)
            } else {
                Vec::new()
            };
            rows.extend(row(config, watched.service.tally.take_gains(), &states));
        }

        desk.outcomes.resize(Outcome::ALL.len(), 0);
        let outcomes = Outcome::ALL.into_iter().zip(&mut desk.outcomes).map(|(outcome, taken)| {
            let total = self.board.total(|it| it.outcomes[outcome as usize].get());
            Part {
                name: outcome.label().into(),
                count: total - std::mem::replace(taken, total),
                ..Part::default()
            }
        });
        let latency = latency.into_iter().map(|(name, (samples, sum))| Part {
            name,
            count: samples,
            samples,
            sum,
            ..Part::default()
        });
        for (subject, parts) in [
            (QUERIES, outcomes.filter(|it| it.count > 0).collect::<Vec<_>>()),
            (LATENCY, latency.collect()),
        ] {
            let total = parts.iter().map(|it| it.count).sum();
            rows.extend((total > 0).then(|| Row {
                subject: subject.into(),
                total,
                parts,
                ..Row::default()
            }));
        }
        rows.iter_mut().for_each(|it| it.time = time);
        Batch { rows, events }
    }
}

/// `states` is empty unless load is to be sampled.
fn row(service: &Service, gains: Option<Gains>, states: &[EndpointState]) -> Option<Row> {
    if gains.is_none() && states.is_empty() {
        return None;
    }
    let Gains { replies, ttls, answers } = gains.unwrap_or_default();
    let parts = service.pool.endpoints.iter().enumerate().filter_map(|(index, endpoint)| {
        let load = states.get(index).filter(|it| it.up && !endpoint.fallback).map(|it| it.load);
        let count = answers.get(index).copied().unwrap_or(0);
        (count > 0 || load.is_some()).then(|| Part {
            name: endpoint.address.to_string(),
            site: endpoint.site.as_ref().map(|it| it.name.clone()).unwrap_or_default(),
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
