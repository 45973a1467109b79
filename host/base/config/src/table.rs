//! Reads a TOML table key by key. Whatever key was never asked for is reported as unknown.

use std::fmt::Display;

use toml::de::DeTable;
use windrose_source::closest_match;

use crate::document::Document;
use crate::value::Value;

pub struct Table<'a> {
    pub(crate) document: &'a Document,
    pub line: u32,
    entries: &'a DeTable<'a>,
    /// The keys asked for so far; none if any key is allowed.
    known: Option<Vec<&'static str>>,
}

impl<'a> Table<'a> {
    pub(crate) fn root(document: &'a Document, entries: &'a DeTable<'a>) -> Self {
        Self::new(document, entries, 0)
    }

    pub(crate) fn new(document: &'a Document, entries: &'a DeTable<'a>, line: u32) -> Self {
        Self { document, line, entries, known: Some(Vec::new()) }
    }

    /// Keys match in any letter case.
    pub fn get(&mut self, key: &'static str) -> Option<Value<'a>> {
        self.known.iter_mut().for_each(|known| known.push(key));
        let mut matches = self.values().filter(|value| value.key.eq_ignore_ascii_case(key));
        let first = matches.next();
        if let Some(second) = matches.next() {
            second.error(format!("`{key}` is given twice"), "remove one of them");
        }
        first
    }

    /// As `get`, but reports a missing key, with `example` as its value in the fix.
    pub fn require(&mut self, key: &'static str, example: &str) -> Option<Value<'a>> {
        let value = self.get(key);
        if value.is_none() {
            self.error(format!("`{key}` is missing"), format!("add {key} = {example}"));
        }
        value
    }

    /// Takes all the keys not yet asked for.
    pub fn rest(mut self) -> impl Iterator<Item = Value<'a>> {
        let known = self.known.take().unwrap_or_default();
        self.values().filter(move |value| !is_among(value.key, &known))
    }

    pub fn error(&self, message: impl Display, fix: impl Display) {
        self.document.error(self.line, message, fix);
    }

    fn values(&self) -> impl Iterator<Item = Value<'a>> + use<'a> {
        let document = self.document;
        self.entries.iter().map(move |(key, value)| Value::new(document, key.get_ref(), value))
    }
}

fn is_among(key: &str, known: &[&str]) -> bool {
    known.iter().any(|it| it.eq_ignore_ascii_case(key))
}

impl Drop for Table<'_> {
    fn drop(&mut self) {
        let Some(known) = &self.known else { return };
        for value in self.values().filter(|value| !is_among(value.key, known)) {
            let fix = match closest_match(value.key, known) {
                Some(key) => format!("did you mean `{key}`?"),
                None => format!("the keys here are {}", known.join(", ")),
            };
            value.error(format!("unknown key `{}`", value.key), fix);
        }
    }
}
