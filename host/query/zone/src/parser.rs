//! Parses the directives and records of a zone file into a [`Draft`].

use std::ffi::OsStr;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use windrose_dns::{MAX_TTL, NameBuf, RecordType, name};
use windrose_source::{Files, Problems, SourceLocation, read_text};

use crate::draft::{Draft, Source};
use crate::error::{Result, parse_error, quote};
use crate::header::{RecordHeader, parse_header, parse_ttl};
use crate::lexer::{Entry, Lexer, Token};
use crate::lint::Warning;
use crate::route53::{RoutedData, RoutedRecord, Routing};
use crate::{generate, limits, lint, rdata, windows};

/// The state that an included file can change without affecting its includer (RFC 1035 §5.1).
#[derive(Clone)]
struct Scope {
    origin: NameBuf,
    /// The owner that an indented record inherits, or `None` before the first record. After an
    /// invalid owner it is `Err`, and the records that inherit it are checked but not kept.
    owner: Option<std::result::Result<NameBuf, ()>>,
}

pub(crate) struct Parser<'a> {
    draft: &'a mut Draft,
    files: &'a Files,
    problems: &'a mut Problems,
    /// The TTL that `$TTL` has set.
    default_ttl: Option<u32>,
    /// The last TTL that a record stated.
    last_ttl: Option<u32>,
    /// Whether the zone was written by Windows, where the SOA's MINIMUM is always the default TTL.
    is_from_windows: bool,
    /// The canonical paths of the files being parsed, outermost first.
    include_stack: Vec<PathBuf>,
    bytes_left: usize,
    records_left: usize,
    generate_steps_left: u64,
    /// The value of `problems.errors` at which parsing stops.
    max_errors: usize,
    /// Whether a limit has been exceeded, after which nothing more is parsed.
    is_aborted: bool,
    /// The RDATA of the current record.
    rdata: Vec<u8>,
}

impl<'a> Parser<'a> {
    /// Parses the file at `path` into `draft`, or `text` in its place. An error means that the file
    /// itself could not be read; errors inside it go to `problems`.
    pub(crate) fn parse(
        draft: &'a mut Draft,
        path: &Path,
        text: Option<&[u8]>,
        files: &'a Files,
        problems: &'a mut Problems,
    ) -> Result {
        let scope = Scope { origin: draft.origin().iter().copied().collect(), owner: None };
        let mut parser = Self {
            max_errors: problems.errors + limits::MAX_ERRORS,
            draft,
            files,
            problems,
            default_ttl: None,
            last_ttl: None,
            is_from_windows: false,
            include_stack: Vec::new(),
            bytes_left: limits::MAX_FILE_BYTES,
            records_left: limits::MAX_RECORDS,
            generate_steps_left: limits::MAX_GENERATED_RECORDS,
            is_aborted: false,
            rdata: Vec::new(),
        };

        match text {
            Some(text) => parser.parse_text(path, text, scope)?,
            None => parser.parse_file(path, scope)?,
        }
        if parser.is_aborted {
            // Validating the records before the limit would only delay the error.
            parser.draft.clear();
        }
        Ok(())
    }

    fn parse_file(&mut self, path: &Path, scope: Scope) -> Result {
        let read_error = |error: std::io::Error| {
            let fix = match error.kind() {
                ErrorKind::NotFound => {
                    "correct the path, which is relative to the file that names it"
                }
                ErrorKind::PermissionDenied => "let the server's user read it",
                ErrorKind::FileTooLarge => "split the zone",
                _ => "name a zone file",
            };
            parse_error(format!("cannot read {}: {error}", path.display()), fix)
        };
        let canonical =
            self.files.locate(path).and_then(std::fs::canonicalize).map_err(read_error)?;
        if self.include_stack.contains(&canonical) {
            return Err(parse_error(
                format!("{} includes itself", path.display()),
                "remove this line",
            ));
        }

        let mut text = read_text(&canonical, limits::MAX_FILE_BYTES).map_err(read_error)?;
        if windows::has_banner(&text) {
            self.is_from_windows = true;
            if let Some(converted) = windows::convert_escapes(&text) {
                text = converted;
                self.problems.warn(
                    SourceLocation { file: path, line: 0 },
                    "the file is from Windows, so escapes such as \\040 are read as octal",
                    "if they are decimal, remove the comment `Database file` at its top",
                );
            }
        }

        self.include_stack.push(canonical);
        let result = self.parse_text(path, &text, scope);
        self.include_stack.pop();
        result
    }

