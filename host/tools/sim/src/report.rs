//! The results of a scenario's steps, and how they differ from what was expected.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use serde::Serialize;
use windrose_model::Service;
use windrose_policy::{Event, Role};
use windrose_steer::{Choice, RuleCall};

use crate::input::scenario::{Expect, Step};

/// A step keeps this many of the policy's log messages: the last ones, which lead up to any fault.
const MAX_LOG_LINES: usize = 10;

/// The results of one scenario file.
#[derive(Debug, Serialize)]
pub struct ScenarioReport {
    pub file: String,
    /// The steps that ran. The first one in which a policy faulted is the last.
    pub steps: Vec<StepReport>,
}

/// The results of one step.
#[derive(Debug, Default, Serialize)]
pub struct StepReport {
    pub name: String,
    pub line: u32,
    pub queries: u32,
    /// The queries for which no endpoint was eligible.
    pub unanswered: u32,
    pub endpoints: Vec<EndpointReport>,
    /// The ECS scopes of the replies.
    pub scopes: BTreeSet<u8>,
    pub costs: Vec<Cost>,
    /// The mean time of a whole decision, with both roles and the host's part.
    pub nanoseconds: Option<f64>,
    pub log: Vec<String>,
    pub faulted: bool,
    /// The reasons why the step failed. It is empty if the step passed.
    pub failures: Vec<String>,
}

/// How one endpoint was used in a step.
#[derive(Debug, Default, Serialize)]
pub struct EndpointReport {
    pub address: String,
    /// The share of queries whose reply contained it.
    pub share: f64,
    pub expected_share: Option<f64>,
    /// The lowest and the highest TTL of the replies in which it was first.
    pub ttls: Option<[u32; 2]>,
    #[serde(skip)]
    answers: u32,
}

/// The fuel that one role's policy used in a step.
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
            service.pool.endpoints.iter().enumerate().map(|(index, endpoint)| EndpointReport {
                address: endpoint.address.to_string(),
                expected_share: step.expect.shares.as_ref().map(|shares| shares[index]),
                ..EndpointReport::default()
            });

        Self {
            name: step.name.clone(),
            line: step.line,
            endpoints: endpoints.collect(),
            ..Self::default()
        }
    }

    /// Records one query's reply, which is `None` if no endpoint was eligible.
    pub(crate) fn add_reply(&mut self, choice: Option<&Choice>) {
        self.queries += 1;
        let Some(Choice { endpoints, ttl, ecs_scope: scope, .. }) = choice else {
            self.unanswered += 1;
            return;
        };

        self.scopes.insert(*scope);
        for &index in endpoints.iter() {
            self.endpoints[usize::from(index)].answers += 1;
        }

        if let Some(&first) = endpoints.first() {
            let [min, max] = self.endpoints[usize::from(first)].ttls.get_or_insert([*ttl; 2]);
            *min = (*min).min(*ttl);
            *max = (*max).max(*ttl);
        }
    }

    /// Records the log messages, the faults and the fuel of one call.
    pub(crate) fn add_call(&mut self, call: RuleCall) {
        let RuleCall { role, usage, .. } = call;

        for event in call.events {
            match event {
                Event::Log { message, .. } => self.log.push(message),
                Event::Fault { fault, .. } => {
                    self.faulted = true;
                    self.failures.push(format!("the {role} policy failed: {fault}"));
                }
            }
        }
        self.log.drain(..self.log.len().saturating_sub(MAX_LOG_LINES));

        if call.rule.binding().is_some() {
            self.add_fuel(role, usage.fuel);
        }
    }

    fn add_fuel(&mut self, role: Role, fuel: u64) {
        let index = self.costs.iter().position(|cost| cost.role == role).unwrap_or_else(|| {
            self.costs.push(Cost { role, mean_fuel: 0.0, max_fuel: 0, calls: 0 });
            self.costs.len() - 1
        });

        let cost = &mut self.costs[index];
        cost.calls += 1;
        cost.mean_fuel += (fuel as f64 - cost.mean_fuel) / f64::from(cost.calls);
        cost.max_fuel = cost.max_fuel.max(fuel);
    }

    /// Computes the shares, and adds a failure for each expectation that was not met.
    pub(crate) fn finish(&mut self, expect: &Expect) {
        for endpoint in &mut self.endpoints {
            endpoint.share = f64::from(endpoint.answers) / f64::from(self.queries);
        }
        if self.faulted {
            return;
        }

        self.check_shares(expect.tolerance);
        for (endpoint, range) in &expect.ttls {
            self.check_ttls(*endpoint, range);
        }

        if let Some(scope) = expect.scope
            && self.scopes != [scope].into()
        {
            let seen = Vec::from_iter(&self.scopes);
            self.failures.push(format!("the scopes were {seen:?}, not {scope}"));
        }
    }

    fn check_shares(&mut self, tolerance: f64) {
        for EndpointReport { address, share, expected_share, .. } in &self.endpoints {
            let Some(expected) = *expected_share else { continue };
            // A share of 0 or 1 means never or always, so it has no tolerance.
            let tolerance = if expected.fract() == 0.0 { 0.0 } else { tolerance + 1e-9 };

            if (share - expected).abs() > tolerance {
                let percent = share * 100.0;
                let expected = expected * 100.0;
                self.failures.push(format!("{address} got {percent:.2}%, not {expected:.2}%"));
            }
        }
    }

    /// Checks the TTLs of the replies in which one endpoint was first, or with `None`, of all.
    fn check_ttls(&mut self, endpoint: Option<usize>, range: &RangeInclusive<u32>) {
        let expected = format_ttls([*range.start(), *range.end()]);
        let checked = endpoint.map_or(&self.endpoints[..], |index| &self.endpoints[index..=index]);

        if checked.iter().all(|report| report.ttls.is_none()) {
            let cause = match endpoint {
                Some(index) => format!("{} was first in no reply", self.endpoints[index].address),
                None => "no endpoint was in a reply".into(),
            };
            self.failures.push(format!("{cause}, so there was no TTL of {expected}"));
        }

        for EndpointReport { address, ttls, .. } in checked {
            if let Some(ttls) = *ttls
                && !ttls.iter().all(|ttl| range.contains(ttl))
            {
                let actual = format_ttls(ttls);
                self.failures.push(format!("{address} had a TTL of {actual}, not {expected}"));
            }
        }
    }
}

impl EndpointReport {
    /// Formats the range of TTLs for display.
    pub fn ttl_text(&self) -> Option<String> {
        self.ttls.map(format_ttls)
    }
}

fn format_ttls([min, max]: [u32; 2]) -> String {
    if min == max { format!("{min}s") } else { format!("{min}s to {max}s") }
}
