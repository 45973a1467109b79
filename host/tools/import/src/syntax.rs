//! Reads the language of gdnsd's configuration: hashes, arrays, strings and includes.

use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, bail, ensure};
use windrose_dns::name::unescape;
use windrose_source::read_text;

/// Of brackets and includes together.
const DEPTH: usize = 64;
/// Bounds the work when files include each other many times over. Each counts as at least a page.
const BYTES: usize = 256 << 20;
const PAGE: usize = 4096;

static NOTHING: Value = Value::Hash(Vec::new());

#[derive(Clone, Debug)]
pub(crate) enum Value {
    Text(String),
    List(Vec<Value>),
    Hash(Vec<(String, Value)>),
}

impl Default for Value {
    fn default() -> Self {
        NOTHING.clone()
    }
}

impl Value {
    pub(crate) fn get(&self, key: &str) -> Option<&Self> {
        self.entries_besides(&[]).find(|it| it.0 == key).map(|it| it.1)
    }

    /// An empty hash if the key is missing.
    pub(crate) fn part(&self, key: &str) -> &Self {
        self.get(key).unwrap_or(&NOTHING)
    }

    pub(crate) fn entries_besides<'a>(
        &'a self,
        keys: &'static [&str],
    ) -> impl Iterator<Item = (&'a str, &'a Self)> {
        let entries = if let Self::Hash(entries) = self { &entries[..] } else { &[] };
        entries.iter().map(|(key, value)| (&**key, value)).filter(|it| !keys.contains(&it.0))
    }

    /// Text counts as a list of one.
    pub(crate) fn texts(&self) -> Vec<&str> {
        match self {
            Self::List(items) => items.iter().filter_map(Self::text).collect(),
            _ => self.text().into_iter().collect(),
        }
    }

    pub(crate) fn text(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    pub(crate) fn parsed<T: FromStr>(&self, key: &str) -> Option<T> {
        self.get(key)?.text()?.to_ascii_lowercase().parse().ok()
    }

    /// A hash with the entries of `outer` that it lacks, other than those in `own`.
    pub(crate) fn inheriting(&self, outer: &Self, own: impl Fn(&str) -> bool) -> Self {
        let inherited =
            outer.entries_besides(&[]).filter(|it| !own(it.0) && self.get(it.0).is_none());
        Self::Hash(
            self.entries_besides(&[])
                .chain(inherited)
                .map(|(key, it)| (key.into(), it.clone()))
                .collect(),
        )
    }
}

pub(crate) fn read(path: &Path) -> Result<Value> {
    read_file(path, 0, &mut { BYTES })
}

fn read_file(path: &Path, depth: usize, bytes_left: &mut usize) -> Result<Value> {
    let text = read_text(path, BYTES).with_context(|| format!("cannot read {}", path.display()))?;
    *bytes_left =
        bytes_left.checked_sub(text.len().max(PAGE)).context("the files include too much")?;
    let mut parser = Parser { path, rest: &text, bytes_left };
    let value = match parser.peek() {
        Some(b'[') => parser
            .value(depth)
            .and_then(|it| parser.peek().map_or(Ok(it), |_| bail!("something follows the list"))),
        _ => parser.hash(None, depth),
    };
    let line = 1 + text[..text.len() - parser.rest.len()].iter().filter(|&&it| it == b'\n').count();
    // An included file has named its own line.
    value.map_err(|it| {
        if it.is::<Located>() {
            it
        } else {
            anyhow!(Located(format!("{}:{line}: {it:#}", path.display())))
        }
    })
}

#[derive(Debug)]
struct Located(String);

impl std::fmt::Display for Located {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

struct Parser<'a> {
    path: &'a Path,
    rest: &'a [u8],
    bytes_left: &'a mut usize,
}