    fn parse_text(&mut self, path: &Path, text: &[u8], mut scope: Scope) -> Result {
        let file = self.draft.add_file(path).inspect_err(|_| self.is_aborted = true)?;
        self.bytes_left = self.bytes_left.checked_sub(text.len()).ok_or_else(|| {
            self.is_aborted = true;
            let message = format!("the zone's files exceed {} MiB", limits::MAX_FILE_BYTES >> 20);
            parse_error(message, "split the zone")
        })?;

        let is_ascii = text.is_ascii();
        let mut lexer = Lexer::new(text);
        let mut entry = Entry::default();
        while !self.is_aborted
            && let Some(lexed) = lexer.next(&mut entry)
        {
            let location = SourceLocation { file: path, line: entry.line };
            let source = Source { file, line: entry.line };
            let result =
                lexed.and_then(|()| self.parse_entry(&entry, &mut scope, location, source));

            let non_ascii = if is_ascii { None } else { lint::check_non_ascii(&entry.tokens) };
            match (result, non_ascii) {
                // The non-ASCII text is the likely cause of the error, so suggest fixing that.
                (Err(error), Some(warning)) => {
                    self.problems.error(location, error.message, warning.fix)
                }
                (Err(error), None) => self.problems.error(location, error.message, error.fix),
                (Ok(()), Some(warning)) => {
                    self.problems.warn(location, warning.message, warning.fix)
                }
                (Ok(()), None) => {}
            }
            self.is_aborted |= self.problems.errors >= self.max_errors;
        }
        Ok(())
    }

    fn parse_entry(
        &mut self,
        entry: &Entry,
        scope: &mut Scope,
        location: SourceLocation,
        source: Source,
    ) -> Result {
        let [first, rest @ ..] = &entry.tokens[..] else { return Ok(()) };
        if first.text.starts_with(b"$") && !first.quoted {
            return self.parse_directive(first.text, rest, scope, location, source);
        }

        let result = self.parse_record(entry, scope, location, source);
        if result.is_err() && lint::looks_like_comment(first.text) {
            return Err(parse_error("this line is not a record", "start a comment with `;`"));
        }
        result
    }

    fn parse_record(
        &mut self,
        entry: &Entry,
        scope: &mut Scope,
        location: SourceLocation,
        source: Source,
    ) -> Result {
        let mut tokens = &entry.tokens[..];
        let mut warning = None;
        if !entry.indented
            && let Some(first) = tokens.split_off_first()
        {
            let owner = rdata::parse_name(first.text, &scope.origin);
            scope.owner = Some(owner.as_ref().map(NameBuf::clone).map_err(drop));
            warning = lint::check_owner(first.text, &owner?, self.draft.origin(), tokens);
        }
        let owner = scope.owner.as_ref().ok_or_else(|| {
            parse_error("the first record has no name", "start the line with a name, or with @")
        })?;

        let routing = Routing::parse(entry.comment);
        let after_owner = tokens;
        let header = match parse_header(&mut tokens, entry.indented) {
            Ok(header) => header,
            Err(error) => {
                if let Some(warning) = windows::check_wins(after_owner) {
                    self.problems.warn(location, warning.message, warning.fix);
                    return Ok(());
                }
                let data = RoutedData::parse_alias(after_owner, &scope.origin)?.ok_or(error)?;
                let Ok(owner) = owner else { return Ok(()) };
                if self.admit(owner, false, location)? {
                    self.add_routed(owner, data, routing, source)?;
                }
                return Ok(());
            }
        };
        self.rdata.clear();
        let flaw = rdata::encode(header.record_type, tokens, &scope.origin, &mut self.rdata)?;

        if let Some(warning) = warning.or_else(|| lint::check_rdata(header.record_type, tokens)) {
            self.problems.warn(location, warning.message, warning.fix);
        }
        let Ok(owner) = owner else { return Ok(()) };
        if self.add_record(owner, header, flaw, location, source)? && routing.is_some() {
            let data = RoutedData::of_record(header.record_type, &self.rdata);
            self.add_routed(owner, data, routing, source)?;
        }
        Ok(())
    }

