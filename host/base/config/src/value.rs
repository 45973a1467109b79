//! Reads one TOML value as a given type. A reader that returns none has reported why.

use std::borrow::Borrow;
use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use strum::VariantArray;
use toml::Spanned;
use toml::de::{DeTable, DeValue};
use windrose_dns::Name;
use windrose_model::constraints::{self, Predicate, describe_durations, describe_integers};
use windrose_model::{Address, Network, PublicKey, duration_to_ttl, parse_duration, parse_name};
use windrose_source::closest_match;

use crate::document::{Document, NodeId};
use crate::table::Table;

/// Only this many errors suggest a similar name, because each compares it with all that are defined.
const MAX_SUGGESTIONS: usize = 100;

/// A value in a document, with the key that it is under.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    pub key: &'a str,
    pub(crate) toml: &'a DeValue<'a>,
    pub(crate) document: &'a Document,
    offset: usize,
}

impl<'a> Value<'a> {
    fn new(document: &'a Document, key: &'a str, toml: &'a Spanned<DeValue<'a>>) -> Self {
        Self { key, toml: toml.get_ref(), document, offset: toml.span().start }
    }

    /// Iterates over the values of a table.
    pub(crate) fn all_in(
        document: &'a Document,
        entries: &'a DeTable<'a>,
    ) -> impl Iterator<Item = Self> + use<'a> {
        entries.iter().map(move |(key, value)| Self::new(document, key.get_ref(), value))
    }

    pub(crate) fn id(self) -> NodeId {
        std::ptr::from_ref(self.toml).addr()
    }

    /// Returns whether the value is a list.
    pub fn is_list(self) -> bool {
        self.toml.is_array()
    }

    /// Returns whether the value is a table.
    pub fn is_table(self) -> bool {
        self.toml.is_table()
    }

    /// Returns the line on which the value starts.
    pub fn line(self) -> u32 {
        self.document.line(self.offset)
    }

    /// Reports an error in the value.
    pub fn error(self, message: impl Display, fix: impl Display) {
        self.mark_invalid();
        self.document.error(self.line(), message, fix);
    }

    /// Records that an error in the value, or in a part of it, has been reported.
    pub(crate) fn mark_invalid(self) {
        self.document.gaps.borrow_mut().invalid.insert(self.id());
    }

    /// Reports that the value is not what it should be, and returns none.
    pub fn expected<T>(self, expected: impl Display) -> Option<T> {
        let found = match self.toml {
            DeValue::String(text) => format!("the text \"{text}\""),
            DeValue::Integer(number) => number.to_string(),
            DeValue::Float(number) => number.to_string(),
            DeValue::Boolean(boolean) => boolean.to_string(),
            DeValue::Datetime(_) => "a date or time".into(),
            DeValue::Array(_) => "a list".into(),
            DeValue::Table(_) => "a table".into(),
        };
        self.error(format!("`{}` cannot be {found}", self.key), format!("write {expected}"));
        None
    }

    /// Reports that the value names a `[section.NAME]` that does not exist.
    pub(crate) fn undefined<'b>(
        self,
        section: &str,
        name: &str,
        defined: impl Iterator<Item = &'b str>,
    ) {
        let may_suggest = self.document.error_count() < MAX_SUGGESTIONS;
        let fix = match closest_match(name, defined.take_while(|_| may_suggest)) {
            Some(similar) => format!("did you mean \"{similar}\"?"),
            None => format!("add a [{section}.{name}] section"),
        };
        self.error(format!("there is no {section} named \"{name}\""), fix);
    }

    /// Returns what the value was converted to, if it could be converted and the model allows it.
    pub(crate) fn check<T: Borrow<U>, U: ?Sized>(
        self,
        converted: Option<T>,
        predicate: Predicate<U>,
    ) -> Option<T> {
        let allowed = converted.filter(|value| predicate.allows(value.borrow()));
        allowed.or_else(|| self.expected(predicate.expected))
    }

    /// Reads text exactly as it is written.
    pub(crate) fn exact_text(self) -> Option<&'a str> {
        let text = self.toml.as_str().or_else(|| self.expected("text in quotes"))?;
        if text.contains(char::REPLACEMENT_CHARACTER) {
            let message = format!("`{}` holds bytes that are not UTF-8", self.key);
            self.error(message, "save the file as UTF-8");
            return None;
        }
        Some(text)
    }

    /// Reads text that is not empty, and trims it.
    pub fn text(self) -> Option<&'a str> {
        self.check(Some(self.exact_text()?.trim()), constraints::NON_EMPTY)
    }

    /// Reads text, as [`Self::text`] does, that must also pass a test.
    pub(crate) fn checked_text(self, predicate: Predicate<str>) -> Option<String> {
        self.check(Some(self.text()?.to_owned()), predicate)
    }

    /// Reads a path, which is relative to the document.
    pub(crate) fn path(self) -> Option<PathBuf> {
        self.text().map(|path| self.document.resolve(path))
    }

    /// Reads the path of a file that a push includes. Returns it with the file's location on disk.
    pub(crate) fn file(self) -> Option<(PathBuf, PathBuf)> {
        let path = self.path()?;
        let report = |error| {
            self.error(format!("cannot read {}: {error}", path.display()), "correct the path")
        };
        let found = self.document.files.locate(&path).map_err(report).ok()?;
        Some((path, found))
    }

    /// Reads a domain name.
    pub fn name(self) -> Option<Name> {
        let text = self.text()?;
        let report = |cause| {
            let message = format!("\"{text}\" is not a domain name: {cause}");
            self.error(message, format!("write {}", constraints::DOMAIN_NAME.expected));
        };
        parse_name(text).map_err(report).ok()
    }

    /// Reads the IP address of one host.
    pub(crate) fn ip(self) -> Option<IpAddr> {
        self.check(self.text()?.parse::<IpAddr>().ok(), constraints::HOST_IP)
    }

    /// Reads an IP address with an optional port.
    pub(crate) fn socket_address(self, default_port: u16) -> Option<SocketAddr> {
        let text = self.toml.as_str().unwrap_or_default().trim();
        let with_default_port = || {
            let ip = text.trim_matches(['[', ']']).parse().ok()?;
            Some(SocketAddr::new(ip, default_port))
        };
        text.parse().ok().or_else(with_default_port).or_else(|| {
            self.expected(format!(
                "an IP address and port, such as \"127.0.0.1:{default_port}\" or \"[::1]:{default_port}\""
            ))
        })
    }

    /// Reads the IP address or host name of an endpoint.
    pub(crate) fn address(self) -> Option<Address> {
        let text = self.text()?;
        let report = |cause| {
            let message = format!("\"{text}\" cannot be an endpoint: {cause}");
            self.error(message, format!("write {}", constraints::ADDRESS.expected));
        };
        text.parse().map_err(report).ok()
    }

    /// Reads a network in CIDR form, or one address.
    pub fn network(self) -> Option<Network> {
        let text = self.text()?;
        let report = |cause| self.error(format!("\"{text}\" {cause}"), "correct it");
        let network: Network = text.parse().map_err(report).ok()?;

        if text.split_once('/').is_some_and(|(address, _)| address.parse() != Ok(network.address()))
        {
            let message = format!("{text} has bits set beyond its prefix");
            self.document.warn(self.line(), message, format!("write {network} if that is meant"));
        }
        Some(network)
    }

    /// Reads a public key. An error does not quote the text, which may be a private key.
    pub(crate) fn public_key(self) -> Option<PublicKey> {
        let report =
            |cause| self.error(cause, "write what `windrose key` prints on the other machine");
        self.text()?.parse().map_err(report).ok()
    }

    pub(crate) fn boolean(self) -> Option<bool> {
        self.toml.as_bool().or_else(|| self.expected("true or false, without quotes"))
    }

    /// Reads an integer within a range.
    pub fn integer(self, range: RangeInclusive<u32>) -> Option<u32> {
        let bounds = f64::from(*range.start())..=f64::from(*range.end());
        match self.as_number() {
            Some(number) if number.fract() == 0.0 && bounds.contains(&number) => {
                Some(number as u32)
            }
            _ => self.expected(format!("{}, without quotes", describe_integers(&range))),
        }
    }

    /// Reads a number within a range, which `expected` describes.
    pub fn number(self, range: RangeInclusive<f64>, expected: &str) -> Option<f64> {
        self.as_number().filter(|number| range.contains(number)).or_else(|| self.expected(expected))
    }

    /// Reads a number that must pass a test.
    pub(crate) fn checked_number(self, predicate: Predicate<f64>) -> Option<f64> {
        self.check(self.as_number(), predicate)
    }

    /// Reads a duration within a range. A bare number is in seconds.
    pub fn duration(self, range: RangeInclusive<Duration>) -> Option<Duration> {
        let duration = self.as_duration().filter(|duration| range.contains(duration));
        duration.or_else(|| self.expected(describe_durations(&range)))
    }

    /// Reads a number of bytes, or text such as `100MB` or `1 GiB`.
    pub(crate) fn size(self, predicate: Predicate<u64>) -> Option<u64> {
        let bytes = self.as_number().or_else(|| parse_size(self.toml.as_str()?));
        self.check(bytes.map(|bytes| bytes as u64), predicate)
    }

    /// Reads a TTL, and returns it in seconds.
    pub fn ttl(self) -> Option<u32> {
        let ttl = self.as_duration().and_then(duration_to_ttl);
        ttl.or_else(|| self.expected("a whole number of seconds, such as 30, \"30s\" or \"5m\""))
    }

    /// Reads one of a few words, in any letter case.
    pub fn choice<T: Copy>(self, choices: &[(&str, T)]) -> Option<T> {
        let text = self.toml.as_str().unwrap_or_default().trim();
        let found = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text));
        found.map(|&(_, choice)| choice).or_else(|| {
            let words: Vec<_> = choices.iter().map(|(word, _)| format!("\"{word}\"")).collect();
            self.expected(format!("one of {}", words.join(", ")))
        })
    }

    /// Reads the name of one of an enum's variants, in any letter case.
    pub(crate) fn variant<T: VariantArray + Copy + Into<&'static str>>(self) -> Option<T> {
        let choices: Vec<_> =
            T::VARIANTS.iter().map(|&variant| (variant.into(), variant)).collect();
        self.choice(&choices)
    }

    /// Iterates over the items of a list. Any other value counts as a list of one.
    pub fn items(self) -> impl Iterator<Item = Self> {
        let list = self.toml.as_array();
        let items =
            list.into_iter().flatten().map(move |item| Self::new(self.document, self.key, item));
        items.chain(list.is_none().then_some(self))
    }

    /// Iterates over the items of a list, and reports an empty one.
    pub fn non_empty_items(self) -> impl Iterator<Item = Self> {
        self.non_empty().items()
    }

    /// Reports an empty list, for a key whose empty list the model cannot tell from an absent one.
    pub(crate) fn non_empty(self) -> Self {
        if self.items().next().is_none() {
            self.error(format!("`{}` is empty", self.key), "add to it, or remove it");
        }
        self
    }

    /// Reads the items of a list, as [`Self::read_each`] does.
    pub(crate) fn read_items<T>(self, read: impl FnMut(Self) -> Option<T>) -> Vec<T> {
        self.read_each(self.items(), read)
    }

    /// Reads the items of this list or table. It records those for which `read` returns none, so
    /// that a position in the result can be traced back to its item.
    pub(crate) fn read_each<T>(
        self,
        items: impl Iterator<Item = Self>,
        mut read: impl FnMut(Self) -> Option<T>,
    ) -> Vec<T> {
        let read_or_skip = |item: Self| {
            let errors_before = self.document.error_count();
            let result = read(item);
            if result.is_none() {
                let mut gaps = self.document.gaps.borrow_mut();
                gaps.skipped.insert(item.id());
                if self.document.error_count() > errors_before {
                    gaps.incomplete.insert(self.id());
                }
            }
            result
        };
        items.filter_map(read_or_skip).collect()
    }

    /// Reads a table. `form` shows how it is written, for the fix of an error.
    pub fn table(self, form: &str) -> Option<Table<'a>> {
        let entries = self.toml.as_table().or_else(|| self.expected(form))?;
        Some(Table::new(self.document, entries, self.line()))
    }

    fn as_number(self) -> Option<f64> {
        match self.toml {
            DeValue::Integer(integer) => {
                Some(i64::from_str_radix(integer.as_str(), integer.radix()).ok()? as f64)
            }
            DeValue::Float(float) => {
                float.as_str().parse().ok().filter(|number: &f64| number.is_finite())
            }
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

/// Parses a size with a decimal or binary unit, and returns it in bytes.
fn parse_size(text: &str) -> Option<f64> {
    let text = text.trim().to_ascii_lowercase();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = unit.strip_suffix('b').unwrap_or(unit);
    let (prefix, base) = unit.strip_suffix('i').map_or((unit, 1000f64), |prefix| (prefix, 1024.0));

    let power = ["", "k", "m", "g", "t"].iter().position(|known| *known == prefix)?;
    Some(number.trim().parse::<f64>().ok()? * base.powi(power as i32))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_have_decimal_or_binary_units() {
        assert_eq!(parse_size("100MB"), Some(1e8));
        assert_eq!(parse_size(" 1.5 KiB"), Some(1536.0));
        assert_eq!(parse_size("12"), Some(12.0));
        assert_eq!(parse_size("1 litre"), None);
    }
}
