//! `windrose explain`

use anyhow::Result;
use windrose_control::api::{CallReport, DecisionReport, Explain, Explanation, Hold, Part};

use crate::arguments::ExplainArguments;
use crate::client::Client;
use crate::output::{Output, heading, table};

pub async fn run(server: &Client, arguments: ExplainArguments, output: Output) -> Result<()> {
    let ExplainArguments { name, client, resolver, record_type } = arguments;
    let query = serde_urlencoded::to_string(Explain { name, client, resolver, record_type })?;
    let explanation: Explanation = server.get(&format!("explain?{query}")).await?;
    output.report(&explanation, || describe(&explanation))
}

fn describe(explanation: &Explanation) -> String {
    let Explanation { name, record_type, resolver, rcode, outcome, decisions, .. } = explanation;
    let asker = match &explanation.client {
        Some(subnet) => format!("for the client subnet {subnet}"),
        None => format!("from {resolver}, with no client subnet"),
    };
    let mut lines = vec![format!("{name} {record_type} {asker}")];
    lines.extend(decisions.iter().map(describe_decision));
    if decisions.is_empty() {
        lines.push("\nno policy takes part, as the query reaches no service's addresses".into());
    }
    lines.push(format!("\nreply: {rcode} ({outcome})"));
    lines.extend(explanation.answers.iter().map(|record| format!("  {record}")));
    lines.extend(explanation.scope.map(|scope| match scope {
        0 => "  scope /0: a resolver may give this reply to all its clients".into(),
        _ => format!(
            "  scope /{scope}: a resolver may give this reply to the client's /{scope} only"
        ),
    }));
    lines.join("\n")
}

fn describe_decision(decision: &DecisionReport) -> String {
    let mut rows = vec![heading(&["ENDPOINT", "SITE", "WEIGHT", "LOAD", "ELIGIBLE", "WHY"])];
    rows.extend(decision.endpoints.iter().map(|it| {
        vec![
            it.address.clone(),
            it.site.clone().unwrap_or("-".into()),
            it.weight.to_string(),
            format!("{:.1}", it.load),
            if it.eligible { "yes" } else { "no" }.into(),
            it.error
                .iter()
                .fold(it.reason.clone(), |why, error| format!("{why} (last check: {error})")),
        ]
    }));
    let mut lines = vec![format!("\nservice {}", decision.service), table("  ", &rows)];
    lines.extend(decision.trials.iter().map(|trial| format!("  on trial: {trial}")));
    lines.extend(decision.hold.map(|hold| match hold {
        Hold::Pinned => "  select  a [[client]] rule pins the client to a site, where the host chose by weight".into(),
        Hold::Persistent => "  select  the client group keeps the endpoint that it was given before".into(),
    }));
    lines.extend(decision.calls.iter().map(describe_call));
    if decision.calls.is_empty() {
        lines.push("  no endpoint is eligible, so no policy is asked".into());
    }
    lines.join("\n")
}

fn describe_call(call: &CallReport) -> String {
    let (part, verb) = match call.part {
        Part::Live => ("", "chose"),
        Part::Canary => (" (canary)", "chose"),
        Part::Shadow => (" (shadow)", "would choose"),
    };
    let result = call.ttl.map_or(call.picks.join(", "), |ttl| format!("{ttl}s"));
    let facts = if call.facts.is_empty() { "nothing".into() } else { call.facts.join(", ") };
    let text = match (&call.policy, &call.fault) {
        (None, _) => format!("a constant{part} of {result}"),
        (Some(policy), Some(fault)) => {
            let stand_in = if call.part == Part::Live { ", so the host decided" } else { "" };
            format!("{policy}{part} gave nothing{stand_in}: {fault}")
        }
        (Some(policy), None) => {
            format!(
                "{policy}{part} read {facts} about the client and {verb} {result}, on {} fuel",
                call.fuel
            )
        }
    };
    let log = call.log.iter().map(|message| format!("log: {message}"));
    let details = call.values.iter().cloned().chain(log).map(|line| format!("\n          {line}"));
    format!("  {:8}{text}{}", call.role.key(), String::from_iter(details))
}
