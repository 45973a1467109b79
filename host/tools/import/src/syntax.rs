//! Parses gdnsd's configuration language: hashes, arrays, strings and includes.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use windrose_dns::name::unescape;
use windrose_source::read_text;

/// The combined nesting depth of brackets and includes.
const MAX_DEPTH: usize = 64;
/// The combined size of all files read. This bounds the work when files include each other many times.
const MAX_TOTAL_BYTES: usize = 256 << 20;
/// Each file counts as at least this size.
const MIN_FILE_BYTES: usize = 4096;

static EMPTY: Value = Value::Hash(Vec::new());

#[derive(Clone, Debug)]
pub(crate) enum Value {
    String(String),
    Array(Vec<Value>),
    Hash(Vec<(String, Value)>),
}

impl Default for Value {
    fn default() -> Self {
        EMPTY.clone()
    }
}

impl Value {
    pub(crate) fn get(&self, key: &str) -> Option<&Self> {
        self.entries().find(|&(name, _)| name == key).map(|(_, value)| value)
    }

    /// Returns the value of `key`, or an empty hash if it is missing.
    pub(crate) fn get_or_empty(&self, key: &str) -> &Self {
        self.get(key).unwrap_or(&EMPTY)
    }

    /// Returns the entries of a hash. Any other value has none.
    pub(crate) fn entries(&self) -> impl Iterator<Item = (&str, &Self)> {
        let entries = if let Self::Hash(entries) = self { &entries[..] } else { &[] };
        entries.iter().map(|(key, value)| (key.as_str(), value))
    }

    pub(crate) fn entries_except<'a>(
        &'a self,
        keys: &'static [&str],
    ) -> impl Iterator<Item = (&'a str, &'a Self)> {
        self.entries().filter(|(key, _)| !keys.contains(key))
    }

    /// Returns the strings in an array. A lone string counts as an array of one.
    pub(crate) fn strings(&self) -> Vec<&str> {
        match self {
            Self::Array(items) => items.iter().filter_map(Self::as_str).collect(),
            _ => self.as_str().into_iter().collect(),
        }
    }

    pub(crate) fn as_str(&self) -> Option<&str> {
        if let Self::String(text) = self { Some(text) } else { None }
    }

    /// Parses the value of `key`, ignoring case.
    pub(crate) fn parse<T: FromStr>(&self, key: &str) -> Option<T> {
        self.get(key)?.as_str()?.to_ascii_lowercase().parse().ok()
    }

    /// Returns a copy of this hash, plus the inheritable entries of `parent` that it lacks.
    pub(crate) fn inherit(&self, parent: &Self, is_inheritable: impl Fn(&str) -> bool) -> Self {
        let inherited =
            parent.entries().filter(|&(key, _)| is_inheritable(key) && self.get(key).is_none());
        let entries = self.entries().chain(inherited);
        Self::Hash(entries.map(|(key, value)| (key.into(), value.clone())).collect())
    }
}

/// An error whose message already starts with a file and a line.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct LocatedError(String);

/// Parses a file, and the files that it includes.
pub(crate) fn read(path: &Path) -> Result<Value> {
    let mut bytes_left = MAX_TOTAL_BYTES;
    read_file(path, 0, &mut bytes_left)
}

fn read_file(path: &Path, depth: usize, bytes_left: &mut usize) -> Result<Value> {
    let text = read_text(path, MAX_TOTAL_BYTES)
        .with_context(|| format!("cannot read {}", path.display()))?;
    *bytes_left = bytes_left
        .checked_sub(text.len().max(MIN_FILE_BYTES))
        .context("the included files are too large or too many")?;

    let mut parser = Parser { path, rest: &text, bytes_left };
    match parser.parse_file(depth) {
        // An error from an included file already has its location.
        Err(error) if !error.is::<LocatedError>() => {
            let consumed = &text[..text.len() - parser.rest.len()];
            let line = 1 + consumed.iter().filter(|&&byte| byte == b'\n').count();
            Err(LocatedError(format!("{}:{line}: {error:#}", path.display())).into())
        }
        result => result,
    }
}

struct Parser<'a> {
    path: &'a Path,
    rest: &'a [u8],
    bytes_left: &'a mut usize,
}

