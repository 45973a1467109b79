//! `windrose check`

use std::path::Path;

use serde::Serialize;
use windrose_control::api::{Failure, Summary};
use windrose_source::Problems;

use crate::output::{Output, Reported, complain};

#[derive(Serialize)]
struct Report<'a> {
    #[serde(flatten)]
    summary: &'a Summary,
    #[serde(flatten)]
    problems: &'a Problems,
}

pub fn run(config: &Path, output: Output) -> anyhow::Result<()> {
    let (summary, problems) = windrose_control::check(config)?;
    let Some(summary) = summary else { return Err(failed(problems)) };
    if problems.warnings > 0 && !output.json {
        complain(&problems);
    }
    output.report(&Report { summary: &summary, problems: &problems }, || format!("ok: {summary}"))
}

pub fn failed(problems: Problems) -> anyhow::Error {
    let plural = if problems.errors == 1 { "" } else { "s" };
    let error = format!("the files have {} error{plural}", problems.errors);
    Reported(Failure { error, problems: Some(problems) }).into()
}
