//! A zone's records as they were read, each with the line that it came from.

use std::path::{Path, PathBuf};

use windrose_dns::RecordType;
use windrose_source::{Files, Problems, SourceLocation};

use crate::reader::Reader;
use crate::slip::{Result, slip};
use crate::tree::{APEX, Tree};
use crate::{Timers, Zone, advice, limits, packing};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Source {
    /// An index into the draft's files.
    pub(crate) file: u16,
    pub(crate) line: u32,
}

#[derive(Clone, Copy)]
pub(crate) struct Record {
    pub(crate) node: u32,
    pub(crate) record_type: RecordType,
    pub(crate) ttl: u32,
    pub(crate) source: Source,
    start: u32,
    length: u16,
}

/// A service, to be laid over the records at its name.
pub struct Overlay<'a> {
    /// At or under the zone's name.
    pub name: &'a [u8],
    /// What [`crate::Node::service`] will return.
    pub service: u32,
    /// Whether it answers with A records, and whether with AAAA.
    pub addresses: [bool; 2],
    /// Whether it may answer with a CNAME.
    pub aliases: bool,
    /// Where it is configured.
    pub place: SourceLocation<'a>,
}

pub struct Draft {
    pub(crate) tree: Tree,
    pub(crate) records: Vec<Record>,
    data: Vec<u8>,
    files: Vec<PathBuf>,
    /// Whether every entry could be read. If not, whatever seems to be missing may be in those.
    pub(crate) whole: bool,
}

impl Draft {
    /// It has no records yet.
    pub fn new(origin: &[u8]) -> Self {
        let (records, data, files) = Default::default();
        Self { tree: Tree::new(origin), records, data, files, whole: true }
    }

    /// Stands for a zone that is not to hand. Its [`Zone::is_void`].
    pub fn void(origin: &[u8]) -> Self {
        Self { whole: false, ..Self::new(origin) }
    }

    /// Leaves out what an earlier signer has added, but for its keys: resolvers may still need those.
    pub fn unsign(&mut self) {
        use RecordType as T;
        const SIGNERS: [T; 7] =
            [T::RRSIG, T::NSEC, T::NSEC3, T::NSEC3PARAM, T::CDS, T::CDNSKEY, T::ZONEMD];
        self.records.retain(|it| !SIGNERS.contains(&it.record_type));
    }

    pub fn timers(&self) -> Option<Timers> {
        let soa =
            self.records.iter().find(|it| (it.node, it.record_type) == (APEX, RecordType::SOA));
        Timers::of(self.data(soa?))
    }

    /// Reads the zone `origin` from `path`. If the file itself cannot be read, that is reported
    /// at `named_at`.
    pub fn read(
        origin: &[u8],
        path: &Path,
        files: &Files,
        named_at: SourceLocation,
        problems: &mut Problems,
    ) -> Option<Self> {
        let mut draft = Self::new(origin);
        let errors_before = problems.errors;
        if let Err(slip) = Reader::read(&mut draft, path, files, problems) {
            problems.error(named_at, slip.message, slip.fix);
            return None;
        }
        draft.whole = problems.errors == errors_before;
        Some(draft)
    }

    /// Whether there is a record at or under a name.
    pub fn has(&self, name: &[u8]) -> bool {
        self.tree.find(name).is_some()
    }

    /// Adds a short record that follows from the configuration at `place`. `owner` is within the zone.
    pub fn insert(
        &mut self,
        owner: &[u8],
        (record_type, ttl, data): (RecordType, u32, &[u8]),
        place: SourceLocation,
        problems: &mut Problems,
    ) {
        let file = match self.files.last() {
            Some(last) if last == place.file => Ok(self.files.len() as u16 - 1),
            _ => self.add_file(place.file),
        };
        let source = |file| Source { file, line: place.line };
        if let Err(slip) =
            file.and_then(|file| self.add(owner, record_type, ttl, data, source(file)))
        {
            problems.error(place, slip.message, slip.fix);
        }
    }

    /// Checks the zone as a whole. It is fit to serve only if no error has been reported.
    pub fn finish(mut self, overlays: &[Overlay], problems: &mut Problems) -> Zone {
        for overlay in overlays {
            self.tree.insert(overlay.name);
        }
        // The sort keeps the order of the file within a set, since `start` only grows.
        self.records.sort_unstable_by_key(|it| (it.node, it.record_type, it.start));
        let tree = std::mem::replace(&mut self.tree, Tree::new(windrose_dns::name::ROOT));
        let zone = packing::pack(&self, tree, overlays, problems);
        advice::on_zone(&self, &zone, problems);
        zone
    }

    pub(crate) fn clear(&mut self) {
        (self.tree, self.records, self.data) = (Tree::new(self.origin()), Vec::new(), Vec::new());
    }

    pub(crate) fn origin(&self) -> &[u8] {
        self.tree.name(APEX)
    }

    pub(crate) fn main_file(&self) -> &Path {
        self.place(Source { file: 0, line: 0 }).file
    }

    pub(crate) fn place(&self, source: Source) -> SourceLocation<'_> {
        SourceLocation { file: &self.files[usize::from(source.file)], line: source.line }
    }

    pub(crate) fn data(&self, record: &Record) -> &[u8] {
        &self.data[record.start as usize..][..record.length.into()]
    }

    pub(crate) fn add_file(&mut self, path: &Path) -> Result<u16> {
        if self.files.len() >= limits::FILES {
            let message = format!("the zone includes more than {} files", limits::FILES);
            return Err(slip(message, "join some of them"));
        }
        self.files.push(path.into());
        Ok(self.files.len() as u16 - 1)
    }

    /// `owner` is within the zone, and `data` is at most [`limits::SET_BYTES`] long.
    pub(crate) fn add(
        &mut self,
        owner: &[u8],
        record_type: RecordType,
        ttl: u32,
        data: &[u8],
        source: Source,
    ) -> Result {
        if self.tree.len() > limits::NAMES
            || self.tree.size() + self.data.len() > limits::DATA_BYTES
        {
            let (names, size) = (limits::NAMES, limits::DATA_BYTES >> 20);
            let message = format!("the zone has more than {names} names or {size} MiB of data");
            return Err(slip(message, "split the zone"));
        }
        let (node, start) = (self.tree.insert(owner), self.data.len() as u32);
        self.records.push(Record {
            node,
            record_type,
            ttl,
            source,
            start,
            length: data.len() as u16,
        });
        self.data.extend_from_slice(data);
        Ok(())
    }
}
