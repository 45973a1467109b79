//! Pushed configurations: the part that a fleet shares, which is all but each node's own sections.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::Path;

use toml::Spanned;
use toml::de::{DeTable, DeValue};
use windrose_source::{Files, Problems};

use crate::config::{Config, DESCRIPTION, NODE_SECTIONS, read_document};
use crate::document::Document;

impl Config {
    /// Reads the pushed configuration `name` from `files`. The node's own sections come from the
    /// file at `node_file`, the rest of which may be half edited.
    pub fn load_pushed(
        node_file: &Path,
        name: &Path,
        files: Files,
        problems: &mut Problems,
    ) -> Option<Self> {
        let node_document = read_document(node_file, problems)?;
        let mut document = Document::read_from(files, name, DESCRIPTION, "push again", problems)?;
        document.secrets_base = Some(node_file.into());

        let config = Self::read(&document, Some(&node_document), problems);
        node_document.report(problems);
        config
    }

    /// Reads what a push would send, and returns it with its text. The result's `files` records
    /// each file that is located through it, and its node sections are placeholders.
    pub fn load_for_push(path: &Path, problems: &mut Problems) -> Option<(Self, String)> {
        let whole = read_document(path, problems)?;
        let text = without_node_sections(&whole, &whole.parse(problems)?);

        let name = Path::new(path.file_name()?);
        let files = Files::Recording(path.with_file_name(""), Default::default());
        let mut document = Document::new(name, text, files);
        document.secrets_base = None;
        document.record_input(path);

        // This stands for any node of a fleet. What it lacks is not reported.
        let node_document = Document::new(name, "[fleet]".into(), Files::Disk);
        let config = Self::read(&document, Some(&node_document), problems)?;
        Some((config, document.text))
    }

    /// Reads only a node's own sections, which is what a node has that waits for its first push.
    pub fn load_node_sections(path: &Path, problems: &mut Problems) -> Option<Self> {
        let whole = read_document(path, problems)?;
        let shared = without_node_sections(&whole, &whole.parse(problems)?);

        // A line that is blank in the shared part is the node's own.
        let lines = whole.text.lines().zip(shared.lines());
        let own = lines.map(|(line, shared)| if shared.is_empty() { line } else { "" });
        let document = Document::new(path, Vec::from_iter(own).join("\n"), Files::Disk);
        document.record_input(path);
        Self::read(&document, None, problems)
    }

    /// Returns whether a file can be read, and has no `[server]` section. Such a file can be pushed,
    /// but not served.
    pub fn lacks_server_section(path: &Path) -> bool {
        Document::read_quietly(path).is_some_and(|document| !document.has_section("server"))
    }

    /// Returns whether a file has any section that a push leaves out.
    pub fn has_node_section(path: &Path) -> bool {
        Document::read_quietly(path)
            .is_some_and(|document| NODE_SECTIONS.iter().any(|name| document.has_section(name)))
    }

    /// Returns whether a file has a `[fleet]` section, however many errors it has.
    pub fn has_fleet_section(path: &Path) -> bool {
        Document::read_quietly(path).is_some_and(|document| document.has_section("fleet"))
    }
}

/// Blanks the lines of the node's own sections and of their comments, so that the other lines keep
/// their numbers.
fn without_node_sections(document: &Document, root: &DeTable) -> String {
    let mut spans = Vec::new();
    for (key, value) in root {
        if NODE_SECTIONS.iter().any(|section| section.eq_ignore_ascii_case(key.get_ref())) {
            spans.push(key.span());
            collect_spans(&document.text, value, &mut spans);
        }
    }
    let lines_of = |span: Range<usize>| {
        let last_byte = span.end.saturating_sub(1).max(span.start);
        document.line(span.start)..=document.line(last_byte)
    };
    let node_lines: BTreeSet<_> = spans.into_iter().flat_map(lines_of).collect();

    let mut text = String::new();
    let mut is_in_node_section = false;
    for (number, line) in (1..).zip(document.text.lines()) {
        let is_blank_or_comment = line.trim().is_empty() || line.trim_start().starts_with('#');
        is_in_node_section =
            node_lines.contains(&number) || is_in_node_section && is_blank_or_comment;
        if !is_in_node_section {
            text.push_str(line);
        }
        text.push('\n');
    }
    text
}

/// Collects the spans of a value. A table that is not inline gives a span for each of its entries,
/// because other tables may be written between them.
fn collect_spans(text: &str, value: &Spanned<DeValue>, spans: &mut Vec<Range<usize>>) {
    let is_inline = text.get(value.span()).is_some_and(|source| source.starts_with('{'));
    match value.get_ref() {
        DeValue::Table(table) if !is_inline => {
            for (key, value) in table {
                spans.push(key.span());
                collect_spans(text, value, spans);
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
                without_node_sections(
                    &document,
                    &document.parse(&mut Problems::default()).unwrap()
                ),
                expected
            );
        }
    }
}