    /// Adds the record whose RDATA is in `self.rdata`, and returns whether it is to be served. If
    /// it has a `flaw`, only its name is added.
    fn add_record(
        &mut self,
        owner: &[u8],
        header: RecordHeader,
        flaw: Option<Warning>,
        location: SourceLocation,
        source: Source,
    ) -> Result<bool> {
        let ttl = self.resolve_ttl(header)?;
        if !self.admit(owner, header.record_type == RecordType::SOA, location)? {
            return Ok(false);
        }

        let added = match flaw.or_else(|| lint::check_hashed_owner(header.record_type, owner)) {
            Some(Warning { message, fix }) => {
                self.problems.warn(location, format!("{}: {message}", name::to_text(owner)), fix);
                self.draft.add_name(owner).map(|_| false)
            }
            None => self
                .draft
                .add_record(owner, header.record_type, ttl, &self.rdata, source)
                .map(|()| true),
        };
        added.inspect_err(|_| self.is_aborted = true)
    }

    fn add_routed(
        &mut self,
        owner: &[u8],
        data: RoutedData,
        routing: Option<Routing>,
        source: Source,
    ) -> Result {
        let node = self.draft.add_name(owner).inspect_err(|_| self.is_aborted = true)?;
        self.draft.routed.push(RoutedRecord { node, source, data, routing });
        Ok(())
    }

    /// Counts a record against the limit, and returns whether it is inside the zone.
    fn admit(&mut self, owner: &[u8], is_soa: bool, location: SourceLocation) -> Result<bool> {
        // Out-of-zone records count too, because they take as long to parse.
        self.records_left = self.records_left.checked_sub(1).ok_or_else(|| {
            self.is_aborted = true;
            parse_error(
                format!("the zone has more than {} records", limits::MAX_RECORDS),
                "split the zone",
            )
        })?;

        if !name::is_within(owner, self.draft.origin()) {
            let owner = name::to_text(owner);
            let zone = name::to_text(self.draft.origin());
            if is_soa {
                let message = format!("this is the SOA of {owner}, but the zone is {zone}");
                return Err(parse_error(message, "make the zone's name and its file agree"));
            }

            let message = format!("{owner} is outside the zone {zone}, so it is ignored");
            self.problems.warn(location, message, "remove the record, or the name's trailing dot");
            return Ok(false);
        }
        Ok(true)
    }

    /// Returns a record's TTL. The default is `$TTL` (RFC 2308 §4), or else the last TTL stated
    /// (RFC 1035 §5.1). An old file with neither starts with an SOA whose MINIMUM is the default.
    fn resolve_ttl(&mut self, header: RecordHeader) -> Result<u32> {
        self.last_ttl = header.ttl.or(self.last_ttl);
        let has_default =
            self.default_ttl.is_some() || self.last_ttl.is_some() && !self.is_from_windows;
        if !has_default && header.record_type == RecordType::SOA {
            let minimum = self.rdata.last_chunk().copied().map(u32::from_be_bytes);
            self.default_ttl = minimum.map(|minimum| minimum.min(MAX_TTL));
        }

        header.ttl.or(self.default_ttl).or(self.last_ttl).ok_or_else(|| {
            // Report this only once.
            self.last_ttl = Some(0);
            parse_error("the record has no TTL", "add a line such as `$TTL 1h` above it")
        })
    }

