//! The text of a TOML file, and what has been found in it so far.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::HashSet;
use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use toml::de::DeTable;
use windrose_model::{FieldPath, limits};
use windrose_source::{Files, Problems, SourceLocation, read_text};

use crate::own_sections::keep_own_sections;
use crate::parse_cost::find_excess;
use crate::source_map::SourceMap;

/// The parser goes on after errors only in this much text. It may find one in every byte, and keeps
/// them all.
const MAX_RECOVERED_BYTES: usize = 256 << 10;

/// Resolves a path that is written in the configuration file at `config`.
pub fn resolve_path(config: &Path, path: &str) -> PathBuf {
    let path = Path::new(path);
    config.with_file_name("").join(path.strip_prefix(".").unwrap_or(path))
}

/// A TOML file that is being read.
pub(crate) struct Document {
    pub(crate) path: PathBuf,
    pub(crate) text: String,
    pub(crate) files: Files,
    /// The local file to which the paths of secrets are relative. Without one, they are not read.
    pub(crate) secrets_base: Option<PathBuf>,
    /// The lines of the fields that have been read so far.
    pub(crate) lines: RefCell<SourceMap>,
    /// The files that have been read so far, including this one.
    pub(crate) inputs: RefCell<Vec<PathBuf>>,
    pub(crate) gaps: RefCell<Gaps>,
    /// The total size of the CA files and secrets that have been read so far.
    included_bytes: Cell<usize>,
    /// The text of a large file without the sections that a lenient reader does not need.
    own_sections: OnceCell<String>,
    line_starts: Vec<u32>,
    problems: RefCell<Problems>,
}

/// Identifies a value or a table in a parsed document, by its address in memory.
pub(crate) type NodeId = usize;

/// The parts of a document that did not reach the model.
#[derive(Default)]
pub(crate) struct Gaps {
    /// The values for which an error has been reported.
    pub(crate) invalid: HashSet<NodeId>,
    /// The tables for which a key has been reported as missing, each with that key.
    pub(crate) missing: HashSet<(NodeId, &'static str)>,
    /// The list items that were left out, with or without an error.
    pub(crate) skipped: HashSet<NodeId>,
    /// The lists that lost an item to an error.
    pub(crate) incomplete: HashSet<NodeId>,
}

impl Document {
    /// Reads a file from disk. `description` names it in an error, and `if_missing` is the fix for
    /// a file that does not exist.
    pub(crate) fn read(
        path: &Path,
        description: &str,
        if_missing: &str,
        problems: &mut Problems,
    ) -> Option<Self> {
        Self::read_from(Files::Disk, path, description, if_missing, problems)
    }

    /// Reads a file from disk, and reports nothing if that fails.
    pub(crate) fn read_quietly(path: &Path) -> Option<Self> {
        Self::read(path, "", "", &mut Problems::default())
    }

    /// Reads one of `files`, as [`Self::read`] does.
    pub(crate) fn read_from(
        files: Files,
        path: &Path,
        description: &str,
        if_missing: &str,
        problems: &mut Problems,
    ) -> Option<Self> {
        let report = |error: io::Error| {
            let is_missing = error.kind() == ErrorKind::NotFound;
            let fix = if is_missing { if_missing } else { "name a readable TOML file" };
            let location = SourceLocation { file: path, line: 0 };
            problems.error(location, format!("cannot read {description}: {error}"), fix);
        };
        let read = |found: PathBuf| Ok((read_text(&found, limits::FILE_BYTES)?, found));
        let (bytes, found) = files.locate(path).and_then(read).map_err(report).ok()?;

        // Bytes of a legacy code page become U+FFFD, which is refused later if it is in a value.
        let text = String::from_utf8(bytes)
            .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned());
        let document = Self::new(path, text, files);
        document.record_input(&found);
        Some(document)
    }

    pub(crate) fn new(path: &Path, text: String, files: Files) -> Self {
        let later_starts = text.match_indices('\n').map(|(offset, _)| offset as u32 + 1);
        let line_starts = std::iter::once(0).chain(later_starts).collect();
        Self {
            path: path.into(),
            text,
            files,
            secrets_base: Some(path.into()),
            lines: RefCell::default(),
            inputs: RefCell::default(),
            gaps: RefCell::default(),
            included_bytes: Cell::new(0),
            own_sections: OnceCell::new(),
            line_starts,
            problems: RefCell::default(),
        }
    }

