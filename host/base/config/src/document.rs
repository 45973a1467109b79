//! The text of the file, and the problems found in it so far.

use std::cell::RefCell;
use std::fmt::Display;
use std::path::{Path, PathBuf};

use toml::de::DeTable;
use windrose_model::{FieldPath, limits};
use windrose_source::{Files, Problems, SourceLocation, read_text};

use crate::source_map::SourceMap;

pub(crate) struct Document {
    pub(crate) path: PathBuf,
    pub(crate) text: String,
    pub(crate) files: Files,
    /// The file on this machine that the paths of secrets start from; none if they are not to be read.
    pub(crate) own: Option<PathBuf>,
    /// The lines of the fields that have been read so far.
    pub(crate) lines: RefCell<SourceMap>,
    line_starts: Vec<u32>,
    problems: RefCell<Problems>,
}

impl Document {
    /// `if_missing` is the fix for a file that is not there.
    pub(crate) fn read(
        path: &Path,
        what: &str,
        if_missing: &str,
        problems: &mut Problems,
    ) -> Option<Self> {
        Self::read_from(Files::Disk, path, what, if_missing, problems)
    }

    pub(crate) fn read_from(
        files: Files,
        path: &Path,
        what: &str,
        if_missing: &str,
        problems: &mut Problems,
    ) -> Option<Self> {
        let bytes =
            files.locate(path).and_then(|it| read_text(&it, limits::FILE_BYTES)).map_err(|error| {
                let is_missing = error.kind() == std::io::ErrorKind::NotFound;
                let fix = if is_missing { if_missing } else { "name a readable TOML file" };
                problems.error(
                    SourceLocation { file: path, line: 0 },
                    format!("cannot read {what}: {error}"),
                    fix,
                );
            });
        // Bytes of a legacy code page become U+FFFD, which is refused later if it is in a value.
        let text = String::from_utf8(bytes.ok()?)
            .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned());
        Some(Self::new(path, text, files))
    }

    pub(crate) fn new(path: &Path, text: String, files: Files) -> Self {
        let later_starts = text.match_indices('\n').map(|(at, _)| at as u32 + 1);
        let line_starts = std::iter::once(0).chain(later_starts).collect();
        Self {
            path: path.into(),
            text,
            files,
            own: Some(path.into()),
            line_starts,
            lines: RefCell::default(),
            problems: RefCell::default(),
        }
    }

    /// Reports only the first syntax error, since the others mostly follow from it.
    pub(crate) fn parse(&self, problems: &mut Problems) -> Option<DeTable<'_>> {
        let parsed = DeTable::parse(&self.text).map_err(|error| {
            let line = error.span().map_or(0, |span| self.line(span.start));
            let text = self.text.lines().nth(line.saturating_sub(1) as usize).unwrap_or("").trim();
            let fix = if text.contains(['“', '”', '‘', '’']) {
                "replace the curly quotes with straight ones".into()
            } else if text.contains('\u{a0}') {
                "replace the no-break space with a plain one".into()
            } else if text.contains('\\') {
                "write a backslash twice, or put the text in single quotes".into()
            } else if error.message().starts_with("invalid float") {
                "put addresses and other text in quotes".into()
            } else {
                format!("correct the TOML at `{text}`")
            };
            problems.error(SourceLocation { file: &self.path, line }, error.message(), fix);
        });
        parsed.ok().map(toml::Spanned::into_inner)
    }

    pub(crate) fn parse_leniently(&self) -> DeTable<'_> {
        DeTable::parse_recoverable(&self.text).0.into_inner()
    }

    pub(crate) fn line(&self, offset: usize) -> u32 {
        self.line_starts.partition_point(|&start| start as usize <= offset) as u32
    }

    pub(crate) fn record_line(&self, path: &FieldPath, line: u32) {
        self.lines.borrow_mut().insert(path, line);
    }

    pub(crate) fn line_of(&self, path: &FieldPath) -> u32 {
        self.lines.borrow().line(path)
    }

    /// Where a path written in the file leads.
    pub(crate) fn resolve(&self, path: &str) -> PathBuf {
        crate::resolve_path(&self.path, path)
    }

    pub(crate) fn error(&self, line: u32, message: impl Display, fix: impl Display) {
        self.problems.borrow_mut().error(SourceLocation { file: &self.path, line }, message, fix);
    }

    pub(crate) fn warn(&self, line: u32, message: impl Display, fix: impl Display) {
        self.problems.borrow_mut().warn(SourceLocation { file: &self.path, line }, message, fix);
    }

    pub(crate) fn errors(&self) -> usize {
        self.problems.borrow().errors
    }

    pub(crate) fn report(&self, problems: &mut Problems) {
        let found = self.problems.take();
        problems.errors += found.errors;
        problems.warnings += found.warnings;
        problems.problems.extend(found.problems);
    }
}
