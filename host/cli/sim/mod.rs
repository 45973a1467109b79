//! `windrose sim`

mod arguments;
mod cache;
mod latency;
mod load;
mod page;

use anyhow::{Result, anyhow};
pub use arguments::SimCommand;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use self::page::{Page, Plot};
use crate::output::{Output, table};

/// The first policy's figures also stand at the top level.
#[derive(Serialize)]
struct Report<'a, T, M> {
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

/// Simulates each contender, with a bar on standard error if that is a terminal.
fn compare<C, T>(
    contenders: &[C],
    runs: u32,
    mut simulate: impl FnMut(&C, &(dyn Fn() + Sync)) -> Result<T, String>,
) -> Result<Vec<T>> {
    let style = ProgressStyle::with_template("{bar:40} {pos} of {len} runs, {eta} left")?;
    let bar = ProgressBar::new(contenders.len() as u64 * u64::from(runs)).with_style(style);
    bar.tick();
    let results: Result<_, _> = contenders.iter().map(|it| simulate(it, &|| bar.inc(1))).collect();
    bar.finish_and_clear();
    results.map_err(|cause| anyhow!(cause))
}

/// The figures are printed first, so that a file which cannot be written does not lose them.
fn publish<T: Serialize>(
    results: &[T],
    model: impl Serialize,
    page: Page,
    html: Option<std::path::PathBuf>,
    output: Output,
) -> Result<()> {
    let report = Report { first: &results[0], model, results };
    output.report(&report, || {
        format!("{}\n\n{}\n\n{}", page.setting, table("", &page.rows), page.legend)
    })?;
    html.map_or(Ok(()), |path| page.write(&path))
}

fn with_margin(value: f64, margin: Option<f64>, digits: usize) -> String {
    margin
        .into_iter()
        .fold(format!("{value:.digits$}"), |text, it| format!("{text} ± {it:.digits$}"))
}

/// A distribution as a curve, from its percentiles.
fn curve(percentiles: &[f64]) -> Vec<(f64, f64)> {
    (0..).zip(percentiles).map(|(percent, &value)| (value, f64::from(percent) / 100.0)).collect()
}
