//! `windrose page-check`

use anyhow::Result;
use windrose_control::api::{Fetch, PageCheck, PageReport, Timings, Visit};

use crate::client::Client;
use crate::output::{Output, Printed, heading, table};

const BAR: f64 = 30.0;

/// It fails if anything that was to be fetched could not be.
pub async fn run(server: &Client, url: String, sites: Vec<String>, output: Output) -> Result<()> {
    let report: PageReport = server.post_for("page-check", &PageCheck { url, sites }).await?;
    output.report(&report, || {
        let visits: Vec<_> = report.visits.iter().map(describe).collect();
        visits.join("\n\n") + "\n\nTimes are in ms. d DNS, c connect, t TLS, - waiting for the first byte, = download"
    })?;
    let has_failed = |it: &Fetch| it.error.is_some() || it.status >= Some(400);
    match report.visits.iter().any(|it| it.error.is_some() || it.fetches.iter().any(has_failed)) {
        true => Err(Printed.into()),
        false => Ok(()),
    }
}

fn describe(visit: &Visit) -> String {
    let total = visit.fetches.iter().map(|it| it.timings.end()).fold(0.0, f64::max);
    let mut rows = vec![heading(&[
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
    rows.extend(visit.fetches.iter().map(|it| {
        let mut row = vec![it.status.map_or("-".into(), |it| it.to_string())];
        row.extend(phases(it.timings)[1..].iter().map(|(time, _)| format!("{time:.1}")));
        row.extend([
            it.bytes.to_string(),
            it.address.clone().unwrap_or("-".into()),
            bar(it.timings, total),
            it.url.clone(),
        ]);
        row.into_iter().chain(it.error.iter().map(|it| format!("FAILED: {it}"))).collect()
    }));
    let mut lines =
        vec![format!("from {}: {total:.1} ms", visit.site.as_deref().unwrap_or("this server"))];
    lines.extend((!visit.fetches.is_empty()).then(|| table("  ", &rows)));
    lines.extend(visit.skipped.iter().map(|(url, cause)| format!("  not fetched: {url}: {cause}")));
    lines.extend(visit.error.iter().map(|it| format!("  FAILED: {it}")));
    lines.join("\n")
}

fn phases(Timings { start, dns, connect, tls, first_byte, download }: Timings) -> [(f64, char); 6] {
    [(start, ' '), (dns, 'd'), (connect, 'c'), (tls, 't'), (first_byte, '-'), (download, '=')]
}

fn bar(timings: Timings, total: f64) -> String {
    let (mut bar, mut end) = (String::new(), 0.0);
    for (time, mark) in phases(timings) {
        end += time;
        let length = (end / total * BAR).clamp(0.0, BAR).round() as usize;
        bar.extend(std::iter::repeat_n(mark, length.saturating_sub(bar.len())));
    }
    format!("|{bar:width$}|", width = BAR as usize)
}
