//! Errors and warnings that point into a file.

use std::fmt;
use std::path::Path;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Of each severity, this many are kept and the rest only counted.
const KEPT: usize = 1000;
/// A message that quotes a runaway token is cut to this many characters.
const MESSAGE_CHARS: usize = 600;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Error,
    Warning,
}

/// A line of a file. Line 0 stands for the file as a whole.
#[derive(Clone, Copy, Debug)]
pub struct SourceLocation<'a> {
    pub file: &'a Path,
    pub line: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Problem {
    pub severity: Severity,
    pub file: String,
    pub line: Option<u32>,
    pub message: String,
    pub fix: String,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        let severity = if self.severity == Severity::Error { "error" } else { "warning" };
        write!(f, "{}{line}: {severity}: {}; {}", self.file, self.message, self.fix)
    }
}

/// Everything found in one run.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Problems {
    pub problems: Vec<Problem>,
    pub errors: usize,
    pub warnings: usize,
}

impl Problems {
    pub fn error(
        &mut self,
        place: SourceLocation,
        message: impl fmt::Display,
        fix: impl fmt::Display,
    ) {
        self.errors += 1;
        if self.errors <= KEPT {
            self.keep(Severity::Error, place, &message, &fix);
        }
    }

    pub fn warn(
        &mut self,
        place: SourceLocation,
        message: impl fmt::Display,
        fix: impl fmt::Display,
    ) {
        self.warnings += 1;
        if self.warnings <= KEPT {
            self.keep(Severity::Warning, place, &message, &fix);
        }
    }

    /// Puts the problems in the order of their files and lines.
    pub fn sort(&mut self) {
        self.problems.sort_by(|a, b| (&a.file, a.line).cmp(&(&b.file, b.line)));
    }

    fn keep(
        &mut self,
        severity: Severity,
        place: SourceLocation,
        message: &dyn fmt::Display,
        fix: &dyn fmt::Display,
    ) {
        self.problems.push(Problem {
            severity,
            file: place.file.display().to_string(),
            line: Some(place.line).filter(|&line| line > 0),
            message: one_line(&message.to_string()),
            fix: one_line(&fix.to_string()),
        });
    }
}

/// One problem a line.
impl fmt::Display for Problems {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines: Vec<_> = self.problems.iter().map(Problem::to_string).collect();
        let unlisted = (self.errors + self.warnings).saturating_sub(self.problems.len());
        if unlisted > 0 {
            lines.push(format!("and {unlisted} more"));
        }
        f.write_str(&lines.join("\n"))
    }
}

impl std::error::Error for Problems {}

fn one_line(text: &str) -> String {
    let mut line = String::new();
    for (count, c) in text.chars().enumerate() {
        if count == MESSAGE_CHARS {
            line.push('…');
            break;
        }
        if c.is_control() { line.extend(c.escape_default()) } else { line.push(c) }
    }
    line
}

/// The candidate that `word` is most likely a slip for.
pub fn closest_match<S: AsRef<str>>(
    word: &str,
    candidates: impl IntoIterator<Item = S>,
) -> Option<S> {
    let word = word.get(..word.floor_char_boundary(256))?.to_lowercase();
    let likeness = |candidate: &S| {
        let candidate = candidate.as_ref().to_lowercase();
        // The second measure misses one slip in a very short word.
        let may_be_one_off = word.len() > 2 && word.len().abs_diff(candidate.len()) <= 1;
        if may_be_one_off && strsim::osa_distance(&word, &candidate) == 1 {
            1.0
        } else {
            strsim::jaro_winkler(&word, &candidate)
        }
    };
    let scored = candidates.into_iter().map(|candidate| (likeness(&candidate), candidate));
    let best = scored.filter(|(score, _)| *score > 0.75).min_by(|a, b| b.0.total_cmp(&a.0));
    best.map(|(_, candidate)| candidate)
}
