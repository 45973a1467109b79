//! Writes a simulation's summary as a self-contained HTML file.

use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result};
use plotters::prelude::*;

/// The palette of Okabe and Ito, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];
const STYLE: &str = "body{font:16px/1.5 system-ui,sans-serif;max-width:900px;margin:2em auto;padding:0 1em;color:#222}\
    table{border-collapse:collapse;font-size:14px}th,td{padding:.3em .7em;text-align:left;border-bottom:1px solid #ddd}\
    th{font-size:12px}svg{max-width:100%;height:auto}.key{display:inline-block;margin-right:1.5em}";

/// The results of a simulation, formatted for people.
pub(super) struct Summary {
    pub(super) title: &'static str,
    /// A line that says what was simulated.
    pub(super) setup: String,
    /// The table of results, starting with its header row.
    pub(super) rows: Vec<Vec<String>>,
    /// Notes that explain the table.
    pub(super) legend: String,
    /// The names of the lines, which are the same in every plot.
    pub(super) line_names: Vec<String>,
    pub(super) plots: Vec<Plot>,
}

/// A line chart.
pub(super) struct Plot {
    pub(super) title: &'static str,
    pub(super) x_label: &'static str,
    pub(super) y_label: &'static str,
    pub(super) lines: Vec<Vec<(f64, f64)>>,
    /// The position of a dashed vertical line.
    pub(super) x_marker: Option<f64>,
    /// The position of a dashed horizontal line.
    pub(super) y_marker: Option<f64>,
}

impl Summary {
    pub(super) fn write_html(&self, path: &Path) -> Result<()> {
        let key = self.key_html();
        let mut plots = String::new();
        for plot in &self.plots {
            plots += &format!("<h2>{}</h2>\n<p>{key}</p>\n{}\n", plot.title, plot.to_svg()?);
        }

        let title = self.title;
        let html = format!(
            "<!doctype html>\n<html lang=en><meta charset=utf-8><meta name=viewport content=\"width=device-width\">\n\
             <title>Windrose simulator: {title}</title><style>{STYLE}</style>\n<h1>{title}</h1>\n<p>{}</p>\n\
             <table>\n{}</table>\n<p>{}</p>\n{plots}</html>\n",
            escape(&self.setup),
            self.rows_html(),
            escape(&self.legend),
        );
        std::fs::write(path, html).with_context(|| format!("cannot write {}", path.display()))
    }

    fn rows_html(&self) -> String {
        let mut html = String::new();
        for (index, row) in self.rows.iter().enumerate() {
            let tag = if index == 0 { "th" } else { "td" };
            html += "<tr>";
            for cell in row {
                html += &format!("<{tag}>{}</{tag}>", escape(cell));
            }
            html += "</tr>\n";
        }
        html
    }

    /// Shows which colour each line has.
    fn key_html(&self) -> String {
        let mut html = String::new();
        for (name, RGBColor(red, green, blue)) in self.line_names.iter().zip(COLOURS.iter().cycle())
        {
            html += &format!(
                "<span class=key><b style=\"color:rgb({red},{green},{blue})\">━━</b> {}</span>",
                escape(name)
            );
        }
        html
    }
}

impl Plot {
    fn to_svg(&self) -> Result<String> {
        let points = || self.lines.iter().flatten();
        let x_range = axis_range(points().map(|&(x, _)| x).chain(self.x_marker));
        let y_range = axis_range(points().map(|&(_, y)| y).chain(self.y_marker));

        let mut svg = String::new();
        let area = SVGBackend::with_string(&mut svg, (880, 380)).into_drawing_area();
        let mut chart = ChartBuilder::on(&area)
            .margin(15)
            .x_label_area_size(45)
            .y_label_area_size(60)
            .build_cartesian_2d(x_range.clone(), y_range.clone())?;
        chart
            .configure_mesh()
            .x_desc(self.x_label)
            .y_desc(self.y_label)
            .label_style(("sans-serif", 17))
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .draw()?;

        let markers = [
            self.x_marker.map(|x| [(x, y_range.start), (x, y_range.end)]),
            self.y_marker.map(|y| [(x_range.start, y), (x_range.end, y)]),
        ];
        for ends in markers.into_iter().flatten() {
            chart.draw_series(DashedLineSeries::new(ends, 5, 5, BLACK.into()))?;
        }
        for (line, colour) in self.lines.iter().zip(COLOURS.iter().cycle()) {
            chart.draw_series(LineSeries::new(line.iter().copied(), colour.stroke_width(2)))?;
        }

        area.present()?;
        drop((chart, area));
        Ok(svg)
    }
}

/// Returns a range that covers the values, and is never empty.
fn axis_range(values: impl Iterator<Item = f64> + Clone) -> Range<f64> {
    let low = values.clone().fold(f64::MAX, f64::min);
    let high = values.fold(f64::MIN, f64::max);
    low..high.max(low + 0.01)
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
