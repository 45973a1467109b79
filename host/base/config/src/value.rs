//! Reads one TOML value as a given type. A reader that returns none has reported why.

use std::fmt::Display;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use toml::Spanned;
use toml::de::DeValue;
use windrose_dns::Name;
use windrose_model::{Network, duration_to_ttl, parse_duration, parse_name};
use windrose_source::{Files, closest_match, read_text};

use crate::document::Document;
use crate::table::Table;

/// Stands for a secret in a file that only the nodes of a fleet have.
pub(crate) const NOT_READ: &str = "not read here";

#[derive(Clone, Copy)]
pub struct Value<'a> {
    pub key: &'a str,
    pub(crate) toml: &'a DeValue<'a>,
    document: &'a Document,
    offset: usize,
}

impl<'a> Value<'a> {
    pub(crate) fn new(
        document: &'a Document,
        key: &'a str,
        toml: &'a Spanned<DeValue<'a>>,
    ) -> Self {
        Self { key, toml: toml.get_ref(), document, offset: toml.span().start }
    }

    /// Returns whether the value is a list.
    pub fn is_list(self) -> bool {
        self.toml.is_array()
    }

    /// Returns whether the value is a table.
    pub fn is_table(self) -> bool {
        self.toml.is_table()
    }

    pub fn line(self) -> u32 {
        self.document.line(self.offset)
    }

    pub fn error(self, message: impl Display, fix: impl Display) {
        self.document.error(self.line(), message, fix);
    }

    pub(crate) fn warn(self, message: impl Display, fix: impl Display) {
        self.document.warn(self.line(), message, fix);
    }

    /// Reports that the value is not what it should be.
    pub fn expected<T>(self, what: impl Display) -> Option<T> {
        let found = match self.toml {
            DeValue::String(text) => format!("the text \"{text}\""),
            DeValue::Integer(number) => number.to_string(),
            DeValue::Float(number) => number.to_string(),
            DeValue::Boolean(flag) => flag.to_string(),
            DeValue::Datetime(_) => "a date or time".into(),
            DeValue::Array(_) => "a list".into(),
            DeValue::Table(_) => "a table".into(),
        };
        self.error(format!("`{}` cannot be {found}", self.key), format!("write {what}"));
        None
    }

