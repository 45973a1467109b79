//! Writes usage as CSV.

use crate::{Breakdown, Usage};

/// Returns a header line, and a line for each row.
pub fn usage_csv(usage: &Usage) -> anyhow::Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(match usage.by {
        Breakdown::Service => &["period", "service", "queries"][..],
        Breakdown::Site => &["period", "service", "site", "answers"],
        Breakdown::Endpoint => &["period", "service", "endpoint", "answers"],
        Breakdown::Outcome => &["period", "outcome", "queries"],
    })?;

    for row in &usage.rows {
        let mut cells = vec![row.period.clone()];
        cells.extend(row.service.iter().chain(&row.part).map(|name| text_cell(name)));
        cells.push(row.count.to_string());
        writer.write_record(cells)?;
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
}

/// Escapes a name, because a spreadsheet would run a cell that begins like a formula, and a
/// terminal would obey control codes.
fn text_cell(name: &str) -> String {
    let name = windrose_probe::printable(name);
    if name.trim_start().starts_with(['=', '+', '-', '@']) { format!("'{name}") } else { name }
}
