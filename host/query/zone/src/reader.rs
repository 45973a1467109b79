//! Reads the directives and records of a zone file into a draft.

use std::ffi::OsStr;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use windrose_dns::{MAX_TTL, NameBuf, RecordType, name};
use windrose_source::{Files, Problems, SourceLocation, read_text};

use crate::draft::{Draft, Source};
use crate::head::{Head, read_head, read_ttl};
use crate::lexer::{Entry, Lexer, Token};
use crate::slip::{Result, quote, slip};
use crate::{advice, generate, limits, rdata};

/// What an included file may change for itself alone (RFC 1035 §5.1).
#[derive(Clone)]
struct Scope {
    origin: NameBuf,
    /// None before the first record. `Err` after a faulty one, whose followers are then checked
    /// but not kept.
    owner: Option<std::result::Result<NameBuf, ()>>,
}

pub(crate) struct Reader<'a> {
    draft: &'a mut Draft,
    files: &'a Files,
    problems: &'a mut Problems,
    /// From `$TTL`.
    default_ttl: Option<u32>,
    last_ttl: Option<u32>,
    /// The files being read, outermost first.
    open: Vec<PathBuf>,
    bytes_left: usize,
    records_left: usize,
    steps_left: u64,
    /// The count of errors at which to stop.
    give_up_at: usize,
    /// Set at a limit, past which nothing more is read.
    stopped: bool,
    data: Vec<u8>,
}

impl<'a> Reader<'a> {
    /// An error means that the file itself could not be read.
    pub(crate) fn read(
        draft: &'a mut Draft,
        path: &Path,
        files: &'a Files,
        problems: &'a mut Problems,
    ) -> Result {
        let scope = Scope { origin: draft.origin().iter().copied().collect(), owner: None };
        let mut reader = Self {
            give_up_at: problems.errors + limits::ERRORS,
            draft,
            files,
            problems,
            default_ttl: None,
            last_ttl: None,
            open: Vec::new(),
            bytes_left: limits::FILE_BYTES,
            records_left: limits::RECORDS,
            steps_left: limits::GENERATED,
            stopped: false,
            data: Vec::new(),
        };
        reader.read_file(path, scope)?;
        if reader.stopped {
            // Checking the part before a limit would only delay the refusal.
            reader.draft.clear();
        }
        Ok(())
    }

    fn read_file(&mut self, path: &Path, mut scope: Scope) -> Result {
        let unreadable = |error: std::io::Error| {
            let fix = match error.kind() {
                ErrorKind::NotFound => "correct the path, which starts from the file that names it",
                ErrorKind::PermissionDenied => "let the server's user read it",
                ErrorKind::FileTooLarge => "split the zone",
                _ => "name a zone file",
            };
            slip(format!("cannot read {}: {error}", path.display()), fix)
        };
        let identity =
            self.files.locate(path).and_then(|it| it.canonicalize()).map_err(unreadable)?;
        if self.open.contains(&identity) {
            return Err(slip(format!("{} includes itself", path.display()), "remove this line"));
        }
        let text = read_text(&identity, limits::FILE_BYTES).map_err(unreadable)?;
        let file = self.draft.add_file(path).inspect_err(|_| self.stopped = true)?;
        self.bytes_left = self.bytes_left.checked_sub(text.len()).ok_or_else(|| {
            self.stopped = true;
            let message = format!("the zone's files hold over {} MiB", limits::FILE_BYTES >> 20);
            slip(message, "split the zone")
        })?;

        self.open.push(identity);
        let (mut lexer, mut entry) = (Lexer::new(&text), Entry::default());
        let plain = text.is_ascii();
        while !self.stopped
            && let Some(lexed) = lexer.next(&mut entry)
        {
            let place = SourceLocation { file: path, line: entry.line };
            let source = Source { file, line: entry.line };
            let result = lexed.and_then(|()| self.read_entry(&entry, &mut scope, place, source));
            let odd = if plain { None } else { advice::odd_characters(&entry.tokens) };
            match (result, odd) {
                (Err(error), Some(odd)) => self.problems.error(place, error.message, odd.fix),
                (Err(error), None) => self.problems.error(place, error.message, error.fix),
                (Ok(()), Some(odd)) => self.problems.warn(place, odd.message, odd.fix),
                (Ok(()), None) => {}
            }
            self.stopped |= self.problems.errors >= self.give_up_at;
        }
        self.open.pop();
        Ok(())
    }

