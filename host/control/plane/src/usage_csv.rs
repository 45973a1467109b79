//! Usage as CSV.

use windrose_history::{Breakdown, Usage};

pub fn usage_csv(usage: &Usage) -> anyhow::Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(match usage.by {
        Breakdown::Service => &["period", "service", "queries"][..],
        Breakdown::Site => &["period", "service", "site", "answers"],
        Breakdown::Endpoint => &["period", "service", "endpoint", "answers"],
        Breakdown::Outcome => &["period", "outcome", "queries"],
    })?;
    for row in &usage.rows {
        let names = row.service.iter().chain(&row.part).map(|it| as_text(it));
        writer.write_record(
            [row.period.clone()].into_iter().chain(names).chain([row.count.to_string()]),
        )?;
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
}

/// A spreadsheet would run a cell that begins as a formula does, and a terminal would obey control codes.
fn as_text(name: &str) -> String {
    let name = windrose_probe::printable(name);
    if name.trim_start().starts_with(['=', '+', '-', '@']) { format!("'{name}") } else { name }
}
