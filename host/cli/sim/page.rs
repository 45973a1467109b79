//! A simulator's report as one HTML file, which loads nothing from elsewhere.

use std::path::Path;

use anyhow::{Context, Result};
use plotters::prelude::*;

/// Okabe and Ito's, which colour-blind readers can tell apart.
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

pub(super) struct Page {
    pub(super) title: &'static str,
    pub(super) setting: String,
    /// The first has the headings.
    pub(super) rows: Vec<Vec<String>>,
    pub(super) legend: String,
    /// Of each plot's lines.
    pub(super) names: Vec<String>,
    pub(super) plots: Vec<Plot>,
}

pub(super) struct Plot {
    pub(super) title: &'static str,
    pub(super) axes: [&'static str; 2],
    pub(super) lines: Vec<Vec<(f64, f64)>>,
    /// A value on either axis that gets a dashed line.
    pub(super) mark: [Option<f64>; 2],
}

impl Page {
    pub(super) fn write(&self, path: &Path) -> Result<()> {
        let row = |(index, cells): (usize, &Vec<String>)| {
            let tag = if index == 0 { "th" } else { "td" };
            format!(
                "<tr>{}</tr>\n",
                String::from_iter(cells.iter().map(|it| format!("<{tag}>{}</{tag}>", escape(it))))
            )
        };
        let key = |(name, RGBColor(red, green, blue)): (&String, &RGBColor)| {
            format!(
                "<span class=key><b style=\"color:rgb({red},{green},{blue})\">━━</b> {}</span>",
                escape(name)
            )
        };
        let (title, keys) =
            (self.title, String::from_iter(self.names.iter().zip(COLOURS.iter().cycle()).map(key)));
        let plots = self
            .plots
            .iter()
            .map(|it| Ok(format!("<h2>{}</h2>\n<p>{keys}</p>\n{}\n", it.title, it.draw()?)));
        let html = format!(
            "<!doctype html>\n<html lang=en><meta charset=utf-8><meta name=viewport content=\"width=device-width\">\n\
             <title>Windrose simulator: {title}</title><style>{STYLE}</style>\n<h1>{title}</h1>\n<p>{}</p>\n\
             <table>\n{}</table>\n<p>{}</p>\n{}</html>\n",
            escape(&self.setting),
            String::from_iter(self.rows.iter().enumerate().map(row)),
            escape(&self.legend),
            plots.collect::<Result<String>>()?
        );
        std::fs::write(path, html).with_context(|| format!("cannot write {}", path.display()))
    }
}

impl Plot {
    fn draw(&self) -> Result<String> {
        let [x, y] = [0, 1].map(|axis| {
            let values =
                self.lines.iter().flatten().map(|&(x, y)| [x, y][axis]).chain(self.mark[axis]);
            let (low, high) =
                values.fold((f64::MAX, f64::MIN), |(low, high), it| (low.min(it), high.max(it)));
            low..high.max(low + 0.01)
        });
        let mut svg = String::new();
        let area = SVGBackend::with_string(&mut svg, (880, 380)).into_drawing_area();
        let mut chart = ChartBuilder::on(&area)
            .margin(15)
            .x_label_area_size(45)
            .y_label_area_size(60)
            .build_cartesian_2d(x.clone(), y.clone())?;
        chart
            .configure_mesh()
            .x_desc(self.axes[0])
            .y_desc(self.axes[1])
            .label_style(("sans-serif", 17))
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .draw()?;
        let marks = [
            self.mark[0].map(|at| [(at, y.start), (at, y.end)]),
            self.mark[1].map(|at| [(x.start, at), (x.end, at)]),
        ];
        for ends in marks.into_iter().flatten() {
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

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
