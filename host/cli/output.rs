//! Prints results and failures, as text or as JSON.

use std::fmt::Display;
use std::io::Write;
use std::process::ExitCode;

use serde::Serialize;
use windrose_control::api::{Done, Failure};

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

/// A failure that comes with the problems found in files, or from the admin API.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.error)]
pub struct Reported(pub Failure);

/// A failure that the command's own report has made plain.
#[derive(Debug, thiserror::Error)]
#[error("see the report")]
pub struct Printed;

impl Output {
    pub fn report(
        self,
        value: &impl Serialize,
        text: impl FnOnce() -> String,
    ) -> anyhow::Result<()> {
        say(if self.json { serde_json::to_string_pretty(value)? } else { text() });
        Ok(())
    }

    pub fn done(self, done: &Done) -> anyhow::Result<()> {
        for warning in done.warnings.iter().filter(|_| !self.json) {
            complain(if warning.contains(": warning: ") {
                warning.clone()
            } else {
                format!("warning: {warning}")
            });
        }
        self.report(done, || done.message.clone())
    }

    /// The text goes to standard error in either case.
    pub fn fail(self, error: anyhow::Error) -> ExitCode {
        if error.is::<Printed>() {
            return ExitCode::FAILURE;
        }
        let failure = error.downcast().map_or_else(
            |error| Failure { error: format!("{error:#}"), problems: None },
            |Reported(failure)| failure,
        );
        failure.problems.iter().for_each(complain);
        complain(format!("error: {}", failure.error));
        if self.json
            && let Ok(json) = serde_json::to_string_pretty(&failure)
        {
            say(json);
        }
        ExitCode::FAILURE
    }
}

/// Unlike `println!`, this does not panic when the reader has gone, as `head` does.
pub fn say(line: impl Display) {
    drop(writeln!(std::io::stdout(), "{line}"));
}

pub fn complain(line: impl Display) {
    drop(writeln!(std::io::stderr(), "{line}"));
}

pub fn percent(share: Option<f64>) -> String {
    share.map_or("-".into(), |share| format!("{:.1}%", share * 100.0))
}

pub fn heading(words: &[&str]) -> Vec<String> {
    words.iter().map(|&word| word.into()).collect()
}

/// Lines up rows in columns, each row after `indent`.
pub fn table(indent: &str, rows: &[Vec<String>]) -> String {
    let width = |column| {
        rows.iter().filter_map(|row| row.get(column)).map(|it: &String| it.chars().count()).max()
    };
    let widths: Vec<_> = (0..).map_while(width).collect();
    let line = |row: &Vec<String>| {
        let cells: String =
            row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        format!("{indent}{}", cells.trim_end())
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}
