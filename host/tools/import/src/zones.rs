//! Copies zone files with their comments, and rewrites the syntax that only gdnsd accepts: dynamic
//! records, `@Z` and `@F`, and strings over 255 bytes.
//!
//! Included files are inlined, because their meaning depends on the zone that includes them.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use windrose_dns::{Name, name};
use windrose_source::read_text;
use windrose_zone::lexer::{Entry, Lexer, Token};
use windrose_zone::{limits, parse_seconds};

use crate::Notes;
use crate::syntax::Value;

/// The length limit of one character-string.
const MAX_STRING_BYTES: usize = 255;

/// A converted zone file.
pub(crate) struct Zone {
    pub(crate) name: Name,
    /// The new file's path, relative to `windrose.toml`.
    pub(crate) path: String,
    pub(crate) text: Vec<u8>,
    pub(crate) dynamic_records: Vec<DynamicRecord>,
    /// gdnsd's `min_ttl` option, which is the lowest TTL of a dynamic record.
    min_ttl: u32,
    files_read: usize,
}

/// A DYNA or DYNC record.
pub(crate) struct DynamicRecord {
    pub(crate) name: Name,
    /// The record's `plugin!resource`.
    pub(crate) reference: String,
    pub(crate) min_ttl: u32,
    pub(crate) max_ttl: u32,
}

/// The parser state of one input file.
struct Scope<'a> {
    path: &'a Path,
    include_depth: usize,
    /// The origin at the start of the file, which `@F` stands for.
    file_origin: Name,
    origin: Name,
    ttl: u32,
    owner: Name,
    /// Whether the last record in the output has `owner` too, so that the next can inherit it.
    is_owner_written: bool,
}

/// The origin that one of gdnsd's special name suffixes stands for.
enum SpecialOrigin {
    /// `@Z`
    Zone,
    /// `@F`
    File,
}

/// Converts every zone file in `directory`.
pub(crate) fn convert_all(
    directory: &Path,
    options: &Value,
    notes: &mut Notes,
) -> Result<Vec<Zone>> {
    let mut entries = directory
        .read_dir()
        .and_then(Iterator::collect::<Result<Vec<_>, _>>)
        .with_context(|| format!("cannot read {}", directory.display()))?;
    entries.sort_by_key(|entry| entry.file_name());

    let default_ttl = options.parse("zones_default_ttl").unwrap_or(86_400);
    let min_ttl = options.parse("min_ttl").unwrap_or(5);
    let mut zones = Vec::<Zone>::new();
    for entry in entries {
        let path = entry.path();
        let file_name = entry.file_name().to_string_lossy().into_owned();
        if file_name.starts_with('.') || path.is_dir() {
            continue;
        }

        let name = if file_name == "ROOT_ZONE" { ".".into() } else { file_name.replace('@', "/") };
        let name =
            Name::parse(&name).ok().filter(|name| zones.iter().all(|zone| zone.name != *name));
        let Some(name) = name else {
            notes.add(
                path.display(),
                "its name is not a zone name, or duplicates another file's, so it is left out",
            );
            continue;
        };

        let mut zone = Zone {
            name: name.clone(),
            path: format!("zones/{}.zone", file_name.trim_end_matches('.')),
            text: Vec::new(),
            dynamic_records: Vec::new(),
            min_ttl,
            files_read: 0,
        };
        zone.convert_file(&path, name, default_ttl, 0)?;
        zones.push(zone);
    }

    ensure!(!zones.is_empty(), "{} has no zone file", directory.display());
    Ok(zones)
}