impl Parser<'_> {
    /// Passes over white space and comments.
    fn peek(&mut self) -> Option<u8> {
        loop {
            self.rest = self.rest.trim_ascii_start();
            match *self.rest.first()? {
                b'#' | b';' => {
                    self.rest =
                        &self.rest[self.rest.iter().take_while(|&&it| it != b'\n').count()..]
                }
                byte => return Some(byte),
            }
        }
    }

    fn takes(&mut self, text: &str) -> bool {
        self.peek();
        self.rest.strip_prefix(text.as_bytes()).map(|rest| self.rest = rest).is_some()
    }

    fn value(&mut self, depth: usize) -> Result<Value> {
        ensure!(depth < DEPTH, "brackets and includes are nested more than {DEPTH} deep");
        if self.takes("{") {
            self.hash(Some("}"), depth + 1)
        } else if self.takes("[") {
            let mut items = Vec::new();
            while !self.takes("]") {
                items.push(self.value(depth + 1)?);
                self.takes(",");
            }
            Ok(Value::List(items))
        } else if self.takes("$include{") {
            let [path] = &self.included()?[..] else { bail!("a value can include only one file") };
            read_file(path, depth + 1, self.bytes_left)
        } else {
            self.text().map(Value::Text)
        }
    }

    /// Without an `end`, it lasts to the end of the file.
    fn hash(&mut self, end: Option<&str>, depth: usize) -> Result<Value> {
        ensure!(depth < DEPTH, "brackets and includes are nested more than {DEPTH} deep");
        let (mut entries, mut keys) = (Vec::new(), std::collections::HashSet::new());
        while !match end {
            Some(end) => self.takes(end),
            None => self.peek().is_none(),
        } {
            let before = entries.len();
            if self.takes("$include{") {
                for path in self.included()? {
                    let Value::Hash(more) = read_file(&path, depth + 1, self.bytes_left)? else {
                        bail!("{} holds a list, where keys are expected", path.display())
                    };
                    entries.extend(more);
                }
            } else {
                let key = self.text()?;
                ensure!(self.takes("=>") || self.takes("="), "`=>` is missing after {key:.80}");
                entries.push((key, self.value(depth)?));
            }
            for (key, _) in &entries[before..] {
                ensure!(keys.insert(key.clone()), "{key:.80} is given twice");
            }
            self.takes(",");
        }
        Ok(Value::Hash(entries))
    }

    fn text(&mut self) -> Result<String> {
        let (is_quoted, mut bytes) = (self.takes("\""), Vec::new());
        let ends = |it: &u8| {
            *it == b'"' || !is_quoted && (it.is_ascii_whitespace() || b"][}{;#,=".contains(it))
        };
        while let Some((&byte, rest)) = self.rest.split_first().filter(|it| !ends(it.0)) {
            self.rest = rest;
            bytes.push(if byte == b'\\' {
                unescape(&mut self.rest).context("a backslash escapes nothing")?
            } else {
                byte
            });
        }
        match self.rest.first() {
            Some(_) if is_quoted => self.rest = &self.rest[1..],
            None if is_quoted => bail!("a quote is never closed"),
            Some(&next) if bytes.is_empty() => bail!("`{}` is out of place", char::from(next)),
            None if bytes.is_empty() => bail!("the file ends early; close each bracket"),
            _ => {}
        }
        Ok(String::from_utf8_lossy(&bytes).into())
    }

    fn included(&mut self) -> Result<Vec<PathBuf>> {
        let (name, folder) = (self.text()?, self.path.with_file_name(""));
        ensure!(self.takes("}"), "`}}` is missing after $include");
        let is_folder = folder.join(&name).is_dir();
        let pattern = Path::new(&glob::Pattern::escape(&folder.to_string_lossy())).join(&name);
        let pattern = if is_folder { pattern.join("*") } else { pattern };
        let options =
            glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
        let paths =
            glob::glob_with(&pattern.to_string_lossy(), options)?.collect::<Result<Vec<_>, _>>()?;
        ensure!(is_folder || !paths.is_empty(), "there is no {name:.80} to include");
        Ok(paths)
    }
}
