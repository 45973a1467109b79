//! `windrose cache`

use anyhow::{Result, ensure};
use clap::Subcommand;
use windrose_control::api::{CacheEntry, CacheQuery, CacheStatus, Flush, PredictionStatus};

use crate::client::Client;
use crate::output::{Output, heading, percent, table};
use crate::policy::user;

#[derive(Subcommand)]
pub enum CacheCommand {
    /// Show its size, its hits, the upstreams and the predictions (the default)
    Show,
    /// Show what it holds for a name, without asking upstream
    Lookup {
        name: String,
        /// [default: all]
        #[arg(value_name = "TYPE")]
        record_type: Option<String>,
    },
    /// Empty it
    Flush {
        /// Only this name, and all under it
        name: Option<String>,
    },
}

pub async fn run(server: &Client, command: Option<CacheCommand>, output: Output) -> Result<()> {
    match command.unwrap_or(CacheCommand::Show) {
        CacheCommand::Show => {
            let status: CacheStatus = server.get("cache").await?;
            output.report(&status, || describe(&status))
        }
        CacheCommand::Lookup { name, record_type } => {
            let query =
                serde_urlencoded::to_string(CacheQuery { name: name.clone(), record_type })?;
            let entries: Vec<CacheEntry> = server.get(&format!("cache/entries?{query}")).await?;
            ensure!(!entries.is_empty(), "the cache holds no such answer for {name}");
            output
                .report(&entries, || Vec::from_iter(entries.iter().map(describe_entry)).join("\n"))
        }
        CacheCommand::Flush { name } => {
            output.done(&server.post("cache/flush", &Flush { name, by: user() }).await?)
        }
    }
}

fn describe(status: &CacheStatus) -> String {
    let CacheStatus { entries, hits, misses, evictions, .. } = *status;
    let PredictionStatus { enabled, paused, made, used, wasted, questions, .. } =
        status.predictions;
    let [bytes, most] = [status.bytes, status.max_bytes].map(|it| it as f64 / 1e6);
    let share = percent((hits + misses > 0).then(|| hits as f64 / (hits + misses) as f64));
    let state = match (enabled, paused) {
        (false, _) => "off".into(),
        (true, true) => "paused, as the cache is too small".into(),
        (true, false) => format!("on, with {questions} questions known"),
    };
    let mut rows =
        vec![heading(&["UPSTREAM", "STATE", "MS", "ANSWERED", "UNANSWERED", "LAST ERROR"])];
    rows.extend(status.upstreams.iter().map(|it| {
        let (state, time) = (
            if it.up { "up" } else { "DOWN" },
            it.round_trip_ms.map_or("-".into(), |it| format!("{it:.1}")),
        );
        vec![
            it.address.to_string(),
            state.into(),
            time,
            it.answered.to_string(),
            it.unanswered.to_string(),
            it.last_error.clone().unwrap_or_default(),
        ]
    }));
    format!(
        "entries {entries}, {bytes:.1} of {most:.1} MB, evicted early {evictions}\nhits {hits} ({share}), misses {misses}\n\
         prediction {state}; fetched ahead {made}, used {used}, wasted {wasted}\n\n{}",
        table("", &rows)
    )
}

fn describe_entry(entry: &CacheEntry) -> String {
    let CacheEntry { name, record_type, rcode, seconds_left, .. } = entry;
    let notes = [
        Some(if *seconds_left < 0 {
            format!("expired {} s ago", -seconds_left)
        } else {
            format!("{seconds_left} s left")
        }),
        entry.dnssec_ok.then(|| "DO".into()),
        entry.checking_disabled.then(|| "CD".into()),
        entry.subnet.as_ref().map(|it| format!("for {it}")),
        entry.server.map(|it| format!("from {it}")),
    ];
    let head = notes
        .into_iter()
        .flatten()
        .fold(format!("{name} {record_type}: {rcode}"), |text, it| format!("{text}, {it}"));
    entry.records.iter().fold(head, |text, it| format!("{text}\n  {it}"))
}
