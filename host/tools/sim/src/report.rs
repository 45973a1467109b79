//! What a scenario's steps have given, and how that differs from what was expected.

use std::collections::BTreeSet;

use serde::Serialize;
use windrose_model::Service;
use windrose_policy::{Event, Role};
use windrose_steer::{Call, Choice};

use crate::input::scenario::{Expect, Step};

/// A step shows this many of the policy's messages: the last ones, which lead up to any fault.
const LOG_LINES: usize = 10;

#[derive(Debug, Serialize)]
pub struct ScenarioReport {
    pub file: String,
    /// They end with the first in which a policy failed.
    pub steps: Vec<StepReport>,
}

#[derive(Debug, Default, Serialize)]
pub struct StepReport {
    pub name: String,
    pub line: u32,
    pub queries: u32,
    /// Queries for which no endpoint was eligible.
    pub unanswered: u32,
    pub endpoints: Vec<EndpointReport>,
    pub scopes: BTreeSet<u8>,
    pub costs: Vec<Cost>,
    /// A whole decision, with both roles and the host's part.
    pub nanoseconds: Option<f64>,
    pub log: Vec<String>,
    pub faulted: bool,
    /// Empty if the step has passed.
    pub failures: Vec<String>,
}

#[derive(Debug, Default, Serialize)]
pub struct EndpointReport {
    pub address: String,
    /// The share of queries whose reply held it.
    pub share: f64,
    pub expected_share: Option<f64>,
    /// The lowest and highest in the replies that it led.
    pub ttls: Option<[u32; 2]>,
    #[serde(skip)]
    answers: u32,
}

/// The fuel of one role's decisions.
#[derive(Debug, Serialize)]
pub struct Cost {
    pub role: Role,
    pub mean_fuel: f64,
    pub max_fuel: u64,
    #[serde(skip)]
    calls: u32,
}

impl StepReport {
    pub(crate) fn new(step: &Step, service: &Service) -> Self {
        let endpoints =
            service.pool.endpoints.iter().enumerate().map(|(index, it)| EndpointReport {
                address: it.address.to_string(),
                expected_share: step.expect.shares.as_ref().map(|shares| shares[index]),
                ..EndpointReport::default()
            });
        let (name, line) = (step.name.clone(), step.line);
        Self { name, line, endpoints: endpoints.collect(), ..Self::default() }
    }

    pub(crate) fn add_reply(&mut self, choice: Option<&Choice>) {
        self.queries += 1;
        let Some(Choice { endpoints, ttl, scope, .. }) = choice else {
            return self.unanswered += 1;
        };
        self.scopes.insert(*scope);
        endpoints.iter().for_each(|&index| self.endpoints[usize::from(index)].answers += 1);
        if let Some(&first) = endpoints.first() {
            let [min, max] = self.endpoints[usize::from(first)].ttls.get_or_insert([*ttl; 2]);
            (*min, *max) = ((*min).min(*ttl), (*max).max(*ttl));
        }
    }

    pub(crate) fn add_call(&mut self, call: Call) {
        let Call { role, usage, .. } = call;
        for event in call.events {
            match event {
                Event::Log { message, .. } => self.log.push(message),
                Event::Fault { fault, .. } => {
                    self.faulted = true;
                    self.failures.push(format!("the {role} policy failed: {fault}"));
                }
            }
        }
        self.log.drain(..self.log.len().saturating_sub(LOG_LINES));
        if call.decider.binding().is_none() {
            return;
        }
        if !self.costs.iter().any(|it| it.role == role) {
            self.costs.push(Cost { role, mean_fuel: 0.0, max_fuel: 0, calls: 0 });
        }
        for cost in self.costs.iter_mut().filter(|it| it.role == role) {
            cost.calls += 1;
            cost.mean_fuel += (usage.fuel as f64 - cost.mean_fuel) / f64::from(cost.calls);
            cost.max_fuel = cost.max_fuel.max(usage.fuel);
        }
    }

    pub(crate) fn judge(&mut self, expect: &Expect) {
        let queries = f64::from(self.queries);
        self.endpoints.iter_mut().for_each(|it| it.share = f64::from(it.answers) / queries);
        if self.faulted {
            return;
        }
        for EndpointReport { address, share, expected_share, .. } in &self.endpoints {
            let Some(expected) = *expected_share else { continue };
            // Never and always mean just that.
            let tolerance = if expected.fract() == 0.0 { 0.0 } else { expect.tolerance + 1e-9 };
            if (share - expected).abs() > tolerance {
                let [share, expected] = [*share, expected].map(|it| it * 100.0);
                self.failures.push(format!("{address} got {share:.2}%, not {expected:.2}%"));
            }
        }
        for (only, range) in &expect.ttls {
            let chosen = only.map_or(&self.endpoints[..], |index| &self.endpoints[index..=index]);
            let wanted = span([*range.start(), *range.end()]);
            let seen: Vec<_> =
                chosen.iter().filter_map(|it| Some((&it.address, it.ttls?))).collect();
            if seen.is_empty() {
                let subject = only.map_or("no endpoint", |_| &chosen[0].address);
                let verb = if only.is_some() { "led no reply" } else { "was answered" };
                self.failures.push(format!("{subject} {verb}, so there was no TTL of {wanted}"));
            }
            for (address, ttls) in seen {
                if !ttls.iter().all(|ttl| range.contains(ttl)) {
                    self.failures
                        .push(format!("{address} had a TTL of {}, not {wanted}", span(ttls)));
                }
            }
        }
        if let Some(scope) = expect.scope.filter(|&it| self.scopes != [it].into()) {
            let seen = Vec::from_iter(&self.scopes);
            self.failures.push(format!("the scopes were {seen:?}, not {scope}"));
        }
    }
}

impl EndpointReport {
    pub fn ttl_text(&self) -> Option<String> {
        self.ttls.map(span)
    }
}

fn span([min, max]: [u32; 2]) -> String {
    if min == max { format!("{min}s") } else { format!("{min}s to {max}s") }
}
