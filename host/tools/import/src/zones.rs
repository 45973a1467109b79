//! Copies zone files, with their comments, and rewrites what only gdnsd reads: dynamic records, `@Z` and `@F`,
//! and strings over 255 bytes. Included files are copied in, since what they mean depends on the zone.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use windrose_dns::{Name, name};
use windrose_source::read_text;
use windrose_zone::lexer::{Entry, Lexer, Token};
use windrose_zone::{limits, seconds};

use crate::Notes;
use crate::syntax::Value;

pub(crate) struct Zone {
    pub(crate) name: Name,
    pub(crate) path: String,
    pub(crate) text: Vec<u8>,
    pub(crate) dynamic: Vec<Dynamic>,
    /// The least TTL of a dynamic record.
    floor: u32,
    files: usize,
}

pub(crate) struct Dynamic {
    pub(crate) name: Name,
    /// `plugin!resource`
    pub(crate) reference: String,
    /// The shortest and the longest.
    pub(crate) ttls: [u32; 2],
}

struct Scope {
    /// What `@F` stands for.
    first_origin: Name,
    origin: Name,
    ttl: u32,
    owner: Name,
    /// Whether the last record in the new file has that owner too.
    is_owner_written: bool,
}

pub(crate) fn convert_all(folder: &Path, options: &Value, notes: &mut Notes) -> Result<Vec<Zone>> {
    let entries = folder.read_dir().and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let mut entries = entries.with_context(|| format!("cannot read {}", folder.display()))?;
    entries.sort_by_key(|it| it.file_name());
    let (ttl, floor) = (
        options.parsed("zones_default_ttl").unwrap_or(86_400),
        options.parsed("min_ttl").unwrap_or(5),
    );
    let mut zones = Vec::<Zone>::new();
    for (path, file) in
        entries.iter().map(|it| (it.path(), it.file_name().to_string_lossy().into_owned()))
    {
        if file.starts_with('.') || path.is_dir() {
            continue;
        }
        let name =
            Name::parse(&if file == "ROOT_ZONE" { ".".into() } else { file.replace('@', "/") });
        let Some(name) = name.ok().filter(|name| zones.iter().all(|it| it.name != *name)) else {
            notes.add(
                path.display(),
                "its name is no zone's, or another file's too, so it is left out",
            );
            continue;
        };
        let copy = format!("zones/{}.zone", file.trim_end_matches('.'));
        let mut zone = Zone {
            name: name.clone(),
            path: copy,
            text: Vec::new(),
            dynamic: Vec::new(),
            floor,
            files: 0,
        };
        zone.copy(&path, name, ttl, 0)?;
        zones.push(zone);
    }
    ensure!(!zones.is_empty(), "{} has no zone file", folder.display());
    Ok(zones)
}

impl Zone {
    fn copy(&mut self, path: &Path, origin: Name, ttl: u32, depth: usize) -> Result<()> {
        self.files += 1;
        let is_within_limits = depth <= limits::INCLUDE_DEPTH
            && self.files <= limits::FILES
            && self.text.len() <= limits::FILE_BYTES;
        ensure!(is_within_limits, "the zone includes too much, or a file includes itself");
        let mut text = read_text(path, limits::FILE_BYTES)
            .with_context(|| format!("cannot read {}", path.display()))?;
        text.push(b'\n');
        let (first_origin, owner) = (origin.clone(), origin.clone());
        let mut scope = Scope { first_origin, origin, ttl, owner, is_owner_written: false };
        self.restate(&scope);

        let (mut lexer, mut entry) = (Lexer::new(&text), Entry::default());
        let (mut lines, mut next_line) = (text.split(|&it| it == b'\n'), 1);
        while let Some(read) = lexer.next(&mut entry) {
            let mut take = |until: u32| {
                Vec::from_iter(
                    lines
                        .by_ref()
                        .take((until - std::mem::replace(&mut next_line, until)) as usize),
                )
            };
            take(entry.line).iter().for_each(|line| self.write(&[line]));
            let own = take(lexer.line());
            let converted = read.map_err(|slip| anyhow!("{}; {}", slip.message, slip.fix));
            converted
                .and_then(|()| self.convert(&entry, &own, &mut scope, (path, depth)))
                .with_context(|| format!("{}:{}", path.display(), entry.line))?;
        }
        lines.filter(|it| !it.is_empty()).for_each(|line| self.write(&[line]));
        Ok(())
    }

