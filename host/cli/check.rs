//! `windrose check`

use std::path::Path;

use serde::Serialize;
use windrose_api::{Failure, Summary};
use windrose_source::Problems;

use crate::output::{DetailedError, Output, print_stderr};

#[derive(Serialize)]
struct CheckReport<'a> {
    #[serde(flatten)]
    summary: &'a Summary,
    #[serde(flatten)]
    problems: &'a Problems,
}

/// Validates a name server's configuration, zones and policies.
pub fn run(config: &Path, output: Output) -> anyhow::Result<()> {
    let (summary, problems) = windrose_changes::check(config)?;
    let Some(summary) = summary else { return Err(problems_error(problems)) };

    if problems.warnings > 0 && !output.json {
        print_stderr(&problems);
    }
    output
        .print(&CheckReport { summary: &summary, problems: &problems }, || format!("ok: {summary}"))
}

/// Returns an error that lists the problems when it is printed.
pub fn problems_error(problems: Problems) -> anyhow::Error {
    let plural = if problems.errors == 1 { "" } else { "s" };
    let error = format!("the files have {} error{plural}", problems.errors);
    DetailedError(Failure { error, problems: Some(problems) }).into()
}