    /// The text exactly as written.
    pub(crate) fn exact_text(self) -> Option<&'a str> {
        let text = self.toml.as_str().or_else(|| self.expected("text in quotes"))?;
        if text.contains(char::REPLACEMENT_CHARACTER) {
            self.error(
                format!("`{}` holds bytes that are not UTF-8", self.key),
                "save the file as UTF-8",
            );
            return None;
        }
        Some(text)
    }

    pub fn text(self) -> Option<&'a str> {
        let text = Some(self.exact_text()?.trim()).filter(|text| !text.is_empty());
        text.or_else(|| self.expected("something between the quotes"))
    }

    pub(crate) fn path(self) -> Option<PathBuf> {
        self.text().map(|path| self.document.resolve(path))
    }

    /// The path as written, and where that file is to be read.
    pub(crate) fn file(self) -> Option<(PathBuf, PathBuf)> {
        let path = self.path()?;
        let report = |error| {
            self.error(format!("cannot read {}: {error}", path.display()), "correct the path")
        };
        let found = self.document.files.locate(&path).map_err(report).ok()?;
        Some((path, found))
    }

    /// Text, or `{ file = "PATH" }` for one that each machine keeps to itself. It is never printed.
    pub(crate) fn secret(self) -> Option<String> {
        if self.toml.is_str() {
            return self.exact_text().map(Into::into);
        }
        if !self.toml.is_table() {
            self.error(
                format!("`{}` is not text", self.key),
                "write it in quotes, or as { file = \"PATH\" }",
            );
            return None;
        }
        self.table("")?.require("file", "\"PATH\"")?.secret_in_file()
    }

    /// What the file at this path holds, without its last line ends.
    pub(crate) fn secret_in_file(self) -> Option<String> {
        let path = self.text()?;
        // Else whoever can push could have any file of every node sent to an endpoint.
        let mut steps = Path::new(path).components().skip_while(|it| *it == Component::CurDir);
        let is_set_apart = steps.next() == Some(Component::Normal("secrets".as_ref()))
            && steps.all(|it| matches!(it, Component::Normal(_)));
        if !is_set_apart && !matches!(self.document.files, Files::Disk) {
            return self.expected(
                "a path in the folder secrets/, the only one that pushed files may read from",
            );
        }
        let Some(own) = &self.document.own else { return Some(NOT_READ.into()) };
        let path = crate::resolve_path(own, path);
        let text = read_text(&path, 1 << 20)
            .and_then(|it| String::from_utf8(it).map_err(std::io::Error::other));
        let report = |error| {
            self.error(
                format!("cannot read {}: {error}", path.display()),
                "put the secret there, for the server's user to read",
            )
        };
        Some(text.map_err(report).ok()?.trim_end_matches('\n').into())
    }

    pub fn name(self) -> Option<Name> {
        let text = self.text()?;
        let report = |cause| {
            let message = format!("\"{text}\" is not a domain name: {cause}");
            self.error(message, "write a name such as \"www.example.com\"");
        };
        parse_name(text).map_err(report).ok()
    }

    pub(crate) fn ip(self) -> Option<IpAddr> {
        let is_one_host = |it: &IpAddr| !it.is_unspecified() && !it.is_multicast();
        self.text()?
            .parse()
            .ok()
            .filter(is_one_host)
            .or_else(|| self.expected("a host's IP address, without a port"))
    }

    pub fn network(self) -> Option<Network> {
        let text = self.text()?;
        let report = |cause| self.error(format!("\"{text}\" {cause}"), "correct it");
        let network: Network = text.parse().map_err(report).ok()?;
        if text.split_once('/').is_some_and(|(address, _)| address.parse() != Ok(network.address()))
        {
            self.warn(
                format!("{text} has bits set beyond its prefix"),
                format!("write {network} if that is meant"),
            );
        }
        Some(network)
    }

    pub(crate) fn flag(self) -> Option<bool> {
        self.toml.as_bool().or_else(|| self.expected("true or false, without quotes"))
    }

    pub fn whole(self, range: RangeInclusive<u32>) -> Option<u32> {
        let whole = self.as_number().filter(|number| number.fract() == 0.0);
        let (low, high) = range.into_inner();
        let fitting = whole.filter(|number| (low.into()..=high.into()).contains(number));
        fitting.map(|number| number as u32).or_else(|| {
            self.expected(format!("a whole number from {low} to {high}, without quotes"))
        })
    }

    pub fn number(self, range: RangeInclusive<f64>, what: &str) -> Option<f64> {
        self.as_number().filter(|number| range.contains(number)).or_else(|| self.expected(what))
    }

    pub fn duration(self, range: RangeInclusive<Duration>) -> Option<Duration> {
        self.as_duration().filter(|duration| range.contains(duration)).or_else(|| {
            let [low, high] = [*range.start(), *range.end()].map(|it| match it.as_secs() {
                // humantime would speak of months.
                seconds @ 86_400.. => format!("{}d", seconds / 86_400),
                _ => humantime::format_duration(it).to_string(),
            });
            self.expected(format!("a duration from {low} to {high}, such as \"250ms\" or \"30s\""))
        })
    }

    /// A number of bytes, or text such as `100MB` or `1 GiB`.
    pub(crate) fn size(self, range: RangeInclusive<u64>) -> Option<u64> {
        let bytes = self.as_number().or_else(|| parse_size(self.toml.as_str()?));
        bytes.map(|it| it as u64).filter(|it| range.contains(it)).or_else(|| {
            let (low, high) = (range.start() / 1000, range.end() / 1_000_000_000);
            self.expected(format!("a size from {low}kB to {high}GB, such as \"100MB\""))
        })
    }

    pub fn ttl(self) -> Option<u32> {
        self.as_duration()
            .and_then(duration_to_ttl)
            .or_else(|| self.expected("a whole number of seconds, such as 30, \"30s\" or \"5m\""))
    }

    /// One of a few words, in any letter case.
    pub fn choice<T: Copy>(self, choices: &[(&str, T)]) -> Option<T> {
        let text = self.toml.as_str().unwrap_or_default().trim();
        let found = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text));
        found.map(|&(_, choice)| choice).or_else(|| {
            let words: Vec<_> = choices.iter().map(|(word, _)| format!("\"{word}\"")).collect();
            self.expected(format!("one of {}", words.join(", ")))
        })
    }

    /// Reports that the value names a `[section.NAME]` which is not there.
    pub(crate) fn undefined<'b>(
        self,
        section: &str,
        name: &str,
        defined: impl Iterator<Item = &'b str>,
    ) {
        let fix = match closest_match(name, defined) {
            Some(near) => format!("did you mean \"{near}\"?"),
            None => format!("add a [{section}.{name}] section"),
        };
        self.error(format!("there is no {section} named \"{name}\""), fix);
    }

    /// The items of a list. Any other value counts as a list of one.
    pub fn items(self) -> impl Iterator<Item = Self> {
        let list = self.toml.as_array();
        let items =
            list.into_iter().flatten().map(move |it| Self::new(self.document, self.key, it));
        items.chain(list.is_none().then_some(self))
    }

    /// As `items`, for a list that makes no sense empty.
    pub fn non_empty_items(self) -> impl Iterator<Item = Self> {
        if self.items().next().is_none() {
            self.error(format!("`{}` is empty", self.key), "add to it, or remove it");
        }
        self.items()
    }

    /// `example` shows how the table is written.
    pub fn table(self, example: &str) -> Option<Table<'a>> {
        let entries = self.toml.as_table().or_else(|| self.expected(example))?;
        Some(Table::new(self.document, entries, self.line()))
    }

    fn as_number(self) -> Option<f64> {
        match self.toml {
            DeValue::Integer(it) => {
                i64::from_str_radix(it.as_str(), it.radix()).ok().map(|it| it as f64)
            }
            DeValue::Float(it) => it.as_str().parse().ok().filter(|it: &f64| it.is_finite()),
            _ => None,
        }
    }

    fn as_duration(self) -> Option<Duration> {
        match self.as_number() {
            Some(seconds) => Duration::try_from_secs_f64(seconds).ok(),
            None => parse_duration(self.toml.as_str()?),
        }
    }
}

fn parse_size(text: &str) -> Option<f64> {
    let text = text.trim().to_ascii_lowercase();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = unit.strip_suffix('b').unwrap_or(unit);
    let (prefix, base) = unit.strip_suffix('i').map_or((unit, 1000f64), |it| (it, 1024.0));
    let power = ["", "k", "m", "g", "t"].iter().position(|it| *it == prefix)?;
    Some(number.trim().parse::<f64>().ok()? * base.powi(power as i32))
}
