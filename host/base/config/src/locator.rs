//! Reports the model's violations at their lines, by following their paths through the TOML.
//!
//! This costs nothing for a file without faults. It needs the parsed document, which a
//! [`SourceMap`](crate::SourceMap) does not.

use std::collections::HashMap;

use toml::de::DeTable;
use windrose_model::{FieldPath, Findings, Segment, Violation, parse_name};

use crate::document::{Document, NodeId};
use crate::table::{Table, node_id};
use crate::value::Value;

/// The tables whose keys are the ids of their items. Any other table is a list of one.
const KEYED_TABLES: [&str; 3] = ["site", "check", "domains"];

/// Finds the fields of a model in the table that they were read from.
pub(crate) struct Locator<'a> {
    document: &'a Document,
    root: &'a DeTable<'a>,
    root_line: u32,
    /// The number of segments at the start of each path that lead to `root`.
    root_depth: usize,
    /// The items of each list that has been searched, by their ids and by their positions.
    lists: HashMap<NodeId, HashMap<Segment, Value<'a>>>,
}

/// Where a field is in the document.
struct Position {
    /// The line of the field, or of its nearest parent if it was left out.
    line: u32,
    /// Whether the field could not be read. The reader has then reported why, and a violation
    /// would be about the default that took its place.
    is_unreadable: bool,
}

impl<'a> Locator<'a> {
    /// Creates a locator for the root table of a document.
    pub(crate) fn new(root: &Table<'a>) -> Self {
        Self {
            document: root.document,
            root: root.entries,
            root_line: root.line,
            root_depth: 0,
            lists: HashMap::new(),
        }
    }

    /// Creates a locator for the table of one service, whose paths all start with `service[NAME]`.
    pub(crate) fn for_service(table: &Table<'a>) -> Self {
        Self { root_depth: 2, ..Self::new(table) }
    }

    /// Reports each error and warning, unless it follows from an error of the reader.
    pub(crate) fn report(mut self, findings: &Findings) {
        for violation in &findings.errors {
            self.error(violation);
        }
        for violation in &findings.warnings {
            if let Some((line, message)) = self.describe(violation) {
                self.document.warn(line, message, &violation.fix);
            }
        }
    }

    /// Reports one error, unless it follows from an error of the reader.
    pub(crate) fn error(&mut self, violation: &Violation) {
        if let Some((line, message)) = self.describe(violation) {
            self.document.error(line, message, &violation.fix);
        }
    }

    /// Returns the line and message of a violation, unless its field could not be read.
    fn describe(&mut self, violation: &Violation) -> Option<(u32, String)> {
        let position = self.find(&violation.path);
        if position.is_unreadable {
            return None;
        }

        let message = match &violation.repeats {
            Some(first) => {
                format!("{} (also on line {})", violation.message, self.find(first).line)
            }
            None => violation.message.clone(),
        };
        Some((position.line, message))
    }

    fn find(&mut self, path: &FieldPath) -> Position {
        let document = self.document;
        let gaps = document.gaps.borrow();
        let mut line = self.root_line;
        let mut current: Option<Value<'a>> = None;

        for segment in path.segments().iter().skip(self.root_depth) {
            let table = current.map_or(Some(self.root), |value| value.toml.as_table());
            let next = match (segment, table) {
                (Segment::Field(key), Some(table))
                    if gaps.missing.contains(&(node_id(table), key)) =>
                {
                    return Position { line, is_unreadable: true };
                }
                (Segment::Field(key), Some(table)) => {
                    Value::all_in(document, table).find(|value| value.key.eq_ignore_ascii_case(key))
                }
                (Segment::Field(_), None) => None,
                _ => current.and_then(|list| self.item(list, segment)),
            };
            let Some(value) = next else { return Position { line, is_unreadable: false } };

            line = value.line();
            if gaps.invalid.contains(&value.id()) {
                return Position { line, is_unreadable: true };
            }
            current = Some(value);
        }

        let is_incomplete = current.is_some_and(|value| gaps.incomplete.contains(&value.id()));
        Position { line, is_unreadable: is_incomplete }
    }

    fn item(&mut self, list: Value<'a>, id: &Segment) -> Option<Value<'a>> {
        let document = self.document;
        let items = self.lists.entry(list.id()).or_insert_with(|| index_items(document, list));
        items.get(id).copied()
    }
}

/// Maps each segment that can name an item of the list to that item. Positions count only the items
/// that reached the model, and a repeated id names its first item.
fn index_items<'a>(document: &'a Document, list: Value<'a>) -> HashMap<Segment, Value<'a>> {
    let is_keyed = KEYED_TABLES.iter().any(|key| key.eq_ignore_ascii_case(list.key));
    let keyed_table = list.toml.as_table().filter(|_| is_keyed);
    let mut items: Vec<_> = match keyed_table {
        Some(table) => Value::all_in(document, table).collect(),
        None => list.items().collect(),
    };
    items.retain(|item| !document.gaps.borrow().skipped.contains(&item.id()));

    let mut index = HashMap::new();
    for (position, item) in items.into_iter().enumerate() {
        index.insert(Segment::Index(position), item);

        let id = if keyed_table.is_some() { Some(item.key) } else { id_text(document, item) };
        let Some(id) = id else { continue };
        let segments = [
            Some(Segment::Key(id.to_lowercase())),
            parse_name(id).ok().map(Segment::Name),
            id.parse().ok().map(Segment::Address),
        ];
        for segment in segments.into_iter().flatten() {
            index.entry(segment).or_insert(item);
        }
    }
    index
}

/// Returns the text that identifies a list item: its `name`, its `address`, or else itself.
fn id_text<'a>(document: &'a Document, item: Value<'a>) -> Option<&'a str> {
    let Some(table) = item.toml.as_table() else { return item.toml.as_str() };
    let field = |key: &str| {
        Value::all_in(document, table).find(|value| value.key.eq_ignore_ascii_case(key))
    };
    field("address").or_else(|| field("name"))?.toml.as_str()
}
