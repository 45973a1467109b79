//! The part of a configuration that a fleet shares: all but a node's own sections.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::Path;

use toml::Spanned;
use toml::de::{DeTable, DeValue};
use windrose_source::{Files, Problems};

use crate::document::Document;
use crate::{Config, WHAT, read_document};

const OWN: [&str; 5] = ["server", "fleet", "forward", "log", "history"];

impl Config {
    /// Reads a pushed configuration, with the settings in the file at `own`. The rest of that file may be
    /// half edited.
    pub fn load_pushed(
        own: &Path,
        name: &Path,
        files: Files,
        problems: &mut Problems,
    ) -> Option<Self> {
        let settings = read_document(own, problems)?;
        let mut document = Document::read_from(files, name, WHAT, "push again", problems)?;
        document.own = Some(own.into());
        let config = Self::read(&document, Some(&settings), problems);
        settings.report(problems);
        config
    }

    /// Reads what a push would send, and returns it with its text. Its `files` notes all that is read.
    pub fn load_for_push(path: &Path, problems: &mut Problems) -> Option<(Self, String)> {
        let whole = read_document(path, problems)?;
        let text = without_own(&whole, &whole.parse(problems)?);
        let (name, files) = (
            Path::new(path.file_name()?),
            Files::Recording(path.with_file_name(""), Default::default()),
        );
        let mut document = Document::new(name, text, files);
        document.own = None;
        let config = Self::read(
            &document,
            Some(&Document::new(name, String::new(), Files::Disk)),
            problems,
        )?;
        Some((config, document.text))
    }

    /// Whether a file has a `[fleet]` section, however many errors it has.
    pub fn has_fleet_section(path: &Path) -> bool {
        let document = read_document(path, &mut Problems::default());
        document.is_some_and(|it| {
            it.parse_leniently().iter().any(|(key, _)| key.get_ref().eq_ignore_ascii_case("fleet"))
        })
    }
}

/// Empties the lines of the node's own sections and their comments, so that the others keep their numbers.
fn without_own(document: &Document, root: &DeTable) -> String {
    let mut spans = Vec::new();
    for (key, value) in
        root.iter().filter(|(key, _)| OWN.iter().any(|it| it.eq_ignore_ascii_case(key.get_ref())))
    {
        spans.push(key.span());
        gather_spans(&document.text, value, &mut spans);
    }
    let lines_of = |span: Range<usize>| {
        document.line(span.start)..=document.line(span.end.saturating_sub(1).max(span.start))
    };
    let (own, mut is_own): (BTreeSet<_>, _) =
        (spans.into_iter().flat_map(lines_of).collect(), false);
    let line = |(number, text): (u32, &str)| {
        let says_nothing = text.trim().is_empty() || text.trim_start().starts_with('#');
        is_own = own.contains(&number) || is_own && says_nothing;
        if is_own { "\n".into() } else { format!("{text}\n") }
    };
    (1..).zip(document.text.lines()).map(line).collect()
}

/// A table that is not written inline may have others between its lines.
fn gather_spans(text: &str, value: &Spanned<DeValue>, spans: &mut Vec<Range<usize>>) {
    match value.get_ref() {
        DeValue::Table(table) if !text.get(value.span()).is_some_and(|it| it.starts_with('{')) => {
            for (key, value) in table {
                spans.push(key.span());
                gather_spans(text, value, spans);
            }
        }
        _ => spans.push(value.span()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nodes_own_sections_are_left_out_however_they_are_written() {
        let cases = [
            (
                "a = 1\n[Server]\n# old\nlisten = [\n'x',\n]\n[b]\n# kept\nc = 2",
                "a = 1\n\n\n\n\n\n[b]\n# kept\nc = 2\n",
            ),
            (
                "fleet.node = 'x'\na = 1\nfleet.password = \"\"\"\ny\"\"\"\nserver = {\nthreads = 1\n}",
                "\na = 1\n\n\n\n\n\n",
            ),
            (
                "[fleet]\nuser = 'x'\n[[zone]]\na = 1\n[fleet.password]\nfile = 'y'",
                "\n\n[[zone]]\na = 1\n\n\n",
            ),
        ];
        for (text, expected) in cases {
            let document = Document::new(Path::new(""), text.into(), Files::Disk);
            assert_eq!(
                without_own(&document, &document.parse(&mut Problems::default()).unwrap()),
                expected
            );
        }
    }
}
