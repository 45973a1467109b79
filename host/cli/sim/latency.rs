//! `windrose sim latency`

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};
use serde_json::json;
use windrose_policy::Runtime;
use windrose_sim::latency::{LatencyModel, simulate};
use windrose_sim::{PolicyLoader, RttMatrix};

use super::arguments::LatencyArguments;
use super::{Plot, Summary, cdf, print_results, simulate_each, with_margin};
use crate::output::{Output, header_row, percent};

/// This is high because the results vary widely with the sample of sites.
const DEFAULT_RUNS: u32 = 20;
const LEGEND: &str = "Regret is how many milliseconds further the chosen site is than the best one.\n\
                      ± is the 95% confidence interval.";

pub(super) fn run(arguments: LatencyArguments, output: Output) -> Result<()> {
    let LatencyArguments { matrix: mut files, sites, select, runs: options } = arguments;
    let runs = options.runs.unwrap_or(DEFAULT_RUNS);
    let seed = options.seed.unwrap_or(0);

    // Files in lexical order probably come from a shell glob, which puts slice 10 before slice 2.
    if files.is_sorted_by_key(|file| file.as_os_str().to_owned()) {
        files.sort_by_cached_key(|file| natural_sort_key(file));
    }
    let slices = read_matrices(&files)?;
    let hosts = slices[0].hosts();

    let replay = LatencyModel { slices, sites: sites as usize, runs, seed };
    let runtime = Runtime::new(1)?;
    let mut policies = PolicyLoader::new(&runtime, Path::new(""));
    let results = simulate_each(&select, runs, |rule, run_finished| {
        simulate(&replay, rule, &mut policies, run_finished)
    })?;

    let mut rows = vec![header_row(&[
        "SELECT",
        "REGRET P95",
        "IN THE WORST RUN",
        "MEAN REGRET",
        "MEAN RTT",
        "MOVED",
        "NOT SCORED",
    ])];
    rows.extend(results.iter().map(|result| {
        vec![
            result.select.clone(),
            with_margin(result.regret_p95_ms, result.regret_p95_ms_ci95, 2),
            format!("{:.2}", result.worst_run_p95_ms),
            with_margin(result.regret_mean_ms, result.regret_mean_ms_ci95, 2),
            format!("{:.1}", result.round_trip_mean_ms),
            percent(Some(result.moved)),
            percent(Some(result.unjudged as f64 / result.decisions as f64)),
        ]
    }));

    let plot = Plot {
        title: "Cumulative distribution of regret",
        x_label: "regret in ms",
        y_label: "share of decisions",
        // The maximum is left out, because it would stretch the axis until nothing else showed.
        lines: results.iter().map(|result| cdf(&result.regret_percentiles[..100])).collect(),
        x_marker: None,
        y_marker: Some(0.95),
    };
    let summary = Summary {
        title: "Latency",
        setup: format!(
            "{} slices of {hosts} hosts; {runs} × {sites} sites drawn, seed {seed}",
            files.len()
        ),
        legend: LEGEND.into(),
        rows,
        line_names: results.iter().map(|result| result.select.clone()).collect(),
        plots: vec![plot],
    };

    let files: Vec<_> = files.iter().map(|file| file.to_string_lossy()).collect();
    let model =
        json!({ "matrices": files, "hosts": hosts, "sites": sites, "runs": runs, "seed": seed });
    print_results(&results, model, summary, options.html, output)
}

/// Reads one or more matrices, which must all have the same size.
fn read_matrices(files: &[PathBuf]) -> Result<Vec<RttMatrix>> {
    let matrices = files
        .iter()
        .map(|file| RttMatrix::read(file).map_err(|error| anyhow!(error)))
        .collect::<Result<Vec<_>>>()?;

    let hosts = matrices[0].hosts();
    for (file, matrix) in files.iter().zip(&matrices) {
        ensure!(
            matrix.hosts() == hosts,
            "{} has {} hosts, and {} has {hosts}",
            file.display(),
            matrix.hosts(),
            files[0].display()
        );
    }
    Ok(matrices)
}

/// Returns a key that sorts the numbers in a path by their value.
fn natural_sort_key(path: &Path) -> Vec<(usize, Vec<u8>)> {
    let bytes = path.as_os_str().as_encoded_bytes();
    let chunks = bytes.chunk_by(|left, right| left.is_ascii_digit() && right.is_ascii_digit());
    chunks.map(|chunk| (chunk.len(), chunk.to_vec())).collect()
}