    fn parse_directive(
        &mut self,
        directive: &[u8],
        arguments: &[Token],
        scope: &mut Scope,
        location: SourceLocation,
        source: Source,
    ) -> Result {
        let usage =
            |fix| Err(parse_error(format!("{} has the wrong arguments", quote(directive)), fix));
        match (&directive.to_ascii_uppercase()[..], arguments) {
            (b"$ORIGIN", [origin]) => {
                scope.origin = rdata::parse_name(origin.text, &scope.origin)?;
                if let Some(warning) =
                    lint::check_owner(origin.text, &scope.origin, self.draft.origin(), &[])
                {
                    self.problems.warn(location, warning.message, warning.fix);
                }
                Ok(())
            }
            (b"$ORIGIN", _) => usage("write $ORIGIN example.com."),
            (b"$TTL", [ttl]) => {
                // An invalid TTL still sets a default, so that later records are not reported too.
                self.default_ttl = Some(0);
                self.default_ttl = Some(parse_ttl(ttl.text)?);
                Ok(())
            }
            (b"$TTL", _) => usage("write $TTL 1h"),
            (b"$INCLUDE", [file, origin @ ..]) if origin.len() <= 1 => {
                let mut inner = scope.clone();
                if let [origin] = origin {
                    inner.origin = rdata::parse_name(origin.text, &scope.origin)?;
                }
                self.include(Path::new(OsStr::from_bytes(file.text)), location.file, inner)
            }
            (b"$INCLUDE", _) => usage("write $INCLUDE FILE, or $INCLUDE FILE ORIGIN"),
            (b"$GENERATE", [range, owner, rest @ ..]) => {
                self.generate(range.text, owner.text, rest, &scope.origin, location, source)
            }
            (b"$GENERATE", _) => usage("write $GENERATE 1-9 host$ A 192.0.2.$"),
            _ => Err(parse_error(
                format!("{} is not a directive", quote(directive)),
                "use $ORIGIN, $TTL, $INCLUDE or $GENERATE",
            )),
        }
    }

    /// Handles `$INCLUDE`. The path is relative to the including file or, failing that, to the
    /// main zone file: BIND uses its working directory, which is usually the main file's.
    fn include(&mut self, file: &Path, includer: &Path, scope: Scope) -> Result {
        if self.include_stack.len() > limits::MAX_INCLUDE_DEPTH {
            self.is_aborted = true;
            let message =
                format!("includes are nested more than {} deep", limits::MAX_INCLUDE_DEPTH);
            return Err(parse_error(message, "include the file from higher up"));
        }

        let candidates =
            [includer, self.draft.main_file()].map(|base| base.with_file_name("").join(file));
        let exists =
            |path: &&PathBuf| self.files.locate(path).is_ok_and(|located| located.exists());
        let path = candidates.iter().find(exists).unwrap_or(&candidates[0]);
        self.parse_file(path, scope)
    }

    /// Handles `$GENERATE`.
    fn generate(
        &mut self,
        range: &[u8],
        owner_template: &[u8],
        mut tokens: &[Token],
        origin: &[u8],
        location: SourceLocation,
        source: Source,
    ) -> Result {
        let header = parse_header(&mut tokens, false)?;
        // RDATA with several fields is quoted as a whole, with its own quotes escaped.
        let [rdata_token] = tokens else {
            return Err(parse_error("$GENERATE takes one field of data", "put the data in quotes"));
        };
        let rdata_template = generate::unescape_quotes(rdata_token.text);

        let mut owner_text = Vec::new();
        let mut rdata_text = Vec::new();
        for value in generate::parse_range(range, &mut self.generate_steps_left)? {
            generate::expand(owner_template, value, &mut owner_text)?;
            generate::expand(&rdata_template, value, &mut rdata_text)?;

            let mut entry = Entry::default();
            Lexer::new(&rdata_text).next(&mut entry).transpose()?;
            self.rdata.clear();
            let flaw = rdata::encode(header.record_type, &entry.tokens, origin, &mut self.rdata)?;

            let owner = rdata::parse_name(&owner_text, origin)?;
            self.add_record(&owner, header, flaw, location, source)?;
        }
        Ok(())
    }
}