impl Parser<'_> {
    /// Skips white space and comments, and returns the next byte.
    fn peek(&mut self) -> Option<u8> {
        loop {
            self.rest = self.rest.trim_ascii_start();
            let next = *self.rest.first()?;
            if !matches!(next, b'#' | b';') {
                return Some(next);
            }

            let comment_length = self.rest.iter().take_while(|&&byte| byte != b'\n').count();
            self.rest = &self.rest[comment_length..];
        }
    }

    /// Consumes `token` if it comes next, and returns whether it did.
    fn eat(&mut self, token: &str) -> bool {
        self.peek();
        let Some(rest) = self.rest.strip_prefix(token.as_bytes()) else { return false };
        self.rest = rest;
        true
    }

    /// Parses a whole file, which is either an array or the entries of a hash.
    fn parse_file(&mut self, depth: usize) -> Result<Value> {
        if self.peek() != Some(b'[') {
            return self.parse_hash(None, depth);
        }

        let array = self.parse_value(depth)?;
        ensure!(self.peek().is_none(), "unexpected text follows the array");
        Ok(array)
    }

    fn parse_value(&mut self, depth: usize) -> Result<Value> {
        ensure!(depth < MAX_DEPTH, "brackets and includes are nested more than {MAX_DEPTH} deep");

        if self.eat("{") {
            self.parse_hash(Some("}"), depth + 1)
        } else if self.eat("[") {
            let mut items = Vec::new();
            while !self.eat("]") {
                items.push(self.parse_value(depth + 1)?);
                self.eat(",");
            }
            Ok(Value::Array(items))
        } else if self.eat("$include{") {
            let [path] = &self.parse_include()?[..] else {
                bail!("a value can include only one file")
            };
            read_file(path, depth + 1, self.bytes_left)
        } else {
            self.parse_string().map(Value::String)
        }
    }

    /// Parses the entries of a hash up to `terminator`, or else up to the end of the file.
    fn parse_hash(&mut self, terminator: Option<&str>, depth: usize) -> Result<Value> {
        ensure!(depth < MAX_DEPTH, "brackets and includes are nested more than {MAX_DEPTH} deep");

        let mut entries = Vec::new();
        let mut keys = HashSet::new();
        loop {
            let is_at_end = match terminator {
                Some(terminator) => self.eat(terminator),
                None => self.peek().is_none(),
            };
            if is_at_end {
                return Ok(Value::Hash(entries));
            }

            let first_new = entries.len();
            if self.eat("$include{") {
                for path in self.parse_include()? {
                    let Value::Hash(included) = read_file(&path, depth + 1, self.bytes_left)?
                    else {
                        bail!("{} contains an array, where keys are expected", path.display())
                    };
                    entries.extend(included);
                }
            } else {
                let key = self.parse_string()?;
                ensure!(self.eat("=>") || self.eat("="), "`=>` is missing after {key:.80}");
                entries.push((key, self.parse_value(depth)?));
            }

            for (key, _) in &entries[first_new..] {
                ensure!(keys.insert(key.clone()), "{key:.80} is given twice");
            }
            self.eat(",");
        }
    }

    /// Parses a quoted or an unquoted string.
    fn parse_string(&mut self) -> Result<String> {
        let is_quoted = self.eat("\"");
        let is_delimiter = |byte: u8| {
            byte == b'"'
                || (!is_quoted && (byte.is_ascii_whitespace() || b"][}{;#,=".contains(&byte)))
        };

        let mut bytes = Vec::new();
        while let Some((&byte, rest)) = self.rest.split_first()
            && !is_delimiter(byte)
        {
            self.rest = rest;
            if byte == b'\\' {
                bytes.push(
                    unescape(&mut self.rest).context("a backslash starts an invalid escape")?,
                );
            } else {
                bytes.push(byte);
            }
        }

        match self.rest.first() {
            Some(_) if is_quoted => self.rest = &self.rest[1..],
            None if is_quoted => bail!("a quote is never closed"),
            Some(&next) if bytes.is_empty() => bail!("unexpected `{}`", char::from(next)),
            None if bytes.is_empty() => bail!("the file ends early; close each bracket"),
            _ => {}
        }
        Ok(String::from_utf8_lossy(&bytes).into())
    }

    /// Parses the rest of `$include{PATTERN}`, and returns the files that it matches.
    fn parse_include(&mut self) -> Result<Vec<PathBuf>> {
        let name = self.parse_string()?;
        ensure!(self.eat("}"), "`}}` is missing after $include");

        let directory = self.path.with_file_name("");
        let is_directory = directory.join(&name).is_dir();
        let mut pattern =
            Path::new(&glob::Pattern::escape(&directory.to_string_lossy())).join(&name);
        if is_directory {
            pattern.push("*");
        }

        let options =
            glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
        let paths =
            glob::glob_with(&pattern.to_string_lossy(), options)?.collect::<Result<Vec<_>, _>>()?;
        ensure!(is_directory || !paths.is_empty(), "there is no {name:.80} to include");
        Ok(paths)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Value> {
        let mut bytes_left = 0;
        Parser { path: Path::new(""), rest: text.as_bytes(), bytes_left: &mut bytes_left }
            .parse_file(0)
    }

    #[test]
    fn separators_are_optional_and_comments_are_skipped() {
        let value =
            parse("a => { b = [ x, \"y; z\" a\\,b ] } # comment\n; comment\nc = TRUE,").unwrap();

        assert_eq!(value.get_or_empty("a").get_or_empty("b").strings(), ["x", "y; z", "a,b"]);
        assert_eq!(value.parse("c"), Some(true));
    }

    #[test]
    fn malformed_files_are_rejected() {
        for text in ["a = 1 a = 2", "a = { b = 1", "a = \"b", "[ a ] b", "a = ]"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
