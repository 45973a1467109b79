//! `windrose sim`

mod arguments;
mod cache;
mod html;
mod latency;
mod load;

use std::path::PathBuf;

use anyhow::{Result, anyhow};
pub use arguments::SimCommand;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use self::html::{Plot, Summary};
use crate::output::{Output, table};

/// The JSON output. The first policy's results are repeated at the top level.
#[derive(Serialize)]
struct JsonReport<'a, T, M> {
    #[serde(flatten)]
    first: &'a T,
    model: M,
    results: &'a [T],
}

pub fn run(command: SimCommand, output: Output) -> Result<()> {
    match command {
        SimCommand::Load(arguments) => load::run(arguments, output),
        SimCommand::Cache(arguments) => cache::run(arguments, output),
        SimCommand::Latency(arguments) => latency::run(arguments, output),
    }
}

/// Simulates each alternative, with a progress bar on standard error if that is a terminal.
/// `simulate` calls its second argument after each run.
fn simulate_each<A, T>(
    alternatives: &[A],
    runs: u32,
    mut simulate: impl FnMut(&A, &(dyn Fn() + Sync)) -> Result<T, String>,
) -> Result<Vec<T>> {
    let style = ProgressStyle::with_template("{bar:40} {pos} of {len} runs, {eta} left")?;
    let bar = ProgressBar::new(alternatives.len() as u64 * u64::from(runs)).with_style(style);
    bar.tick();

    let results: Result<_, _> =
        alternatives.iter().map(|alternative| simulate(alternative, &|| bar.inc(1))).collect();
    bar.finish_and_clear();
    results.map_err(|error| anyhow!(error))
}

/// Prints the results, and only then writes the HTML file, so that a write error loses nothing.
fn print_results<T: Serialize>(
    results: &[T],
    model: impl Serialize,
    summary: Summary,
    html: Option<PathBuf>,
    output: Output,
) -> Result<()> {
    let report = JsonReport { first: &results[0], model, results };
    output.print(&report, || {
        format!("{}\n\n{}\n\n{}", summary.setup, table("", &summary.rows), summary.legend)
    })?;

    match html {
        Some(path) => summary.write_html(&path),
        None => Ok(()),
    }
}

/// Formats a value, with its confidence interval if it has one.
fn with_margin(value: f64, margin: Option<f64>, digits: usize) -> String {
    match margin {
        Some(margin) => format!("{value:.digits$} ± {margin:.digits$}"),
        None => format!("{value:.digits$}"),
    }
}

/// Returns the points of a cumulative distribution function, given its percentiles from 0 up.
fn cdf(percentiles: &[f64]) -> Vec<(f64, f64)> {
    (0..).zip(percentiles).map(|(percent, &value)| (value, f64::from(percent) / 100.0)).collect()
}
