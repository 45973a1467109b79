//! Records series, and renders them as text.
//!
//! Each scrape fills recorders of its own. Between scrapes the series then take no memory, and a
//! service that has left the configuration leaves the page too.

use metrics::{Label, SharedString};
use metrics_exporter_prometheus::PrometheusBuilder;

pub(super) type Labels<'a> = &'a [(&'static str, &'a SharedString)];

/// Returns the text of the series that `record` adds with [`counter()`] and [`gauge()`].
pub(super) fn render(record: impl FnOnce()) -> String {
    let recorder = PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&recorder, record);
    recorder.handle().render()
}

/// Adds to a counter.
pub(super) fn counter(name: &'static str, help: &'static str, labels: Labels, value: u64) {
    metrics::describe_counter!(name, help);
    metrics::counter!(name, to_labels(labels)).increment(value);
}

/// Sets a gauge.
pub(super) fn gauge(name: &'static str, help: &'static str, labels: Labels, value: f64) {
    metrics::describe_gauge!(name, help);
    metrics::gauge!(name, to_labels(labels)).set(value);
}

/// Adds to the two series of a counter with the label `result`.
pub(super) fn counter_by_result(
    name: &'static str,
    help: &'static str,
    [successes, failures]: [u64; 2],
) {
    counter(name, help, &[("result", &"success".into())], successes);
    counter(name, help, &[("result", &"failure".into())], failures);
}

fn to_labels(labels: Labels) -> Vec<Label> {
    labels.iter().map(|&(key, value)| Label::new(key, value.clone())).collect()
}
