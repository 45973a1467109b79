//! Describes what each service runs and tries, and what it ran before.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use windrose_model::Service;
use windrose_policy::Role;
use windrose_steer::{Decider, Mode, Score, Trial};

use crate::api::{
    EndpointScore, HistoryEntry, Identity, PolicyList, PolicyStatus, RuleStatus, ScoreStatus,
    ServicePolicies, TrialStatus,
};
use crate::control::Current;
use crate::deployment::Watched;
use crate::rollout::{BY_SERVER, Entry, Rollout, Rollouts, Version};
use crate::{Control, Refusal};

/// RFC 3339 ends with the year 9999.
const LAST_UNIX_MS: u64 = 253_402_300_799_000;

impl Control {
    pub(crate) async fn policy_list(
        self: &Arc<Self>,
        who: Identity,
        only: Option<String>,
    ) -> Result<PolicyList, Refusal> {
        let current = self.current().await?;
        let (is_wanted, Current { deployment, rollouts, .. }) =
            (current.sieve(who, only)?, current);
        self.blocking(move |control| {
            let now = control.board.now();
            let services = deployment
                .services
                .iter()
                .filter(|it| is_wanted(&it.name))
                .map(|it| describe(it, &rollouts, now));
            let entries = rollouts.iter().filter(|it| is_wanted(it.0)).flat_map(
                |(service, role, rollout)| {
                    rollout.history.iter().map(move |it| (it.unix_ms, entry(service, role, it)))
                },
            );
            let mut history: Vec<_> = entries.collect();
            history.sort_by_key(|&(unix_ms, _)| unix_ms);
            PolicyList::new(services.collect(), history.into_iter().map(|(_, it)| it).collect())
        })
        .await
    }
}

pub(crate) fn describe(watched: &Watched, rollouts: &Rollouts, now: u64) -> ServicePolicies {
    let (name, running) = (&watched.name, watched.service.policies());
    let [select, ttl] = Role::ALL.map(|role| {
        let (file, rollout) = (&watched.file[role as usize], rollouts.get(name, role));
        let loaded = rollout.and_then(Rollout::loaded);
        let tried = running.trial(role).zip(rollout.and_then(|it| it.candidate.as_ref()));
        let last = rollout.and_then(|it| it.history.last());
        RuleStatus {
            live: policy(loaded.unwrap_or(file), running.live(role), now),
            file: loaded.map(|_| file.rule.to_string()),
            trial: tried.map(|(it, candidate)| {
                trial(
                    it,
                    policy(&candidate.version, &it.candidate, now),
                    &watched.service.config,
                    role,
                )
            }),
            rolled_back: last.filter(|it| it.by == BY_SERVER).map(|it| entry(name, role, it)),
        }
    });
    ServicePolicies { name: name.clone(), select, ttl }
}

fn policy(version: &Version, decider: &Decider, now: u64) -> PolicyStatus {
    let binding = decider.binding();
    PolicyStatus {
        running: version.rule.to_string(),
        policy: binding.map(|it| it.name().into()),
        sha256: binding.map(|it| it.module().digest()),
        faults: decider.faults(),
        last_fault: binding.and_then(|it| it.last_fault()),
        resting: binding.is_some_and(|it| it.is_resting(now)),
    }
}

fn trial(trial: &Trial, candidate: PolicyStatus, service: &Service, role: Role) -> TrialStatus {
    let score = |score: &Score| {
        let mean_ttl = |sum, count| ratio(sum, count).filter(|_| role == Role::Ttl);
        let decisions = score.decisions();
        let endpoints = service.pool.endpoints.iter().enumerate().map(|(index, endpoint)| {
            let (address, (picks, ttls)) = (endpoint.address.to_string(), score.endpoint(index));
            EndpointScore {
                address,
                share: ratio(picks, decisions),
                mean_ttl: mean_ttl(ttls, picks),
            }
        });
        ScoreStatus {
            decisions,
            mean_fuel: ratio(score.fuel(), decisions),
            mean_ttl: mean_ttl(score.ttls(), decisions),
            endpoints: endpoints.collect(),
        }
    };
    // Read in this order, a count is never ahead of the one that it is divided by.
    let (canary, agreement) = match trial.terms.mode {
        Mode::Shadow => (None, ratio(trial.agreed(), trial.live_score.decisions())),
        Mode::Canary(percent) => (Some(percent), None),
    };
    TrialStatus {
        canary,
        max_faults: trial.terms.max_faults,
        candidate,
        agreement,
        live_score: score(&trial.live_score),
        candidate_score: score(&trial.candidate_score),
    }
}

pub(crate) fn ratio(sum: u64, count: u64) -> Option<f64> {
    (count > 0).then(|| sum as f64 / count as f64)
}

fn entry(service: &str, role: Role, entry: &Entry) -> HistoryEntry {
    HistoryEntry {
        time: time(entry.unix_ms),
        service: service.into(),
        role,
        action: entry.action,
        policy: entry.version.rule.to_string(),
        sha256: entry.version.module,
        by: entry.by.clone(),
        note: entry.note.clone(),
    }
}

pub(crate) fn time(unix_ms: u64) -> String {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(unix_ms.min(LAST_UNIX_MS)))
        .to_string()
}
