//! A zone's parsed records, each with the file and line that it came from.

use std::path::{Path, PathBuf};

use windrose_dns::{RecordType, name};
use windrose_source::{Files, Problems, SourceLocation};

use crate::error::{Result, parse_error};
use crate::names::{APEX, NameTable};
use crate::parser::Parser;
use crate::route53::{self, RoutedRecord};
use crate::{SoaTimers, Zone, builder, limits, lint, wildcards};

/// A compact [`SourceLocation`].
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Source {
    /// An index into the draft's files.
    pub(crate) file: u16,
    pub(crate) line: u32,
}

#[derive(Clone, Copy)]
pub(crate) struct Record {
    /// The owner's index in the name table.
    pub(crate) node: u32,
    pub(crate) record_type: RecordType,
    pub(crate) ttl: u32,
    pub(crate) source: Source,
    rdata_start: u32,
    rdata_length: u16,
}

impl Record {
    fn is_at_apex(&self, record_type: RecordType) -> bool {
        self.node == APEX && self.record_type == record_type
    }
}

/// A service that overrides the zone's records at its name.
pub struct ServiceOverlay<'a> {
    /// The service's name, which is at or below the apex.
    pub name: &'a [u8],
    /// The value that [`crate::Node::service`] will return.
    pub service: u32,
    /// Whether the service answers A queries, and whether it answers AAAA queries.
    pub families: [bool; 2],
    /// Whether the service may answer with a CNAME.
    pub may_be_cname: bool,
    /// Where the service is configured.
    pub location: SourceLocation<'a>,
}

/// A zone that has been parsed, but not yet validated as a whole.
#[derive(Clone)]
pub struct Draft {
    pub(crate) names: NameTable,
    pub(crate) records: Vec<Record>,
    rdata: Vec<u8>,
    /// What only Route 53 can serve as it is meant.
    pub(crate) routed: Vec<RoutedRecord>,
    /// The files that were parsed, followed by the configuration files of inserted records.
    files: Vec<PathBuf>,
    /// How many of `files` were parsed.
    parsed_files: usize,
    /// Whether every entry was parsed. If not, a record that seems to be missing may be in one
    /// that failed.
    pub(crate) is_complete: bool,
    pub(crate) publishes_cds: bool,
}

impl Draft {
    /// Creates a draft without records.
    pub fn new(origin: &[u8]) -> Self {
        Self {
            names: NameTable::new(origin),
            records: Vec::new(),
            rdata: Vec::new(),
            routed: Vec::new(),
            files: Vec::new(),
            parsed_files: 0,
            is_complete: true,
            publishes_cds: true,
        }
    }

    /// Creates a placeholder for a zone whose data is unavailable. See [`Zone::is_unavailable`].
    pub fn unavailable(origin: &[u8]) -> Self {
        Self { is_complete: false, ..Self::new(origin) }
    }

    /// Parses the zone `origin` from the file at `path`. A failure to read that file is reported
    /// at `configured_at`.
    pub fn read(
        origin: &[u8],
        path: &Path,
        files: &Files,
        configured_at: SourceLocation,
        problems: &mut Problems,
    ) -> Option<Self> {
        Self::parse(origin, path, None, files, configured_at, problems)
    }

    /// Parses the zone `origin` from `text`, which must have LF line endings and can include no
    /// file. Problems are reported as in the file at `path`.
    pub fn from_text(
        origin: &[u8],
        path: &Path,
        text: &[u8],
        problems: &mut Problems,
    ) -> Option<Self> {
        let no_files = Files::Bundle(Default::default());
        let location = SourceLocation { file: path, line: 0 };
        Self::parse(origin, path, Some(text), &no_files, location, problems)
    }

    fn parse(
        origin: &[u8],
        path: &Path,
        text: Option<&[u8]>,
        files: &Files,
        configured_at: SourceLocation,
        problems: &mut Problems,
    ) -> Option<Self> {
        let mut draft = Self::new(origin);
        let errors_before = problems.errors;
        if let Err(error) = Parser::parse(&mut draft, path, text, files, problems) {
            problems.error(configured_at, error.message, error.fix);
            return None;
        }

        draft.parsed_files = draft.files.len();
        draft.is_complete = problems.errors == errors_before;
        Some(draft)
    }