impl Zone {
    /// Appends the converted text of one file.
    fn convert_file(
        &mut self,
        path: &Path,
        origin: Name,
        ttl: u32,
        include_depth: usize,
    ) -> Result<()> {
        self.files_read += 1;
        let is_within_limits = include_depth <= limits::MAX_INCLUDE_DEPTH
            && self.files_read <= limits::MAX_FILES
            && self.text.len() <= limits::MAX_FILE_BYTES;
        ensure!(is_within_limits, "the zone includes too much, or a file includes itself");

        let mut text = read_text(path, limits::MAX_FILE_BYTES)
            .with_context(|| format!("cannot read {}", path.display()))?;
        text.push(b'\n');

        let mut scope = Scope {
            path,
            include_depth,
            file_origin: origin.clone(),
            owner: origin.clone(),
            origin,
            ttl,
            is_owner_written: false,
        };
        self.write_defaults(&scope);

        let mut lexer = Lexer::new(&text);
        let mut entry = Entry::default();
        let mut lines = text.split(|&byte| byte == b'\n');
        let mut next_line = 1;
        while let Some(lexed) = lexer.next(&mut entry) {
            // The lines between entries are blank, or contain only comments.
            for line in lines.by_ref().take((entry.line - next_line) as usize) {
                self.write_line(&[line]);
            }
            next_line = lexer.line();
            let entry_lines: Vec<_> =
                lines.by_ref().take((next_line - entry.line) as usize).collect();

            lexed
                .map_err(|error| anyhow!("{}; {}", error.message, error.fix))
                .and_then(|()| self.convert_entry(&entry, &entry_lines, &mut scope))
                .with_context(|| format!("{}:{}", path.display(), entry.line))?;
        }

        for line in lines.filter(|line| !line.is_empty()) {
            self.write_line(&[line]);
        }
        Ok(())
    }

    /// Converts a directive or a record. `lines` is its original text.
    fn convert_entry(&mut self, entry: &Entry, lines: &[&[u8]], scope: &mut Scope) -> Result<()> {
        match &entry.tokens[..] {
            [directive, ttl] if is_keyword(directive, "$TTL") => {
                scope.ttl = parse_ttl(ttl.text)?;
                self.copy_lines(b"", lines);
            }
            [directive, origin] if is_keyword(directive, "$ORIGIN") => {
                scope.origin = self.parse_name(origin, scope)?;
                self.write_line(&[b"$ORIGIN ", fqdn(&scope.origin).as_bytes()]);
            }
            [directive, file, origin @ ..] if is_keyword(directive, "$INCLUDE") => {
                let origin = match origin.first() {
                    Some(origin) => self.parse_name(origin, scope)?,
                    None => scope.origin.clone(),
                };
                let path = scope.path.with_file_name("").join(&*String::from_utf8_lossy(file.text));

                self.copy_lines(b"; ", lines);
                self.convert_file(&path, origin, scope.ttl, scope.include_depth + 1)?;
                scope.is_owner_written = false;
                self.write_defaults(scope);
            }
            [first, ..] if first.text.starts_with(b"$") => bail!("gdnsd has no such directive"),
            _ => self.convert_record(entry, lines, scope)?,
        }
        Ok(())
    }

    fn convert_record(&mut self, entry: &Entry, lines: &[&[u8]], scope: &mut Scope) -> Result<()> {
        let mut fields = &entry.tokens[..];
        if !entry.indented
            && let Some(owner) = fields.split_off_first()
        {
            scope.owner = self.parse_name(owner, scope)?;
        }
        let is_ttl_or_class = |token: &&Token| {
            is_keyword(token, "IN") || token.text.first().is_some_and(u8::is_ascii_digit)
        };
        let (ttl_and_class, type_and_rdata) =
            fields.split_at(fields.iter().take_while(is_ttl_or_class).count());

        if let [record_type, reference] = type_and_rdata
            && (is_keyword(record_type, "DYNA") || is_keyword(record_type, "DYNC"))
        {
            self.add_dynamic_record(ttl_and_class, reference, scope)?;
            self.copy_lines(b"; now a service: ", lines);
            scope.is_owner_written = false;
            return Ok(());
        }

        let is_gdnsd_syntax = |token: &Token| {
            split_special_origin(token).is_some() || token.text.len() > MAX_STRING_BYTES
        };
        let needs_owner = entry.indented && !scope.is_owner_written;
        scope.is_owner_written = true;
        if !needs_owner && !entry.tokens.iter().any(is_gdnsd_syntax) {
            self.copy_lines(b"", lines);
            return Ok(());
        }

        let is_txt = type_and_rdata.first().is_some_and(|token| is_keyword(token, "TXT"));
        let mut line = fqdn(&scope.owner).into_bytes();
        for (index, token) in fields.iter().enumerate() {
            line.push(b' ');
            if is_txt && index > ttl_and_class.len() {
                write_character_strings(token.text, &mut line);
            } else if split_special_origin(token).is_some() {
                line.extend(fqdn(&self.parse_name(token, scope)?).bytes());
            } else if token.quoted {
                line.extend([b"\"", token.text, b"\""].concat());
            } else {
                line.extend(token.text);
            }
        }
        self.write_line(&[&line]);
        Ok(())
    }

