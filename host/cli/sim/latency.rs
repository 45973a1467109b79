//! `windrose sim latency`

use std::path::Path;

use anyhow::{Result, anyhow, ensure};
use serde_json::json;
use windrose_policy::Runtime;
use windrose_sim::latency::{Replay, simulate};
use windrose_sim::{Cast, Matrix};

use super::arguments::LatencyArguments;
use super::{Page, Plot, compare, curve, publish, with_margin};
use crate::output::{Output, heading, percent};

/// The figures differ widely from one draw of sites to the next.
const RUNS: u32 = 20;

pub(super) fn run(arguments: LatencyArguments, output: Output) -> Result<()> {
    let LatencyArguments { matrix: mut files, sites, select, runs } = arguments;
    // A shell's wildcard puts slice 10 before slice 2.
    if files.is_sorted_by_key(|it| it.as_os_str().to_owned()) {
        files.sort_by_cached_key(|it| numbered(it));
    }
    let slices = files
        .iter()
        .map(|it| Matrix::read(it).map_err(|cause| anyhow!(cause)))
        .collect::<Result<Vec<_>>>()?;
    let hosts = slices[0].hosts();
    for (file, slice) in files.iter().zip(&slices) {
        ensure!(
            slice.hosts() == hosts,
            "{} has {} hosts, and {} has {hosts}",
            file.display(),
            slice.hosts(),
            files[0].display()
        );
    }
    let (count, seed) = (runs.runs.unwrap_or(RUNS), runs.seed.unwrap_or(0));
    let (replay, runtime) =
        (Replay { slices, sites: sites as usize, runs: count, seed }, Runtime::new(1)?);
    let mut cast = Cast::new(&runtime, Path::new(""));
    let results = compare(&select, count, |rule, done| simulate(&replay, rule, &mut cast, done))?;

    let mut rows = vec![heading(&[
        "SELECT",
        "REGRET P95",
        "IN THE WORST RUN",
        "MEAN REGRET",
        "MEAN ROUND TRIP",
        "MOVED",
        "NOT JUDGED",
    ])];
    rows.extend(results.iter().map(|it| {
        vec![
            it.select.clone(),
            with_margin(it.regret_p95_ms, it.regret_p95_ms_ci95, 2),
            format!("{:.2}", it.worst_run_p95_ms),
            with_margin(it.regret_mean_ms, it.regret_mean_ms_ci95, 2),
            format!("{:.1}", it.round_trip_mean_ms),
            percent(Some(it.moved)),
            percent(Some(it.unjudged as f64 / it.decisions as f64)),
        ]
    }));
    // The last percent would stretch the axis until nothing else could be seen.
    let lines = results.iter().map(|it| curve(&it.regret_percentiles[..100])).collect();
    let page = Page {
        title: "Latency",
        setting: format!("{} slices of {hosts} hosts; {count} × {sites} sites drawn, seed {seed}", files.len()),
        legend: "Regret is how many milliseconds further the pick is than the best site.\n± is the 95% confidence interval.".into(),
        rows,
        names: results.iter().map(|it| it.select.clone()).collect(),
        plots: vec![Plot { title: "How often the regret stays under a level", axes: ["regret in ms", "share of decisions"], lines, mark: [None, Some(0.95)] }],
    };
    let files: Vec<_> = files.iter().map(|it| it.to_string_lossy()).collect();
    let model =
        json!({ "matrices": files, "hosts": hosts, "sites": sites, "runs": count, "seed": seed });
    publish(&results, model, page, runs.html, output)
}

/// A key by which the numbers in names sort by their value.
fn numbered(path: &Path) -> Vec<(usize, Vec<u8>)> {
    let runs = path
        .as_os_str()
        .as_encoded_bytes()
        .chunk_by(|a, b| a.is_ascii_digit() && b.is_ascii_digit());
    runs.map(|run| (run.len(), run.to_vec())).collect()
}
