//! `windrose page-check`

use anyhow::Result;
use windrose_api::{Fetch, PageCheck, PageReport, Timings, Visit};

use crate::client::Client;
use crate::output::{AlreadyPrinted, Output, header_row, or_dash, table};

/// The width of the waterfall chart, in characters.
const WATERFALL_WIDTH: f64 = 30.0;
const LEGEND: &str =
    "Times are in ms. d DNS, c connect, t TLS, - waiting for the first byte, = download";

/// Prints the report, and fails if any fetch failed.
pub async fn run(client: &Client, url: String, sites: Vec<String>, output: Output) -> Result<()> {
    let report: PageReport = client.post_json("page-check", &PageCheck { url, sites }).await?;
    output.print(&report, || {
        let sites: Vec<_> = report.visits.iter().map(format_site).collect();
        format!("{}\n\n{LEGEND}", sites.join("\n\n"))
    })?;

    if report.visits.iter().any(has_failure) { Err(AlreadyPrinted.into()) } else { Ok(()) }
}

fn has_failure(visit: &Visit) -> bool {
    visit.error.is_some()
        || visit.fetches.iter().any(|fetch| fetch.error.is_some() || fetch.status >= Some(400))
}

fn format_site(visit: &Visit) -> String {
    let total_ms = visit.fetches.iter().map(|fetch| fetch.timings.end()).fold(0.0, f64::max);
    let site = visit.site.as_deref().unwrap_or("this server");
    let mut lines = vec![format!("from {site}: {total_ms:.1} ms")];

    if !visit.fetches.is_empty() {
        let mut rows = vec![header_row(&[
            "STATUS",
            "DNS",
            "CONNECT",
            "TLS",
            "FIRST BYTE",
            "DOWNLOAD",
            "BYTES",
            "ADDRESS",
            "WATERFALL",
            "URL",
        ])];
        rows.extend(visit.fetches.iter().map(|fetch| fetch_row(fetch, total_ms)));
        lines.push(table("  ", &rows));
    }

    for (url, reason) in &visit.skipped {
        lines.push(format!("  not fetched: {url}: {reason}"));
    }
    lines.extend(visit.error.as_ref().map(|error| format!("  FAILED: {error}")));
    lines.join("\n")
}

fn fetch_row(fetch: &Fetch, total_ms: f64) -> Vec<String> {
    let mut row = vec![or_dash(fetch.status)];
    let [_queued, active @ ..] = phases(fetch.timings);
    row.extend(active.map(|(ms, _)| format!("{ms:.1}")));
    row.extend([
        fetch.bytes.to_string(),
        or_dash(fetch.address.as_ref()),
        waterfall(fetch.timings, total_ms),
        fetch.url.clone(),
    ]);
    row.extend(fetch.error.as_ref().map(|error| format!("FAILED: {error}")));
    row
}

/// Returns each phase's duration, with its symbol in the waterfall chart.
fn phases(timings: Timings) -> [(f64, char); 6] {
    let Timings { start, dns, connect, tls, first_byte, download } = timings;
    [(start, ' '), (dns, 'd'), (connect, 'c'), (tls, 't'), (first_byte, '-'), (download, '=')]
}

fn waterfall(timings: Timings, total_ms: f64) -> String {
    let mut bar = String::new();
    let mut end_ms = 0.0;
    for (ms, symbol) in phases(timings) {
        end_ms += ms;
        let end =
            (end_ms / total_ms * WATERFALL_WIDTH).clamp(0.0, WATERFALL_WIDTH).round() as usize;
        bar.extend(std::iter::repeat_n(symbol, end.saturating_sub(bar.len())));
    }
    format!("|{bar:width$}|", width = WATERFALL_WIDTH as usize)
}