    /// Returns the path of the zone file, followed by that of each `$INCLUDE` in the order read.
    ///
    /// The paths are those that were passed to [`Files::locate`], so an include is already joined
    /// to its directory. A file that is included twice is listed twice. One that could not be
    /// read is not listed, and has been reported as an error.
    pub fn files(&self) -> &[PathBuf] {
        &self.files[..self.parsed_files]
    }

    /// Removes the records that a previous signer added. Its keys stay, because resolvers and the
    /// parent may still need them.
    pub fn strip_signatures(&mut self) {
        const SIGNER_TYPES: [RecordType; 5] = [
            RecordType::RRSIG,
            RecordType::NSEC,
            RecordType::NSEC3,
            RecordType::NSEC3PARAM,
            RecordType::ZONEMD,
        ];
        self.records.retain(|record| !SIGNER_TYPES.contains(&record.record_type));
    }

    /// Returns the RDATA of each record of one type at the apex.
    pub fn apex_rdata(&self, record_type: RecordType) -> Vec<Vec<u8>> {
        let records = self.records.iter().filter(|record| record.is_at_apex(record_type));
        records.map(|record| self.rdata(record).to_vec()).collect()
    }

    /// Removes the records of one type at the apex.
    pub fn remove_at_apex(&mut self, record_type: RecordType) {
        self.records.retain(|record| !record.is_at_apex(record_type));
    }

    /// Keeps the zone's keys from being published as CDS and CDNSKEY records.
    pub fn disable_cds(&mut self) {
        self.publishes_cds = false;
    }

    /// Returns the serial and timers of the zone's SOA record.
    pub fn timers(&self) -> Option<SoaTimers> {
        let soa = self.records.iter().find(|record| record.is_at_apex(RecordType::SOA))?;
        SoaTimers::from_rdata(self.rdata(soa))
    }

    /// Returns how many records it holds.
    pub fn record_count(&self) -> usize {
        self.records.len()
    }

    /// Returns whether there is a record at or below `name`.
    pub fn contains(&self, name: &[u8]) -> bool {
        self.names.find(name).is_some()
    }

    /// Adds a record that is derived from the configuration at `location`. `owner` must be inside
    /// the zone, and the RDATA must be short.
    pub fn insert(
        &mut self,
        owner: &[u8],
        (record_type, ttl, rdata): (RecordType, u32, &[u8]),
        location: SourceLocation,
        problems: &mut Problems,
    ) {
        let file = match self.files.last() {
            Some(last) if last == location.file => Ok(self.files.len() as u16 - 1),
            _ => self.add_file(location.file),
        };
        let added = file.and_then(|file| {
            self.add_record(owner, record_type, ttl, rdata, Source { file, line: location.line })
        });

        if let Err(error) = added {
            problems.error(location, error.message, error.fix);
        }
    }

    /// Validates and builds the zone. It must not be served if an error has been reported.
    pub fn finish(mut self, overlays: &[ServiceOverlay], problems: &mut Problems) -> Zone {
        for overlay in overlays {
            self.names.insert(overlay.name);
        }
        route53::resolve(&mut self, overlays, problems);

        // `rdata_start` only grows, so each RRset keeps the order of the file.
        self.records
            .sort_unstable_by_key(|record| (record.node, record.record_type, record.rdata_start));

        let names = std::mem::replace(&mut self.names, NameTable::new(name::ROOT));
        let zone = builder::build(&self, names, overlays, problems);
        lint::check_zone(&self, &zone, problems);
        wildcards::check(&zone, overlays, problems);
        zone
    }

    /// Discards all records.
    pub(crate) fn clear(&mut self) {
        self.names = NameTable::new(self.origin());
        self.records = Vec::new();
        self.rdata = Vec::new();
        self.routed = Vec::new();
    }

    pub(crate) fn origin(&self) -> &[u8] {
        self.names.name(APEX)
    }

    pub(crate) fn main_file(&self) -> &Path {
        &self.files[0]
    }

