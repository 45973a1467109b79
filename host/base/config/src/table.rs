//! Reads a TOML table key by key. A key that is never asked for is reported as unknown.

use std::fmt::Display;
use std::time::Duration;

use toml::de::DeTable;
use windrose_model::FieldPath;
use windrose_model::constraints::{Durations, Integers, Predicate};
use windrose_source::closest_match;

use crate::document::{Document, NodeId};
use crate::value::Value;

/// A table that is being read. Dropping it reports its unknown keys.
pub struct Table<'a> {
    pub(crate) document: &'a Document,
    /// The line on which the table starts, or 0 for the root table.
    pub line: u32,
    pub(crate) entries: &'a DeTable<'a>,
    /// The keys that have been asked for so far, or none if any key is allowed.
    known_keys: Option<Vec<&'static str>>,
}

impl<'a> Table<'a> {
    pub(crate) fn root(document: &'a Document, entries: &'a DeTable<'a>) -> Self {
        Self::new(document, entries, 0)
    }

    pub(crate) fn new(document: &'a Document, entries: &'a DeTable<'a>, line: u32) -> Self {
        Self { document, line, entries, known_keys: Some(Vec::new()) }
    }

    /// Returns the value of a key, which matches in any letter case.
    pub fn get(&mut self, key: &'static str) -> Option<Value<'a>> {
        if let Some(known_keys) = &mut self.known_keys {
            known_keys.push(key);
        }

        let mut matches = self.values().filter(|value| value.key.eq_ignore_ascii_case(key));
        let first = matches.next();
        if let Some(second) = matches.next() {
            second.error(format!("`{key}` is given twice"), "remove one of them");
        }
        first
    }

    /// Returns the value of a key, or reports that it is missing with `example` as its value.
    pub fn require(&mut self, key: &'static str, example: &str) -> Option<Value<'a>> {
        let value = self.get(key);
        if value.is_none() {
            self.report_missing(
                key,
                format!("`{key}` is missing"),
                format!("add {key} = {example}"),
            );
        }
        value
    }

    /// Takes the values of all the keys that have not been asked for.
    pub fn into_remaining(mut self) -> impl Iterator<Item = Value<'a>> {
        let known_keys = self.known_keys.take().unwrap_or_default();
        self.values().filter(move |value| !is_among(value.key, &known_keys))
    }

    /// Reports an error at the table's first line.
    pub fn error(&self, message: impl Display, fix: impl Display) {
        self.document.error(self.line, message, fix);
    }

    /// Reports that a key is missing, in other words than those of [`Self::require`].
    pub(crate) fn report_missing(
        &self,
        key: &'static str,
        message: impl Display,
        fix: impl Display,
    ) {
        self.document.gaps.borrow_mut().missing.insert((node_id(self.entries), key));
        self.error(message, fix);
    }

    /// Drops the table without reporting its unknown keys.
    pub(crate) fn ignore_unknown_keys(mut self) {
        self.known_keys = None;
    }

    fn values(&self) -> impl Iterator<Item = Value<'a>> + use<'a> {
        Value::all_in(self.document, self.entries)
    }
}

/// Readers of optional keys. Each returns none, or an empty list, if the key is absent or invalid.
impl<'a> Table<'a> {
    /// Reads a top-level section, and records its line.
    pub(crate) fn section(&mut self, key: &'static str) -> Option<Table<'a>> {
        let section = self.get(key)?.table(&format!("it as a [{key}] section"))?;
        self.document.record_line(&FieldPath::section(key), section.line);
        Some(section)
    }

    /// Reads each of the `[[key]]` sections.
    pub(crate) fn sections<T>(
        &mut self,
        key: &'static str,
        mut read: impl FnMut(Table<'a>) -> Option<T>,
    ) -> Vec<T> {
        let form = format!("it as a [[{key}]] section");
        self.list(key, |item| read(item.table(&form)?))
    }

    pub(crate) fn list<T>(
        &mut self,
        key: &'static str,
        read: impl FnMut(Value<'a>) -> Option<T>,
    ) -> Vec<T> {
        self.get(key).map(|list| list.read_items(read)).unwrap_or_default()
    }

    pub(crate) fn boolean(&mut self, key: &'static str) -> Option<bool> {
        self.get(key)?.boolean()
    }

    /// Reads an integer, as any type that holds the whole range.
    pub(crate) fn integer<T: TryFrom<u32>>(
        &mut self,
        key: &'static str,
        range: Integers,
    ) -> Option<T> {
        self.get(key)?.integer(range)?.try_into().ok()
    }

    pub(crate) fn number(&mut self, key: &'static str, predicate: Predicate<f64>) -> Option<f64> {
        self.get(key)?.checked_number(predicate)
    }

    pub(crate) fn duration(&mut self, key: &'static str, range: Durations) -> Option<Duration> {
        self.get(key)?.duration(range)
    }

    pub(crate) fn choice<T: Copy>(
        &mut self,
        key: &'static str,
        choices: &[(&str, T)],
    ) -> Option<T> {
        self.get(key)?.choice(choices)
    }

    /// Reads a list that must be present. It is empty if it is missing, which is reported.
    pub(crate) fn require_list<T>(
        &mut self,
        key: &'static str,
        example: &str,
        read: impl FnMut(Value<'a>) -> Option<T>,
    ) -> Vec<T> {
        self.require(key, example).map(|list| list.read_items(read)).unwrap_or_default()
    }
}

impl Drop for Table<'_> {
    fn drop(&mut self) {
        let Some(known_keys) = &self.known_keys else { return };
        for value in self.values().filter(|value| !is_among(value.key, known_keys)) {
            let fix = match closest_match(value.key, known_keys) {
                Some(key) => format!("did you mean `{key}`?"),
                None => format!("the keys here are {}", known_keys.join(", ")),
            };
            value.error(format!("unknown key `{}`", value.key), fix);
        }
    }
}

/// Returns the id of a parsed table.
pub(crate) fn node_id(entries: &DeTable) -> NodeId {
    std::ptr::from_ref(entries).addr()
}

fn is_among(key: &str, keys: &[&str]) -> bool {
    keys.iter().any(|other| other.eq_ignore_ascii_case(key))
}
