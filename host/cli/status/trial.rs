//! A trial's part of `windrose status`.

use windrose_api::{PolicyStatus, ScoreStatus, TrialStatus};

use crate::output::{header_row, or_dash, percent, table};

/// Says whether the candidate is a shadow or a canary.
pub(super) fn format_mode(trial: &TrialStatus) -> String {
    trial.canary.map_or("shadow".into(), |percent| format!("{percent}% canary"))
}

/// Compares a candidate with the live policy.
pub(super) fn format_trial(role: &str, live: &PolicyStatus, trial: &TrialStatus) -> String {
    let agreement = match trial.agreement {
        Some(share) => format!(", agreeing in {}", percent(Some(share))),
        None => String::new(),
    };
    let summary = format!(
        "  {role} is on trial: a {}{agreement}; it is rolled back at fault {}",
        format_mode(trial),
        trial.max_faults
    );

    let mut lines = vec![summary, table("    ", &comparison_rows(role, live, trial))];
    if let Some(fault) = &trial.candidate.last_fault {
        lines.push(format!("    the candidate's last fault: {fault}"));
    }
    lines.join("\n")
}

fn comparison_rows(role: &str, live: &PolicyStatus, trial: &TrialStatus) -> Vec<Vec<String>> {
    let TrialStatus { candidate, live_score, candidate_score, .. } = trial;
    let mut rows = vec![header_row(&["", "LIVE", "CANDIDATE"])];
    let mut add_row = |label: &str, cell: &dyn Fn(&PolicyStatus, &ScoreStatus) -> String| {
        rows.push(vec![label.into(), cell(live, live_score), cell(candidate, candidate_score)]);
    };

    add_row("policy", &|policy, _| policy.running.clone());
    add_row("decisions", &|_, score| score.decisions.to_string());
    add_row("faults", &|policy, _| policy.faults.to_string());
    add_row("mean fuel", &|_, score| or_dash(score.mean_fuel.map(|fuel| format!("{fuel:.0}"))));
    if role == "ttl" {
        add_row("mean TTL", &|_, score| or_dash(score.mean_ttl.map(|ttl| format!("{ttl:.0}s"))));
    }
    for (index, endpoint) in live_score.endpoints.iter().enumerate() {
        add_row(&endpoint.address, &|_, score| format_endpoint_share(score, index));
    }
    rows
}

/// Formats the share of the answers that an endpoint got, with their mean TTL if it is known.
fn format_endpoint_share(score: &ScoreStatus, index: usize) -> String {
    let endpoint = score.endpoints.get(index);
    let share = percent(endpoint.and_then(|endpoint| endpoint.share));
    match endpoint.and_then(|endpoint| endpoint.mean_ttl) {
        Some(ttl) => format!("{share} at {ttl:.0}s"),
        None => share,
    }
}
