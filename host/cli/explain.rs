//! `windrose explain`

use anyhow::Result;
use windrose_api::{CallKind, CallReport, DecisionReport, Explain, Explanation, SelectionOverride};

use crate::arguments::ExplainArguments;
use crate::client::Client;
use crate::output::{Output, header_row, or_dash, table};

pub async fn run(server: &Client, arguments: ExplainArguments, output: Output) -> Result<()> {
    let ExplainArguments { name, client, resolver, record_type } = arguments;
    let query = serde_urlencoded::to_string(Explain { name, client, resolver, record_type })?;
    let explanation: Explanation = server.get(&format!("explain?{query}")).await?;
    output.print(&explanation, || format_explanation(&explanation))
}

fn format_explanation(explanation: &Explanation) -> String {
    let Explanation { name, record_type, resolver, rcode, outcome, decisions, .. } = explanation;
    let source = match &explanation.client {
        Some(subnet) if explanation.client_ignored => {
            format!(
                "from {resolver}, because ECS {subnet} is unroutable and in no rule or database"
            )
        }
        Some(subnet) => format!("for ECS {subnet}"),
        None => format!("from {resolver}, without ECS"),
    };
    let mut lines = vec![format!("{name} {record_type} {source}")];
    lines.extend(decisions.iter().map(format_decision));
    if decisions.is_empty() {
        lines.push("\nno policy ran, because the query is not for a service's addresses".into());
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

fn format_decision(decision: &DecisionReport) -> String {
    let mut lines = vec![format!("\nservice {}", decision.service), format_endpoints(decision)];
    lines.extend(decision.trials.iter().map(|trial| format!("  on trial: {trial}")));

    if let Some(hold) = decision.hold {
        let reason = match hold {
            SelectionOverride::Pinned => {
                "a [[client]] rule pins the client to a site, where the server chose by weight"
            }
            SelectionOverride::Persistent => {
                "the client group keeps the endpoint that it was given before"
            }
        };
        lines.push(format!("  select  {reason}"));
    }

    lines.extend(decision.calls.iter().map(format_call));
    if decision.calls.is_empty() {
        lines.push("  no endpoint is eligible, so no policy ran".into());
    }
    lines.join("\n")
}

fn format_endpoints(decision: &DecisionReport) -> String {
    let mut rows = vec![header_row(&["ENDPOINT", "SITE", "WEIGHT", "LOAD", "ELIGIBLE", "WHY"])];
    for endpoint in &decision.endpoints {
        let reason = match &endpoint.error {
            Some(error) => format!("{} (last check: {error})", endpoint.reason),
            None => endpoint.reason.clone(),
        };
        rows.push(vec![
            endpoint.address.clone(),
            or_dash(endpoint.site.as_ref()),
            endpoint.weight.to_string(),
            format!("{:.1}", endpoint.load),
            if endpoint.eligible { "yes" } else { "no" }.into(),
            reason,
        ]);
    }
    table("  ", &rows)
}

fn format_call(call: &CallReport) -> String {
    let (label, verb) = match call.part {
        CallKind::Live => ("", "chose"),
        CallKind::Canary => (" (canary)", "chose"),
        CallKind::Shadow => (" (shadow)", "would choose"),
    };
    let result = call.ttl.map_or(call.picks.join(", "), |ttl| format!("{ttl}s"));
    let facts = if call.facts.is_empty() { "nothing".into() } else { call.facts.join(", ") };

    let summary = match (&call.policy, &call.fault) {
        (None, _) => format!("a constant{label} of {result}"),
        (Some(policy), Some(fault)) => {
            let fallback =
                if call.part == CallKind::Live { ", so the fallback decided" } else { "" };
            format!("{policy}{label} returned no result{fallback}: {fault}")
        }
        (Some(policy), None) => format!(
            "{policy}{label} read {facts} about the client and {verb} {result}, using {} fuel",
            call.fuel
        ),
    };

    let mut lines = vec![format!("  {:8}{summary}", call.role.key())];
    lines.extend(call.values.iter().map(|value| format!("          {value}")));
    lines.extend(call.log.iter().map(|message| format!("          log: {message}")));
    lines.join("\n")
}
