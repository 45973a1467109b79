//! Summarises results, and prints them as Markdown.

use std::fmt::Debug;
use std::ops::RangeBounds;

/// Returns a quantile of `values`. `fraction` is 0 for the lowest value, 0.5 for the median and 1
/// for the highest.
pub fn quantile(values: impl IntoIterator<Item = f64>, fraction: f64) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * fraction).round() as usize]
}

/// Returns the median of one value of each round.
pub fn median<T>(rounds: &[T], value: impl Fn(&T) -> f64) -> f64 {
    quantile(rounds.iter().map(value), 0.5)
}

/// Prints a title and the header of a table.
pub fn heading(title: &str, columns: &[&str]) {
    println!("\n### {title}\n\n| {} |\n|{}", columns.join(" | "), " --- |".repeat(columns.len()));
}

/// Prints whether `value` meets its target. A miss does not stop the run.
pub fn target(label: &str, value: f64, wanted: impl RangeBounds<f64> + Debug) {
    let outcome = if wanted.contains(&value) { "met" } else { "MISSED" };
    println!("- {label}: {value:.2} (target {wanted:?}, {outcome})");
}
