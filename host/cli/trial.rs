//! Shows a trial in `windrose status`.

use windrose_control::api::{PolicyStatus, ScoreStatus, TrialStatus};

use crate::output::{heading, percent, table};

pub fn mode(trial: &TrialStatus) -> String {
    trial.canary.map_or("shadow".into(), |percent| format!("{percent}% canary"))
}

pub fn describe(role: &str, live: &PolicyStatus, trial: &TrialStatus) -> String {
    let TrialStatus { candidate, max_faults, live_score, candidate_score, .. } = trial;
    let mut rows = vec![heading(&["", "LIVE", "CANDIDATE"])];
    let mut add = |label: &str, cell: &dyn Fn(&PolicyStatus, &ScoreStatus) -> String| {
        rows.push(vec![label.into(), cell(live, live_score), cell(candidate, candidate_score)]);
    };
    let rounded =
        |value: Option<f64>, unit| value.map_or("-".into(), |it| format!("{it:.0}{unit}"));
    add("policy", &|policy, _| policy.running.clone());
    add("decisions", &|_, score| score.decisions.to_string());
    add("faults", &|policy, _| policy.faults.to_string());
    add("mean fuel", &|_, score| rounded(score.mean_fuel, ""));
    if role == "ttl" {
        add("mean TTL", &|_, score| rounded(score.mean_ttl, "s"));
    }
    for (index, endpoint) in live_score.endpoints.iter().enumerate() {
        add(&endpoint.address, &|_, score| match score.endpoints.get(index) {
            Some(it) if it.mean_ttl.is_some() => {
                format!("{} at {}", percent(it.share), rounded(it.mean_ttl, "s"))
            }
            it => percent(it.and_then(|it| it.share)),
        });
    }
    let agreement = trial.agreement.map(|it| format!(", agreeing in {}", percent(Some(it))));
    let fault =
        candidate.last_fault.as_ref().map(|it| format!("\n    the candidate's last fault: {it}"));
    format!(
        "  {role} is on trial: a {}{}; it is rolled back at fault {max_faults}\n{}{}",
        mode(trial),
        agreement.unwrap_or_default(),
        table("    ", &rows),
        fault.unwrap_or_default()
    )
}
