//! Prints results as Markdown.

/// `share` is 0.5 for the median.
pub fn quantile(values: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}

pub fn median<T>(rounds: &[T], figure: impl Fn(&T) -> f64) -> f64 {
    quantile(rounds.iter().map(figure), 0.5)
}

pub fn heading(title: &str, columns: &[&str]) {
    println!("\n### {title}\n\n| {} |\n|{}", columns.join(" | "), " --- |".repeat(columns.len()));
}

/// A miss is reported, not hidden, and does not stop the run.
pub fn target(what: &str, value: f64, wanted: impl std::ops::RangeBounds<f64> + std::fmt::Debug) {
    let verdict = if wanted.contains(&value) { "met" } else { "MISSED" };
    println!("- {what}: {value:.2} (target {wanted:?}, {verdict})");
}