    pub(crate) fn location(&self, source: Source) -> SourceLocation<'_> {
        SourceLocation { file: &self.files[usize::from(source.file)], line: source.line }
    }

    pub(crate) fn rdata(&self, record: &Record) -> &[u8] {
        &self.rdata[record.rdata_start as usize..][..record.rdata_length.into()]
    }

    /// Registers a file, and returns its index for use in a [`Source`].
    pub(crate) fn add_file(&mut self, path: &Path) -> Result<u16> {
        if self.files.len() >= limits::MAX_FILES {
            let message = format!("the zone includes more than {} files", limits::MAX_FILES);
            return Err(parse_error(message, "merge some of them"));
        }

        self.files.push(path.into());
        Ok(self.files.len() as u16 - 1)
    }

    /// Adds a name, which must be inside the zone, and returns its node.
    pub(crate) fn add_name(&mut self, owner: &[u8]) -> Result<u32> {
        let data_bytes = self.names.byte_len() + self.rdata.len();
        if self.names.len() > limits::MAX_NAMES || data_bytes > limits::MAX_DATA_BYTES {
            let message = format!(
                "the zone has more than {} names or {} MiB of data",
                limits::MAX_NAMES,
                limits::MAX_DATA_BYTES >> 20
            );
            return Err(parse_error(message, "split the zone"));
        }
        Ok(self.names.insert(owner))
    }

    /// Adds a record. `owner` must be inside the zone, and `rdata` must be at most
    /// [`limits::MAX_RRSET_BYTES`] long.
    pub(crate) fn add_record(
        &mut self,
        owner: &[u8],
        record_type: RecordType,
        ttl: u32,
        rdata: &[u8],
        source: Source,
    ) -> Result {
        let node = self.add_name(owner)?;
        self.records.push(Record {
            node,
            record_type,
            ttl,
            source,
            rdata_start: self.rdata.len() as u32,
            rdata_length: rdata.len() as u16,
        });
        self.rdata.extend_from_slice(rdata);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;
    use std::sync::Arc;

    use super::*;

    const ORIGIN: &[u8] = b"\x07example\0";
    const CONFIG: &str = "windrose.toml";

    /// Parses the first of `texts` from a bundle, whose paths differ from those on disk.
    fn parse(texts: &[(&str, &str)], problems: &mut Problems) -> Draft {
        let directory = tempfile::tempdir().unwrap();
        let mut copies = HashMap::new();
        for (index, (path, text)) in texts.iter().enumerate() {
            let copy = directory.path().join(index.to_string());
            std::fs::write(&copy, text).unwrap();
            copies.insert(PathBuf::from(path), copy);
        }

        let files = Files::Bundle(Arc::new(copies));
        let location = SourceLocation { file: Path::new(CONFIG), line: 1 };
        Draft::read(ORIGIN, Path::new(texts[0].0), &files, location, problems).unwrap()
    }

    #[test]
    fn files_lists_the_zone_file_and_its_includes_but_not_the_configuration() {
        let mut problems = Problems::default();
        let texts = [
            ("zones/main", "$INCLUDE parts/one\n"),
            ("zones/parts/one", "$INCLUDE two\n"),
            ("zones/parts/two", "; no records\n"),
        ];
        let mut draft = parse(&texts, &mut problems);

        let location = SourceLocation { file: Path::new(CONFIG), line: 2 };
        draft.insert(ORIGIN, (RecordType::A, 60, &[192, 0, 2, 1]), location, &mut problems);

        assert_eq!(problems.errors, 0);
        assert_eq!(draft.files(), texts.map(|(path, _)| PathBuf::from(path)));
        assert!(Draft::unavailable(ORIGIN).files().is_empty());
    }

    #[test]
    fn a_clone_is_finished_independently_of_its_original() {
        let mut problems = Problems::default();
        let text = "@ 60 SOA a. b. 1 2 3 4 5\n@ NS a.\nwww A 192.0.2.1\n";
        let draft = parse(&[("main", text)], &mut problems);
        let overlay = ServiceOverlay {
            name: b"\x03www\x07example\0",
            service: 7,
            families: [true, false],
            may_be_cname: false,
            location: SourceLocation { file: Path::new(CONFIG), line: 2 },
        };
        let www = overlay.name;

        let steered = draft.clone().finish(&[overlay], &mut problems);
        let plain = draft.finish(&[], &mut problems);

        assert_eq!(steered.get(www).unwrap().service(), Some(7));
        assert!(steered.get(www).unwrap().rrset(RecordType::A).is_none());
        assert_eq!(plain.get(www).unwrap().rrset(RecordType::A).unwrap().first(), [192, 0, 2, 1]);
    }
}
