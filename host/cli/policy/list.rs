//! `windrose policy list`

use anyhow::{Result, ensure};
use windrose_api::{Action, HistoryEntry, PolicyList};

use crate::arguments::ConnectionArguments;
use crate::client::Client;
use crate::output::{Output, header_row, or_dash, print_stderr, table};
use crate::status::format_rule;

/// The text shows at most this many changes, of all services together. `--json` has them all.
const MAX_HISTORY_SHOWN: usize = 40;

/// Lists the policies of all services, or of one. Without a server, it lists the bundled policies.
pub async fn run(
    connection: &ConnectionArguments,
    service: Option<&str>,
    output: Output,
) -> Result<()> {
    let mut list = match fetch_list(connection).await {
        Ok(list) => list,
        Err(error) if connection.admin.is_some() || service.is_some() => return Err(error),
        Err(error) => {
            print_stderr(format!("note: services are not listed: {error:#}"));
            PolicyList::new(Vec::new(), Vec::new())
        }
    };

    if let Some(text) = service {
        // The server lists names in canonical form. An invalid name matches none of them.
        let name =
            windrose_model::parse_name(text).map(|name| name.to_string()).unwrap_or_default();
        list.services.retain(|service| service.name == name);
        list.history.retain(|entry| entry.service == name);
        list.bundled.clear();
        ensure!(
            !list.services.is_empty(),
            "there is no service {text:?}; `windrose status` lists them"
        );
    }
    output.print(&list, || format_list(&list))
}

async fn fetch_list(connection: &ConnectionArguments) -> Result<PolicyList> {
    Client::from_arguments(connection)?.get("policies").await
}

fn format_list(list: &PolicyList) -> String {
    let mut bundled = vec![header_row(&["BUNDLED", "FOR", "CHOOSES"])];
    for policy in &list.bundled {
        bundled.push(vec![policy.name.clone(), policy.role.key().into(), policy.summary.clone()]);
    }

    let mut services = vec![header_row(&["SERVICE", "SELECT", "TTL"])];
    services.extend(list.services.iter().map(|service| {
        vec![service.name.clone(), format_rule(&service.select), format_rule(&service.ttl)]
    }));

    let mut history =
        vec![header_row(&["WHEN", "BY", "SERVICE", "FOR", "CHANGE", "POLICY", "SHA-256"])];
    let omitted = list.history.len().saturating_sub(MAX_HISTORY_SHOWN);
    history.extend(list.history[omitted..].iter().map(history_row));

    let non_empty = [bundled, services, history].into_iter().filter(|rows| rows.len() > 1);
    let mut sections: Vec<_> = non_empty.map(|rows| table("", &rows)).collect();
    if omitted > 0 {
        sections.push(format!("and {omitted} older changes; name a service to see all of its own"));
    }
    sections.join("\n\n")
}

fn history_row(entry: &HistoryEntry) -> Vec<String> {
    let action = match entry.action {
        Action::Load => "loaded",
        Action::Trial => "began a trial of",
        Action::Promote => "promoted",
        Action::EndTrial => "ended the trial of",
        Action::Rollback => "rolled back to",
    };
    vec![
        entry.time.clone(),
        entry.by.clone(),
        entry.service.clone(),
        entry.role.key().into(),
        action.into(),
        entry.policy.clone(),
        or_dash(entry.sha256.map(|digest| format!("{digest:.12}"))),
        entry.note.clone().unwrap_or_default(),
    ]
}