    fn read_entry(
        &mut self,
        entry: &Entry,
        scope: &mut Scope,
        place: SourceLocation,
        source: Source,
    ) -> Result {
        let [first, rest @ ..] = &entry.tokens[..] else { return Ok(()) };
        if first.text.starts_with(b"$") && !first.quoted {
            return self.read_directive(first.text, rest, scope, place, source);
        }
        let result = self.read_record(entry, scope, place, source);
        if result.is_err() && (first.text.starts_with(b"#") || first.text.starts_with(b"//")) {
            return Err(slip("this line is not a record", "start a comment with `;`"));
        }
        result
    }

    fn read_record(
        &mut self,
        entry: &Entry,
        scope: &mut Scope,
        place: SourceLocation,
        source: Source,
    ) -> Result {
        let (mut tokens, mut advice) = (&entry.tokens[..], None);
        if let (false, [first, rest @ ..]) = (entry.indented, tokens) {
            let owner = rdata::read_name(first.text, &scope.origin);
            scope.owner = Some(owner.as_ref().map(NameBuf::clone).map_err(drop));
            advice = advice::on_owner(first.text, &owner?, self.draft.origin(), rest);
            tokens = rest;
        }
        let owner = scope.owner.as_ref().ok_or_else(|| {
            slip("the first record has no name", "start the line with a name, or with @")
        })?;
        let head = read_head(&mut tokens, entry.indented)?;
        self.data.clear();
        rdata::encode(head.record_type, tokens, &scope.origin, &mut self.data)?;
        if let Some(advice) = advice.or_else(|| advice::on_data(head.record_type, tokens)) {
            self.problems.warn(place, advice.message, advice.fix);
        }
        owner.as_ref().map_or(Ok(()), |owner| self.keep(owner, head, place, source))
    }

    /// Adds the record whose data has just been encoded.
    fn keep(&mut self, owner: &[u8], head: Head, place: SourceLocation, source: Source) -> Result {
        let ttl = self.settle_ttl(head)?;
        // Records that are left out count too, since they take as long to read.
        self.records_left = self.records_left.checked_sub(1).ok_or_else(|| {
            self.stopped = true;
            slip(format!("the zone has more than {} records", limits::RECORDS), "split the zone")
        })?;
        if !name::is_within(owner, self.draft.origin()) {
            let (owner, zone) = (name::to_text(owner), name::to_text(self.draft.origin()));
            if head.record_type == RecordType::SOA {
                let message = format!("this is the SOA of {owner}, but the zone is {zone}");
                return Err(slip(message, "make the zone's name and its file agree"));
            }
            let message = format!("{owner} is outside the zone {zone}, so it is left out");
            self.problems.warn(place, message, "remove the record, or the name's final dot");
            return Ok(());
        }
        let added = self.draft.add(owner, head.record_type, ttl, &self.data, source);
        added.inspect_err(|_| self.stopped = true)
    }

    /// `$TTL` applies if there is one (RFC 2308 §4), else the last TTL stated (RFC 1035 §5.1).
    /// Files older than both begin with an SOA whose last field is the default.
    fn settle_ttl(&mut self, head: Head) -> Result<u32> {
        self.last_ttl = head.ttl.or(self.last_ttl);
        if self.default_ttl.or(self.last_ttl).is_none() && head.record_type == RecordType::SOA {
            self.default_ttl =
                self.data.last_chunk().map(|&it| u32::from_be_bytes(it).min(MAX_TTL));
        }
        head.ttl.or(self.default_ttl).or(self.last_ttl).ok_or_else(|| {
            // Once is enough to say so.
            self.last_ttl = Some(0);
            slip("the record has no TTL", "add a line such as `$TTL 1h` above it")
        })
    }