    /// `lines` are those of the entry.
    fn convert(
        &mut self,
        entry: &Entry,
        lines: &[&[u8]],
        scope: &mut Scope,
        (path, depth): (&Path, usize),
    ) -> Result<()> {
        let is = |token: &Token, word: &str| {
            !token.quoted && token.text.eq_ignore_ascii_case(word.as_bytes())
        };
        let ttl = |text| seconds(text).context("this is no TTL");
        let mut is_changed =
            entry.tokens.iter().any(|it| special(it).is_some() || it.text.len() > 255);
        match &entry.tokens[..] {
            [word, value] if is(word, "$TTL") => scope.ttl = ttl(value.text)?,
            [word, origin] if is(word, "$ORIGIN") => {
                scope.origin = self.name_of(origin, scope)?;
                self.write(&[b"$ORIGIN ", absolute(&scope.origin).as_bytes()]);
                return Ok(());
            }
            [word, file, origin @ ..] if is(word, "$INCLUDE") => {
                let origin = origin
                    .first()
                    .map_or(Ok(scope.origin.clone()), |it| self.name_of(it, scope))?;
                lines.iter().for_each(|line| self.write(&[b"; ", line]));
                self.copy(
                    &path.with_file_name("").join(&*String::from_utf8_lossy(file.text)),
                    origin,
                    scope.ttl,
                    depth + 1,
                )?;
                scope.is_owner_written = false;
                self.restate(scope);
                return Ok(());
            }
            [first, ..] if first.text.starts_with(b"$") => bail!("gdnsd has no such directive"),
            tokens => {
                if let (false, [owner, ..]) = (entry.indented, tokens) {
                    scope.owner = self.name_of(owner, scope)?;
                }
                let fields = &tokens[usize::from(!entry.indented)..];
                let is_head =
                    |it: &&Token| is(it, "IN") || it.text.first().is_some_and(u8::is_ascii_digit);
                let (head, rest) = fields.split_at(fields.iter().take_while(is_head).count());
                if let [kind, reference] = rest
                    && (is(kind, "DYNA") || is(kind, "DYNC"))
                {
                    let mut given = head
                        .iter()
                        .filter(|it| !is(it, "IN"))
                        .flat_map(|it| it.text.split(|&it| it == b'/'));
                    let longest = given.next().map_or(Ok(scope.ttl), ttl)?.max(self.floor);
                    let shortest =
                        given.next().map_or(Ok(longest / 2), ttl)?.clamp(self.floor, longest);
                    let reference = String::from_utf8_lossy(reference.text).into();
                    self.dynamic.push(Dynamic {
                        name: scope.owner.clone(),
                        reference,
                        ttls: [shortest, longest],
                    });
                    lines.iter().for_each(|line| self.write(&[b"; now a service: ", line]));
                    scope.is_owner_written = false;
                    return Ok(());
                }
                is_changed |= entry.indented && !scope.is_owner_written;
                scope.is_owner_written = true;
                if is_changed {
                    let is_text = rest.first().is_some_and(|it| is(it, "TXT"));
                    let mut line = absolute(&scope.owner).into_bytes();
                    for (index, token) in fields.iter().enumerate() {
                        line.push(b' ');
                        match special(token) {
                            _ if is_text && index > head.len() => {
                                put_strings(token.text, &mut line)
                            }
                            Some(_) => line.extend(absolute(&self.name_of(token, scope)?).bytes()),
                            None if token.quoted => {
                                line.extend([b"\"", token.text, b"\""].concat())
                            }
                            None => line.extend(token.text),
                        }
                    }
                    self.write(&[&line]);
                    return Ok(());
                }
            }
        }
        lines.iter().for_each(|line| self.write(&[line]));
        Ok(())
    }

    fn name_of(&self, token: &Token, scope: &Scope) -> Result<Name> {
        let (text, origin) = match special(token) {
            Some((text, b'Z')) => (text, &self.name),
            Some((text, _)) => (text, &scope.first_origin),
            None => (token.text, &scope.origin),
        };
        Ok(if text == b"@" {
            origin.clone()
        } else {
            Name::from_wire(&name::parse(text, origin).context("this is no name")?)
        })
    }

    fn restate(&mut self, scope: &Scope) {
        self.write(
            &[format!("$ORIGIN {}\n$TTL {}", absolute(&scope.origin), scope.ttl).as_bytes()],
        );
    }

    fn write(&mut self, parts: &[&[u8]]) {
        self.text.extend(parts.concat());
        self.text.push(b'\n');
    }
}

/// For a name that ends in `@Z` or `@F`: what stands before that, or `@`, and the letter.
fn special<'a>(token: &Token<'a>) -> Option<(&'a [u8], u8)> {
    match token.text {
        _ if token.quoted => None,
        [b'@', letter @ (b'Z' | b'F')] => Some((b"@", *letter)),
        [head @ .., b'.', b'@', letter @ (b'Z' | b'F')] => Some((head, *letter)),
        _ => None,
    }
}

fn absolute(name: &Name) -> String {
    if name.len() > 1 { format!("{name}.") } else { ".".into() }
}

/// Splits text into quoted strings of 255 bytes.
fn put_strings(mut text: &[u8], line: &mut Vec<u8>) {
    line.push(b'"');
    for count in 0.. {
        let length = match text {
            [] => break,
            [b'\\', b'0'..=b'9', ..] => 4,
            [b'\\', ..] => 2,
            _ => 1,
        };
        let (byte, rest) = text.split_at(length.min(text.len()));
        line.extend(if count > 0 && count % 255 == 0 { &b"\" \""[..] } else { &[] });
        line.extend(byte);
        text = rest;
    }
    line.push(b'"');
}
