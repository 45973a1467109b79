//! Writes Prometheus's text format directly, for the metrics that have too many series for a
//! recorder.

use std::fmt::{Display, Write};

/// The name, type and description of a metric.
#[derive(Clone, Copy)]
pub(super) struct Metric {
    name: &'static str,
    kind: &'static str,
    help: &'static str,
}

impl Metric {
    pub(super) const fn counter(name: &'static str, help: &'static str) -> Self {
        Self { name, kind: "counter", help }
    }

    pub(super) const fn gauge(name: &'static str, help: &'static str) -> Self {
        Self { name, kind: "gauge", help }
    }
}

/// Writes the series of one metric, a part of the page at a time.
pub(super) struct SeriesWriter {
    metric: Metric,
    /// The HELP and TYPE lines come once, before the first series.
    has_heading: bool,
    pub(super) text: String,
}

impl SeriesWriter {
    pub(super) fn new(metric: Metric) -> Self {
        Self { metric, has_heading: false, text: String::new() }
    }

    pub(super) fn write(&mut self, labels: &[(&str, &str)], value: impl Display) {
        let Metric { name, kind, help } = self.metric;
        if !std::mem::replace(&mut self.has_heading, true) {
            let _ = writeln!(self.text, "# HELP {name} {help}\n# TYPE {name} {kind}");
        }

        self.text.push_str(name);
        for (index, (label, text)) in labels.iter().enumerate() {
            self.text.push(if index == 0 { '{' } else { ',' });
            self.text.push_str(label);
            self.text.push_str("=\"");
            self.push_escaped(text);
            self.text.push('"');
        }
        if !labels.is_empty() {
            self.text.push('}');
        }
        let _ = writeln!(self.text, " {value}");
    }

    fn push_escaped(&mut self, text: &str) {
        if text.bytes().any(|byte| matches!(byte, b'\\' | b'"' | b'\n')) {
            self.text += &text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        } else {
            self.text += text;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_heading_comes_once_and_labels_are_escaped() {
        let mut writer = SeriesWriter::new(Metric::gauge("up", "Help."));
        writer.write(&[], 1);
        assert_eq!(std::mem::take(&mut writer.text), "# HELP up Help.\n# TYPE up gauge\nup 1\n");

        writer.write(&[("a", "x\\\"\n"), ("b", "y")], 0.5);
        assert_eq!(writer.text, r#"up{a="x\\\"\n",b="y"} 0.5"#.to_owned() + "\n");
    }
}
