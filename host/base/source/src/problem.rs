//! Errors and warnings that point into a file.

use std::fmt;
use std::path::Path;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The most problems of each severity that are listed. The rest are only counted.
const MAX_LISTED: usize = 1000;
/// The length at which a message is truncated, in case it quotes a very long token.
const MAX_MESSAGE_CHARS: usize = 600;

/// Whether a problem stops the file from being used.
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

/// An error or a warning, with its location and how to fix it.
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

/// The errors and warnings that were found in one run.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Problems {
    pub problems: Vec<Problem>,
    pub errors: usize,
    pub warnings: usize,
}

impl Problems {
    /// Records an error.
    pub fn error(
        &mut self,
        location: SourceLocation,
        message: impl fmt::Display,
        fix: impl fmt::Display,
    ) {
        self.errors += 1;
        if self.errors <= MAX_LISTED {
            self.push(Severity::Error, location, &message, &fix);
        }
    }

    /// Records a warning.
    pub fn warn(
        &mut self,
        location: SourceLocation,
        message: impl fmt::Display,
        fix: impl fmt::Display,
    ) {
        self.warnings += 1;
        if self.warnings <= MAX_LISTED {
            self.push(Severity::Warning, location, &message, &fix);
        }
    }

    /// Records everything that another run has found.
    pub fn extend(&mut self, other: &Self) {
        for (severity, count, added) in [
            (Severity::Error, &mut self.errors, other.errors),
            (Severity::Warning, &mut self.warnings, other.warnings),
        ] {
            let listed = other.problems.iter().filter(|problem| problem.severity == severity);
            self.problems.extend(listed.take(MAX_LISTED.saturating_sub(*count)).cloned());
            *count += added;
        }
    }

    /// Sorts the problems by file and line.
    pub fn sort(&mut self) {
        self.problems.sort_by(|a, b| (&a.file, a.line).cmp(&(&b.file, b.line)));
    }

    fn push(
        &mut self,
        severity: Severity,
        location: SourceLocation,
        message: &dyn fmt::Display,
        fix: &dyn fmt::Display,
    ) {
        self.problems.push(Problem {
            severity,
            file: location.file.display().to_string(),
            line: Some(location.line).filter(|&line| line > 0),
            message: to_one_line(&message.to_string()),
            fix: to_one_line(&fix.to_string()),
        });
    }
}

/// Writes one line for each problem.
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

/// Escapes control characters, and truncates the text.
fn to_one_line(text: &str) -> String {
    let mut line = String::new();
    for (count, character) in text.chars().enumerate() {
        if count == MAX_MESSAGE_CHARS {
            line.push('…');
            break;
        }
        if character.is_control() {
            line.extend(character.escape_default())
        } else {
            line.push(character)
        }
    }
    line
}

/// Returns the candidate of which `word` is most likely a misspelling.
pub fn closest_match<S: AsRef<str>>(
    word: &str,
    candidates: impl IntoIterator<Item = S>,
) -> Option<S> {
    let word = word.get(..word.floor_char_boundary(256))?.to_lowercase();
    let similarity = |candidate: &S| {
        let candidate = candidate.as_ref().to_lowercase();
        // Jaro-Winkler misses a single typo in a very short word.
        let may_be_one_typo = word.len() > 2 && word.len().abs_diff(candidate.len()) <= 1;
        if may_be_one_typo && strsim::osa_distance(&word, &candidate) == 1 {
            1.0
        } else {
            strsim::jaro_winkler(&word, &candidate)
        }
    };

    let scored = candidates.into_iter().map(|candidate| (similarity(&candidate), candidate));
    let best = scored.filter(|(score, _)| *score > 0.75).min_by(|a, b| b.0.total_cmp(&a.0));
    best.map(|(_, candidate)| candidate)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn problems_past_the_limit_are_only_counted() {
        let location = SourceLocation { file: Path::new("a.toml"), line: 0 };
        let mut problems = Problems::default();
        for _ in 0..MAX_LISTED + 2 {
            problems.error(location, "two\nlines", "join them");
        }

        let text = problems.to_string();
        assert!(text.starts_with("a.toml: error: two\\nlines; join them\n"));
        assert!(text.ends_with("\nand 2 more"));
    }

    #[test]
    fn only_a_similar_word_is_suggested() {
        let keys = ["web", "weight", "ttl"];
        assert_eq!(closest_match("WBE", keys), Some("web"));
        assert_eq!(closest_match("wieght", keys), Some("weight"));
        assert_eq!(closest_match("address", keys), None);
    }
}