    /// Parses the text. It reports only the first syntax error, as most others follow from it.
    pub(crate) fn parse(&self, problems: &mut Problems) -> Option<DeTable<'_>> {
        if let Some(offset) = find_excess(&self.text) {
            let location = SourceLocation { file: &self.path, line: self.line(offset) };
            let message = "the file has too many values and tables for its size, and would take \
                           too much memory to read";
            problems.error(location, message, "remove what does not belong in a configuration");
            return None;
        }

        let parsed = DeTable::parse(&self.text).map_err(|error| {
            let line = error.span().map_or(0, |span| self.line(span.start));
            let text = self.text.lines().nth(line.saturating_sub(1) as usize).unwrap_or("");
            let fix = syntax_fix(text.trim(), error.message());
            problems.error(SourceLocation { file: &self.path, line }, error.message(), fix);
        });
        parsed.ok().map(toml::Spanned::into_inner)
    }

    /// Parses as much as it can of the sections about the process itself, and reports nothing.
    pub(crate) fn parse_leniently(&self) -> DeTable<'_> {
        if self.text.len() <= MAX_RECOVERED_BYTES {
            return DeTable::parse_recoverable(&self.text).0.into_inner();
        }

        let text = self.own_sections.get_or_init(|| keep_own_sections(&self.text));
        if find_excess(text).is_none()
            && let Ok(table) = DeTable::parse(text)
        {
            return table.into_inner();
        }

        let mut visible = text.match_indices(|character| character != ' ');
        let end = visible.nth(MAX_RECOVERED_BYTES).map_or(text.len(), |(offset, _)| offset);
        DeTable::parse_recoverable(&text[..end]).0.into_inner()
    }

    /// Returns whether the text has `[agent]` or one of a node's own sections,
    /// however many errors it has.
    pub(crate) fn has_section(&self, name: &str) -> bool {
        self.parse_leniently().iter().any(|(key, _)| key.get_ref().eq_ignore_ascii_case(name))
    }

    /// Returns the line that holds a byte of the text.
    pub(crate) fn line(&self, offset: usize) -> u32 {
        self.line_starts.partition_point(|&start| start as usize <= offset) as u32
    }

    pub(crate) fn record_line(&self, path: &FieldPath, line: u32) {
        self.lines.borrow_mut().insert(path, line);
    }

    /// Records that the result depends on the content of a file on disk.
    pub(crate) fn record_input(&self, path: &Path) {
        self.inputs.borrow_mut().push(path.into());
    }

    /// Reads a file whose content goes into the model, within the limit for all such files.
    pub(crate) fn include(
        &self,
        read: impl FnOnce() -> io::Result<Vec<u8>>,
    ) -> io::Result<Vec<u8>> {
        if self.included_bytes.get() >= limits::INCLUDED_BYTES {
            return Err(io::Error::other(format!(
                "the CA files and secrets of all sections come to over {} MiB",
                limits::INCLUDED_BYTES >> 20
            )));
        }

        let bytes = read()?;
        self.included_bytes.update(|total| total + bytes.len());
        Ok(bytes)
    }

    /// Resolves a path that is written in the file.
    pub(crate) fn resolve(&self, path: &str) -> PathBuf {
        resolve_path(&self.path, path)
    }

    pub(crate) fn error(&self, line: u32, message: impl Display, fix: impl Display) {
        self.problems.borrow_mut().error(SourceLocation { file: &self.path, line }, message, fix);
    }

    pub(crate) fn warn(&self, line: u32, message: impl Display, fix: impl Display) {
        self.problems.borrow_mut().warn(SourceLocation { file: &self.path, line }, message, fix);
    }

    pub(crate) fn error_count(&self) -> usize {
        self.problems.borrow().errors
    }

    /// Moves the problems that have been found so far to `problems`.
    pub(crate) fn report(&self, problems: &mut Problems) {
        let found = self.problems.take();
        problems.errors += found.errors;
        problems.warnings += found.warnings;
        problems.problems.extend(found.problems);
    }
}

/// Returns the likely fix for a syntax error in a line.
fn syntax_fix(line: &str, error: &str) -> String {
    if line.contains(['“', '”', '‘', '’']) {
        "replace the curly quotes with straight ones".into()
    } else if line.contains('\u{a0}') {
        "replace the no-break space with a plain one".into()
    } else if line.contains('\\') {
        "write a backslash twice, or put the text in single quotes".into()
    } else if error.starts_with("invalid float") {
        "put addresses and other text in quotes".into()
    } else {
        format!("correct the TOML at `{line}`")
    }
}
