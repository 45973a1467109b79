//! `windrose sim cache`

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use clap::{Args, value_parser};
use serde::Serialize;
use windrose_model::CacheSettings;
use windrose_sim::cache::{Browsing, Figures, Method, Trace, replay, shuffled};

use super::compare;
use crate::output::{Output, heading, percent, table};

const METHODS: [(Method, &str); 3] = [
    (Method::Plain, "plain"),
    (Method::RefreshAhead, "refresh-ahead"),
    (Method::Prediction, "prediction"),
];

#[derive(Args)]
pub struct CacheArguments {
    /// pcap, dnstap, a query log, or CSV of time, client, name and TTL [default: synthetic traffic, and a control]
    trace: Option<PathBuf>,
    /// The cache's size in MB
    #[arg(long, value_name = "MB", default_value_t = 64, value_parser = value_parser!(u32).range(1..=64_000))]
    cache: u32,
    /// Predicted look-ups a second
    #[arg(long, value_name = "N", default_value_t = CacheSettings::default().budget, value_parser = value_parser!(u32).range(1..))]
    budget: u32,
    /// How long an upstream takes on average
    #[arg(long, value_name = "MS", default_value_t = 60, value_parser = value_parser!(u64).range(2..=4000))]
    upstream_ms: u64,
    /// Of the synthetic traffic
    #[arg(long, conflicts_with = "trace", default_value_t = 100, value_parser = value_parser!(u32).range(1..=5000))]
    clients: u32,
    /// Of the synthetic traffic, all of which counts, the time of learning too
    #[arg(long, conflicts_with = "trace", default_value_t = 24, value_parser = value_parser!(u32).range(1..=168))]
    hours: u32,
    #[arg(long, conflicts_with = "trace", default_value_t = 0)]
    seed: u64,
}

#[derive(Serialize)]
struct Workload {
    name: String,
    synthetic: bool,
    questions: u64,
    /// Those for which the trace has no TTL.
    questions_without_ttl: u64,
    seconds: u64,
    results: Vec<Figures>,
    /// Prediction's over refresh-ahead's.
    miss_ratio: f64,
    upstream_ratio: f64,
}

pub(super) fn run(arguments: CacheArguments, output: Output) -> Result<()> {
    let CacheArguments { trace, cache, budget, upstream_ms, clients, hours, seed } = arguments;
    let settings =
        CacheSettings { bytes: cache as usize * 1_000_000, budget, ..CacheSettings::default() };
    let measure = |name: &str, synthetic, trace: &Trace| {
        let results = compare(&METHODS, 1, |&(method, _), done| {
            Ok((replay(trace, method, settings, upstream_ms), done()).0)
        })?;
        let ([_, questions, questions_without_ttl, seconds], name) = (trace.size(), name.into());
        let ratio =
            |figure: fn(&Figures) -> u64| figure(&results[2]) as f64 / figure(&results[1]) as f64;
        let (miss_ratio, upstream_ratio) = (ratio(|it| it.misses), ratio(|it| it.upstream_queries));
        anyhow::Ok(Workload {
            name,
            synthetic,
            questions,
            questions_without_ttl,
            seconds,
            results,
            miss_ratio,
            upstream_ratio,
        })
    };
    let workloads = match trace {
        Some(path) => vec![measure(
            &path.display().to_string(),
            false,
            &Trace::read(&path).map_err(|it| anyhow!(it))?,
        )?],
        None => {
            let pages = Browsing { clients, hours, seed }.generate();
            vec![
                measure("pages", true, &pages)?,
                measure("control without a pattern", true, &shuffled(pages, seed))?,
            ]
        }
    };
    output.report(&workloads, || Vec::from_iter(workloads.iter().map(describe)).join("\n\n"))
}

fn describe(workload: &Workload) -> String {
    let Workload {
        name,
        questions,
        questions_without_ttl: unknown,
        seconds,
        results,
        miss_ratio,
        upstream_ratio,
        ..
    } = workload;
    let mut rows = vec![heading(&[
        "CACHE",
        "MISSES",
        "SHARE",
        "MEAN WAIT",
        "UPSTREAM QUERIES",
        "AHEAD",
        "USED",
    ])];
    rows.extend(results.iter().zip(METHODS).map(|(it, (_, label))| {
        let (share, wait) = (
            percent(Some(it.misses as f64 / it.queries as f64)),
            format!("{:.1} ms", it.mean_wait_ms),
        );
        vec![
            label.into(),
            it.misses.to_string(),
            share,
            wait,
            it.upstream_queries.to_string(),
            it.ahead.to_string(),
            it.used.to_string(),
        ]
    }));
    format!(
        "{}{name}: {} queries for {questions} questions in {seconds} s{}\n{}\n  \
         Prediction has {miss_ratio:.2} times the misses of refresh-ahead, for {upstream_ratio:.2} times its upstream queries.",
        if workload.synthetic { "synthetic " } else { "" },
        results[0].queries,
        if *unknown > 0 {
            format!("; {unknown} have no TTL, and are given 300 s")
        } else {
            String::new()
        },
        table("  ", &rows),
    )
}