    fn read_directive(
        &mut self,
        directive: &[u8],
        arguments: &[Token],
        scope: &mut Scope,
        place: SourceLocation,
        source: Source,
    ) -> Result {
        let usage = |form| Err(slip(format!("{} has the wrong arguments", quote(directive)), form));
        match (&directive.to_ascii_uppercase()[..], arguments) {
            (b"$ORIGIN", [origin]) => {
                scope.origin = rdata::read_name(origin.text, &scope.origin)?;
                if let Some(advice) =
                    advice::on_owner(origin.text, &scope.origin, self.draft.origin(), &[])
                {
                    self.problems.warn(place, advice.message, advice.fix);
                }
                Ok(())
            }
            (b"$ORIGIN", _) => usage("write $ORIGIN example.com."),
            (b"$TTL", [ttl]) => {
                let ttl = read_ttl(ttl.text);
                self.default_ttl = Some(*ttl.as_ref().unwrap_or(&0));
                ttl.map(drop)
            }
            (b"$TTL", _) => usage("write $TTL 1h"),
            (b"$INCLUDE", [file, origin @ ..]) if origin.len() <= 1 => {
                let mut inner = scope.clone();
                if let [origin] = origin {
                    inner.origin = rdata::read_name(origin.text, &scope.origin)?;
                }
                self.include(Path::new(OsStr::from_bytes(file.text)), place.file, inner)
            }
            (b"$INCLUDE", _) => usage("write $INCLUDE FILE, or $INCLUDE FILE ORIGIN"),
            (b"$GENERATE", [range, owner, rest @ ..]) => {
                self.generate(range.text, owner.text, rest, &scope.origin, place, source)
            }
            (b"$GENERATE", _) => usage("write $GENERATE 1-9 host$ A 192.0.2.$"),
            _ => Err(slip(
                format!("{} is not a directive", quote(directive)),
                "use $ORIGIN, $TTL, $INCLUDE or $GENERATE",
            )),
        }
    }

    /// BIND looks in its working folder, which is most often that of the zone's own file, so
    /// that is tried when nothing lies beside the including file.
    fn include(&mut self, file: &Path, includer: &Path, scope: Scope) -> Result {
        if self.open.len() > limits::INCLUDE_DEPTH {
            self.stopped = true;
            let message = format!("includes are nested more than {} deep", limits::INCLUDE_DEPTH);
            return Err(slip(message, "include the file from higher up"));
        }
        let candidates =
            [includer, self.draft.main_file()].map(|it| it.with_file_name("").join(file));
        let path = candidates
            .iter()
            .find(|path| self.files.locate(path).is_ok_and(|it| it.exists()))
            .unwrap_or(&candidates[0]);
        self.read_file(path, scope)
    }

    fn generate(
        &mut self,
        range: &[u8],
        owner: &[u8],
        mut tokens: &[Token],
        origin: &[u8],
        place: SourceLocation,
        source: Source,
    ) -> Result {
        let head = read_head(&mut tokens, false)?;
        let template = match tokens {
            // Data of several fields is quoted as a whole, with its own quotes escaped.
            [only] => generate::unescape_quotes(only.text),
            _ => return Err(slip("$GENERATE takes one field of data", "put the data in quotes")),
        };
        let (mut owner_text, mut data_text) = (Vec::new(), Vec::new());
        for value in generate::range(range, &mut self.steps_left)? {
            generate::expand(owner, value, &mut owner_text)?;
            generate::expand(&template, value, &mut data_text)?;
            let mut data = Entry::default();
            Lexer::new(&data_text).next(&mut data).transpose()?;
            self.data.clear();
            rdata::encode(head.record_type, &data.tokens, origin, &mut self.data)?;
            self.keep(&rdata::read_name(&owner_text, origin)?, head, place, source)?;
        }
        Ok(())
    }
}
