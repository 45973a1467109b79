//! `windrose sim cache`

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use clap::{Args, value_parser};
use serde::Serialize;
use windrose_model::CacheSettings;
use windrose_sim::cache::{BrowsingModel, Method, ReplayResult, Trace, replay, shuffled};

use super::simulate_each;
use crate::output::{Output, header_row, percent, table};

const METHODS: [(Method, &str); 3] = [
    (Method::Plain, "plain"),
    (Method::RefreshAhead, "refresh-ahead"),
    (Method::Prediction, "prediction"),
];

#[derive(Args)]
pub struct CacheArguments {
    /// A pcap, dnstap or query log file, or CSV of time, client, name and TTL [default: synthetic traffic, and a control]
    trace: Option<PathBuf>,
    /// The cache's size in MB
    #[arg(long, value_name = "MB", default_value_t = 64, value_parser = value_parser!(u32).range(1..=64_000))]
    cache: u32,
    /// The limit on predictive lookups per second
    #[arg(long, value_name = "N", default_value_t = CacheSettings::default().budget, value_parser = value_parser!(u32).range(1..))]
    budget: u32,
    /// The upstream's mean response time
    #[arg(long, value_name = "MS", default_value_t = 60, value_parser = value_parser!(u64).range(2..=4000))]
    upstream_ms: u64,
    /// The number of clients in the synthetic traffic
    #[arg(long, conflicts_with = "trace", default_value_t = 100, value_parser = value_parser!(u32).range(1..=5000))]
    clients: u32,
    /// The length of the synthetic traffic; all of it is measured, including the learning period
    #[arg(long, conflicts_with = "trace", default_value_t = 24, value_parser = value_parser!(u32).range(1..=168))]
    hours: u32,
    /// The random seed of the synthetic traffic
    #[arg(long, conflicts_with = "trace", default_value_t = 0)]
    seed: u64,
}

/// The results of replaying one trace with each method.
#[derive(Serialize)]
struct WorkloadReport {
    name: String,
    synthetic: bool,
    questions: u64,
    /// The number of questions for which the trace has no TTL.
    questions_without_ttl: u64,
    seconds: u64,
    results: Vec<ReplayResult>,
    /// Prediction's misses divided by those of refresh-ahead.
    miss_ratio: f64,
    /// The same ratio for upstream queries.
    upstream_ratio: f64,
}

pub(super) fn run(arguments: CacheArguments, output: Output) -> Result<()> {
    let CacheArguments { trace, cache, budget, upstream_ms, clients, hours, seed } = arguments;
    let settings =
        CacheSettings { bytes: cache as usize * 1_000_000, budget, ..CacheSettings::default() };
    let measure = |name: &str, synthetic, trace: &Trace| {
        let results = simulate_each(&METHODS, 1, |&(method, _), run_finished| {
            let result = replay(trace, method, settings, upstream_ms);
            run_finished();
            Ok(result)
        })?;
        anyhow::Ok(WorkloadReport::new(name, synthetic, trace, results))
    };

    let reports = match trace {
        Some(path) => {
            let trace = Trace::read(&path).map_err(|error| anyhow!(error))?;
            vec![measure(&path.display().to_string(), false, &trace)?]
        }
        None => {
            let pages = BrowsingModel { clients, hours, seed }.generate();
            vec![
                measure("pages", true, &pages)?,
                measure("control without a pattern", true, &shuffled(pages, seed))?,
            ]
        }
    };
    output.print(&reports, || Vec::from_iter(reports.iter().map(format_report)).join("\n\n"))
}

impl WorkloadReport {
    /// `results` are in the order of [`METHODS`].
    fn new(name: &str, synthetic: bool, trace: &Trace, results: Vec<ReplayResult>) -> Self {
        let [_, questions, questions_without_ttl, seconds] = trace.size();
        let refresh_ahead = &results[1];
        let prediction = &results[2];

        Self {
            name: name.into(),
            synthetic,
            questions,
            questions_without_ttl,
            seconds,
            miss_ratio: prediction.misses as f64 / refresh_ahead.misses as f64,
            upstream_ratio: prediction.upstream_queries as f64
                / refresh_ahead.upstream_queries as f64,
            results,
        }
    }
}

fn format_report(report: &WorkloadReport) -> String {
    let WorkloadReport { name, questions, seconds, miss_ratio, upstream_ratio, .. } = report;
    let kind = if report.synthetic { "synthetic " } else { "" };
    let queries = report.results[0].queries;
    let ttl_note = match report.questions_without_ttl {
        0 => String::new(),
        count => format!("; {count} have no TTL, and are given 300 s"),
    };

    let columns =
        ["CACHE", "MISSES", "SHARE", "MEAN WAIT", "UPSTREAM QUERIES", "PREFETCHED", "USED"];
    let mut rows = vec![header_row(&columns)];
    rows.extend(report.results.iter().zip(METHODS).map(|(result, (_, label))| {
        vec![
            label.into(),
            result.misses.to_string(),
            percent(Some(result.misses as f64 / result.queries as f64)),
            format!("{:.1} ms", result.mean_wait_ms),
            result.upstream_queries.to_string(),
            result.ahead.to_string(),
            result.used.to_string(),
        ]
    }));

    format!(
        "{kind}{name}: {queries} queries for {questions} questions in {seconds} s{ttl_note}\n{}\n  \
         Prediction has {miss_ratio:.2} times the misses of refresh-ahead, for {upstream_ratio:.2} \
         times its upstream queries.",
        table("  ", &rows),
    )
}
