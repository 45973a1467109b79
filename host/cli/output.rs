//! Prints results and errors, as text or as JSON.

use std::fmt::Display;
use std::io::Write;
use std::process::ExitCode;

use serde::Serialize;
use windrose_api::{Done, Failure};

/// The format in which a command prints its result.
#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

/// An error in the admin API's form, which may list problems that were found in files.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.error)]
pub struct DetailedError(pub Failure);

/// An error that the command's own output has already described. It only sets the exit code.
#[derive(Debug, thiserror::Error)]
#[error("see the report")]
pub struct AlreadyPrinted;

impl Output {
    /// Prints `value` as JSON, or else the result of `text`.
    pub fn print(
        self,
        value: &impl Serialize,
        text: impl FnOnce() -> String,
    ) -> anyhow::Result<()> {
        print_stdout(if self.json { serde_json::to_string_pretty(value)? } else { text() });
        Ok(())
    }

    /// Prints the result of a change, with its warnings.
    pub fn print_done(self, done: &Done) -> anyhow::Result<()> {
        if !self.json {
            for warning in &done.warnings {
                // A warning about a file already has its label, after the line number.
                let label = if warning.contains(": warning: ") { "" } else { "warning: " };
                print_stderr(format!("{label}{warning}"));
            }
        }
        self.print(done, || done.message.clone())
    }

    /// Prints an error as text on standard error and, with `--json`, also on standard output.
    pub fn print_error(self, error: anyhow::Error) -> ExitCode {
        if error.is::<AlreadyPrinted>() {
            return ExitCode::FAILURE;
        }

        let failure = into_failure(error);
        if let Some(problems) = &failure.problems {
            print_stderr(problems);
        }
        print_stderr(format!("error: {}", failure.error));
        if self.json
            && let Ok(json) = serde_json::to_string_pretty(&failure)
        {
            print_stdout(json);
        }
        ExitCode::FAILURE
    }
}

/// Converts any error to the admin API's form.
pub fn into_failure(error: anyhow::Error) -> Failure {
    match error.downcast() {
        Ok(DetailedError(failure)) => failure,
        Err(error) => Failure { error: format!("{error:#}"), problems: None },
    }
}

/// Prints a line. Unlike `println!`, it does not panic if the pipe is closed, as by `head`.
pub fn print_stdout(line: impl Display) {
    drop(writeln!(std::io::stdout(), "{line}"));
}

/// Prints a line to standard error, and ignores a failure.
pub fn print_stderr(line: impl Display) {
    drop(writeln!(std::io::stderr(), "{line}"));
}

/// Formats a fraction as a percentage, or as a dash if there is none.
pub fn percent(fraction: Option<f64>) -> String {
    or_dash(fraction.map(|fraction| format!("{:.1}%", fraction * 100.0)))
}

/// Formats a table cell that may have no value.
pub fn or_dash(value: Option<impl Display>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

/// Makes a table's first row.
pub fn header_row(titles: &[&str]) -> Vec<String> {
    titles.iter().map(|&title| title.into()).collect()
}

/// Aligns rows in columns, and prefixes each with `indent`. Rows may differ in length.
pub fn table(indent: &str, rows: &[Vec<String>]) -> String {
    let column_width = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max()
    };
    let widths: Vec<_> = (0..).map_while(column_width).collect();

    let format_row = |row: &Vec<String>| {
        let cells: String =
            row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        format!("{indent}{}", cells.trim_end())
    };
    rows.iter().map(format_row).collect::<Vec<_>>().join("\n")
}
