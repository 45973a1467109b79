//! `windrose cache`

use anyhow::{Result, ensure};
use clap::Subcommand;
use windrose_api::{CacheEntry, CacheQuery, CacheStatus, Flush, PredictionStatus};

use crate::client::Client;
use crate::output::{Output, header_row, or_dash, percent, table};
use crate::user::current_user;

#[derive(Subcommand)]
pub enum CacheCommand {
    /// Show the cache's size, hit rate, upstreams and predictions (the default)
    Show,
    /// Show the cached answers for a name, without querying upstream
    Lookup {
        /// The query name
        name: String,
        /// The query type [default: all]
        #[arg(value_name = "TYPE")]
        record_type: Option<String>,
    },
    /// Remove cached answers
    Flush {
        /// Remove only this name and the names below it
        name: Option<String>,
    },
}

pub async fn run(client: &Client, command: Option<CacheCommand>, output: Output) -> Result<()> {
    match command.unwrap_or(CacheCommand::Show) {
        CacheCommand::Show => {
            let status: CacheStatus = client.get("cache").await?;
            output.print(&status, || format_status(&status))
        }
        CacheCommand::Lookup { name, record_type } => {
            let query =
                serde_urlencoded::to_string(CacheQuery { name: name.clone(), record_type })?;
            let entries: Vec<CacheEntry> = client.get(&format!("cache/entries?{query}")).await?;
            ensure!(!entries.is_empty(), "the cache has no matching answer for {name}");
            output.print(&entries, || Vec::from_iter(entries.iter().map(format_entry)).join("\n"))
        }
        CacheCommand::Flush { name } => {
            let request = Flush { name, by: current_user() };
            output.print_done(&client.post("cache/flush", &request).await?)
        }
    }
}

fn format_status(status: &CacheStatus) -> String {
    let CacheStatus { entries, hits, misses, evictions, .. } = *status;
    let used_mb = status.bytes as f64 / 1e6;
    let max_mb = status.max_bytes as f64 / 1e6;
    let lookups = hits + misses;
    let hit_rate = percent((lookups > 0).then(|| hits as f64 / lookups as f64));

    format!(
        "entries {entries}, {used_mb:.1} of {max_mb:.1} MB, evicted early {evictions}\n\
         hits {hits} ({hit_rate}), misses {misses}\n{}\n\n{}",
        format_predictions(&status.predictions),
        format_upstreams(status)
    )
}

fn format_predictions(predictions: &PredictionStatus) -> String {
    let PredictionStatus { enabled, paused, made, used, wasted, questions, .. } = *predictions;
    let state = match (enabled, paused) {
        (false, _) => "off".into(),
        (true, true) => "paused, as the cache is too small".into(),
        (true, false) => format!("on, with {questions} questions known"),
    };
    format!("prediction {state}; prefetched {made}, used {used}, wasted {wasted}")
}

fn format_upstreams(status: &CacheStatus) -> String {
    let mut rows =
        vec![header_row(&["UPSTREAM", "STATE", "RTT MS", "ANSWERED", "UNANSWERED", "LAST ERROR"])];
    rows.extend(status.upstreams.iter().map(|upstream| {
        vec![
            upstream.address.to_string(),
            if upstream.up { "up" } else { "DOWN" }.into(),
            or_dash(upstream.round_trip_ms.map(|rtt| format!("{rtt:.1}"))),
            upstream.answered.to_string(),
            upstream.unanswered.to_string(),
            upstream.last_error.clone().unwrap_or_default(),
        ]
    }));
    table("", &rows)
}

fn format_entry(entry: &CacheEntry) -> String {
    let CacheEntry { name, record_type, rcode, seconds_left, .. } = entry;
    let expiry = if *seconds_left < 0 {
        format!("expired {} s ago", -seconds_left)
    } else {
        format!("{seconds_left} s left")
    };

    let mut summary = vec![format!("{name} {record_type}: {rcode}"), expiry];
    summary.extend(entry.dnssec_ok.then(|| "DO".into()));
    summary.extend(entry.checking_disabled.then(|| "CD".into()));
    summary.extend(entry.subnet.as_ref().map(|subnet| format!("for {subnet}")));
    summary.extend(entry.server.map(|server| format!("from {server}")));

    let mut lines = vec![summary.join(", ")];
    lines.extend(entry.records.iter().map(|record| format!("  {record}")));
    lines.join("\n")
}
