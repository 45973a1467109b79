//! `windrose check`

use std::path::Path;

use serde::Serialize;
use windrose_api::{Failure, Summary};
use windrose_config::Config;
use windrose_source::Problems;

use crate::output::{DetailedError, Output, print_stderr};

#[derive(Serialize)]
struct CheckReport<'a> {
    #[serde(flatten)]
    summary: &'a Summary,
    #[serde(flatten)]
    problems: &'a Problems,
}

/// Validates a name server's configuration, zones and policies. Files without `[server]` are
/// validated as a fleet's, which are to be pushed.
pub fn run(config: &Path, output: Output) -> anyhow::Result<()> {
    let is_for_push = Config::lacks_server_section(config);
    let check =
        if is_for_push { windrose_changes::check_for_push } else { windrose_changes::check };
    let (summary, mut problems) = check(config)?;
    let Some(summary) = summary else {
        // With other sections of a node, it is more likely that `[server]` has been forgotten.
        if is_for_push && Config::has_node_section(config) {
            (_, problems) = windrose_changes::check(config)?;
        }
        return Err(problems_error(problems));
    };

    if problems.warnings > 0 && !output.json {
        print_stderr(&problems);
    }
    if is_for_push && !output.json {
        print_stderr(
            "there is no [server], so these files can be pushed to a fleet, but not served",
        );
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