    /// Collects a DYNA or DYNC record, whose TTL is written as `MAX` or `MAX/MIN`.
    fn add_dynamic_record(
        &mut self,
        ttl_and_class: &[Token],
        reference: &Token,
        scope: &Scope,
    ) -> Result<()> {
        let mut ttls = ttl_and_class
            .iter()
            .filter(|token| !is_keyword(token, "IN"))
            .flat_map(|token| token.text.split(|&byte| byte == b'/'));
        let max_ttl = ttls.next().map_or(Ok(scope.ttl), parse_ttl)?.max(self.min_ttl);
        let min_ttl = ttls.next().map_or(Ok(max_ttl / 2), parse_ttl)?.clamp(self.min_ttl, max_ttl);

        self.dynamic_records.push(DynamicRecord {
            name: scope.owner.clone(),
            reference: String::from_utf8_lossy(reference.text).into(),
            min_ttl,
            max_ttl,
        });
        Ok(())
    }

    fn parse_name(&self, token: &Token, scope: &Scope) -> Result<Name> {
        let (text, origin) = match split_special_origin(token) {
            Some((text, SpecialOrigin::Zone)) => (text, &self.name),
            Some((text, SpecialOrigin::File)) => (text, &scope.file_origin),
            None => (token.text, &scope.origin),
        };
        if text == b"@" {
            return Ok(origin.clone());
        }
        Ok(Name::from_wire(&name::parse(text, origin).context("invalid name")?))
    }

    /// Writes the scope's `$ORIGIN` and `$TTL`.
    fn write_defaults(&mut self, scope: &Scope) {
        let directives = format!("$ORIGIN {}\n$TTL {}", fqdn(&scope.origin), scope.ttl);
        self.write_line(&[directives.as_bytes()]);
    }

    fn copy_lines(&mut self, prefix: &[u8], lines: &[&[u8]]) {
        for line in lines {
            self.write_line(&[prefix, line]);
        }
    }

    fn write_line(&mut self, parts: &[&[u8]]) {
        self.text.extend(parts.concat());
        self.text.push(b'\n');
    }
}

fn is_keyword(token: &Token, keyword: &str) -> bool {
    !token.quoted && token.text.eq_ignore_ascii_case(keyword.as_bytes())
}

fn parse_ttl(text: &[u8]) -> Result<u32> {
    parse_seconds(text).context("invalid TTL")
}

/// Splits a name that ends in `@Z` or `@F` into its relative part, or `@`, and its origin.
fn split_special_origin<'a>(token: &Token<'a>) -> Option<(&'a [u8], SpecialOrigin)> {
    match token.text {
        _ if token.quoted => None,
        b"@Z" => Some((b"@", SpecialOrigin::Zone)),
        b"@F" => Some((b"@", SpecialOrigin::File)),
        [relative @ .., b'.', b'@', b'Z'] => Some((relative, SpecialOrigin::Zone)),
        [relative @ .., b'.', b'@', b'F'] => Some((relative, SpecialOrigin::File)),
        _ => None,
    }
}

/// Formats a name with its trailing dot.
fn fqdn(name: &Name) -> String {
    if name.len() > 1 { format!("{name}.") } else { ".".into() }
}

/// Writes `text` as quoted strings of at most 255 bytes each. An escape counts as one byte.
fn write_character_strings(mut text: &[u8], line: &mut Vec<u8>) {
    line.push(b'"');
    for count in 0.. {
        let length = match text {
            [] => break,
            [b'\\', b'0'..=b'9', ..] => 4,
            [b'\\', ..] => 2,
            _ => 1,
        };
        if count > 0 && count % MAX_STRING_BYTES == 0 {
            line.extend(b"\" \"");
        }

        let (character, rest) = text.split_at(length.min(text.len()));
        line.extend(character);
        text = rest;
    }
    line.push(b'"');
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_text_is_split_without_breaking_an_escape() {
        let first = "a".repeat(254) + "\\065";
        let mut line = Vec::new();
        write_character_strings(format!("{first}b").as_bytes(), &mut line);

        assert_eq!(String::from_utf8(line).unwrap(), format!("\"{first}\" \"b\""));
    }
}
