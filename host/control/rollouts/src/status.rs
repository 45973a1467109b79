//! Describes what each service runs and trials, and what it ran before.

use windrose_api::{
    EndpointScore, HistoryEntry, PolicyList, PolicyStatus, RuleStatus, ScoreStatus,
    ServicePolicies, TrialStatus,
};
use windrose_model::Service;
use windrose_policy::Role;
use windrose_publisher::{Deployment, ServiceRuntime};
use windrose_state::clock::format_ms;
use windrose_state::{Rollout, RolloutEntry, Version, author};
use windrose_steer::{BoundRule, Trial, TrialMode, TrialStats};

use crate::RolloutManager;

impl RolloutManager {
    /// Lists the bundled policies, and the policies and history of the services whose names
    /// `is_wanted` accepts. It takes time in proportion to the number of services.
    pub fn list(&self, deployment: &Deployment, is_wanted: impl Fn(&str) -> bool) -> PolicyList {
        let wanted = deployment.services.iter().filter(|service| is_wanted(&service.name));
        let services = wanted.map(|service| self.describe(service)).collect();

        let rollouts = self.rollouts();
        let mut history = Vec::new();
        for (service, role, rollout) in rollouts.iter().filter(|(service, ..)| is_wanted(service)) {
            history.extend(rollout.history.iter().map(|entry| (service, role, entry)));
        }
        history.sort_by_key(|(_, _, entry)| entry.unix_ms);
        let history =
            history.into_iter().map(|(service, role, entry)| history_entry(service, role, entry));
        PolicyList::new(services, history.collect())
    }

    /// Describes the live policies and the trials of one service.
    pub fn describe(&self, service: &ServiceRuntime) -> ServicePolicies {
        let now = self.publisher.shared().now_ms();
        let rollouts = self.rollouts();
        let running = service.served.policies();

        let [select, ttl] = Role::ALL.map(|role| {
            let configured = &service.configured[role as usize];
            let rollout = rollouts.get(&service.name, role);
            let loaded = rollout.and_then(Rollout::loaded);
            let candidate = rollout.and_then(|rollout| rollout.candidate.as_ref());
            let trial = running.trial(role).zip(candidate).map(|(trial, candidate)| {
                let candidate = policy_status(&candidate.version, &trial.candidate, now);
                trial_status(trial, candidate, service.config(), role)
            });
            let last_entry = rollout.and_then(|rollout| rollout.history.last());
            let automatic = last_entry.filter(|entry| entry.by == author::SERVER);

            RuleStatus {
                live: policy_status(loaded.unwrap_or(configured), running.live(role), now),
                file: loaded.map(|_| configured.rule.to_string()),
                trial,
                rolled_back: automatic.map(|entry| history_entry(&service.name, role, entry)),
            }
        });
        ServicePolicies { name: service.name.clone(), select, ttl }
    }
}

/// Divides, unless there is nothing to divide by.
pub fn ratio(sum: u64, count: u64) -> Option<f64> {
    (count > 0).then(|| sum as f64 / count as f64)
}

fn policy_status(version: &Version, decider: &BoundRule, now: u64) -> PolicyStatus {
    let binding = decider.binding();
    PolicyStatus {
        running: version.rule.to_string(),
        policy: binding.map(|binding| binding.name().into()),
        sha256: binding.map(|binding| binding.module().digest()),
        faults: decider.faults(),
        last_fault: binding.and_then(|binding| binding.last_fault()),
        resting: binding.is_some_and(|binding| binding.is_in_backoff(now)),
    }
}

fn trial_status(
    trial: &Trial,
    candidate: PolicyStatus,
    service: &Service,
    role: Role,
) -> TrialStatus {
    // Read in this order, a count is never ahead of the one that it is divided by.
    let (canary, agreement) = match trial.options.mode {
        TrialMode::Shadow => (None, ratio(trial.agreements(), trial.live_stats.decisions())),
        TrialMode::Canary(percent) => (Some(percent), None),
    };
    TrialStatus {
        canary,
        max_faults: trial.options.max_faults,
        candidate,
        agreement,
        live_score: score_status(&trial.live_stats, service, role),
        candidate_score: score_status(&trial.candidate_stats, service, role),
    }
}

fn score_status(score: &TrialStats, service: &Service, role: Role) -> ScoreStatus {
    let mean_ttl = |sum, count| ratio(sum, count).filter(|_| role == Role::Ttl);
    let decisions = score.decisions();
    let endpoints = service.pool.endpoints.iter().enumerate().map(|(index, endpoint)| {
        let (picks, ttl_sum) = score.endpoint(index);
        EndpointScore {
            address: endpoint.address.to_string(),
            share: ratio(picks, decisions),
            mean_ttl: mean_ttl(ttl_sum, picks),
        }
    });
    ScoreStatus {
        decisions,
        mean_fuel: ratio(score.fuel(), decisions),
        mean_ttl: mean_ttl(score.ttl_sum(), decisions),
        endpoints: endpoints.collect(),
    }
}

fn history_entry(service: &str, role: Role, entry: &RolloutEntry) -> HistoryEntry {
    HistoryEntry {
        time: format_ms(entry.unix_ms),
        service: service.into(),
        role,
        action: entry.action,
        policy: entry.version.rule.to_string(),
        sha256: entry.version.module,
        by: entry.by.clone(),
        note: entry.note.clone(),
    }
}
