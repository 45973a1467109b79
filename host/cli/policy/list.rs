//! `windrose policy list`

use anyhow::{Result, ensure};
use windrose_control::api::{Action, HistoryEntry, PolicyList};

use crate::arguments::ServerArguments;
use crate::client::Client;
use crate::output::{Output, complain, heading, table};
use crate::status::{describe_rule, service_name};

/// Of all services together. `--json` has every entry.
const HISTORY_SHOWN: usize = 40;

/// The bundled policies are worth seeing before there is a server.
pub async fn run(server: &ServerArguments, only: Option<&str>, output: Output) -> Result<()> {
    let mut list = match async { Client::find(server)?.get("policies").await }.await {
        Ok(list) => list,
        Err(error) if server.admin.is_some() || only.is_some() => return Err(error),
        Err(error) => {
            complain(format!("note: services are not listed: {error:#}"));
            PolicyList::new(Vec::new(), Vec::new())
        }
    };
    if let Some(text) = only {
        let name = service_name(text);
        list.services.retain(|it| it.name == name);
        list.history.retain(|it| it.service == name);
        list.bundled.clear();
        ensure!(
            !list.services.is_empty(),
            "there is no service {text:?}; `windrose status` lists them"
        );
    }
    output.report(&list, || describe(&list))
}

fn describe(list: &PolicyList) -> String {
    let mut bundled = vec![heading(&["BUNDLED", "FOR", "CHOOSES"])];
    let row = |it: &windrose_control::api::BundledPolicy| {
        vec![it.name.clone(), it.role.key().into(), it.summary.clone()]
    };
    bundled.extend(list.bundled.iter().map(row));
    let mut services = vec![heading(&["SERVICE", "SELECT", "TTL"])];
    services.extend(
        list.services
            .iter()
            .map(|it| vec![it.name.clone(), describe_rule(&it.select), describe_rule(&it.ttl)]),
    );
    let mut history =
        vec![heading(&["WHEN", "BY", "SERVICE", "FOR", "CHANGE", "POLICY", "SHA-256"])];
    let older = list.history.len().saturating_sub(HISTORY_SHOWN);
    history.extend(list.history[older..].iter().map(describe_entry));
    let tables = [bundled, services, history].into_iter().filter(|rows| rows.len() > 1);
    let rest = (older > 0)
        .then(|| format!("and {older} older changes; name a service to see all of its own"));
    tables.map(|rows| table("", &rows)).chain(rest).collect::<Vec<_>>().join("\n\n")
}

fn describe_entry(entry: &HistoryEntry) -> Vec<String> {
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
        entry.sha256.map_or("-".into(), |digest| format!("{digest:.12}")),
        entry.note.clone().unwrap_or_default(),
    ]
}
