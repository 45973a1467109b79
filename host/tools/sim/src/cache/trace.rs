//! Queries in the order of their time.

use std::collections::HashMap;
use std::io::Read;
use std::net::IpAddr;
use std::path::Path;

use flate2::read::MultiGzDecoder;
use windrose_cache::{Key, Variant};
use windrose_dns::{Name, RecordType};
use windrose_source::{decode, read_bytes};

use super::{capture, text};

const FILE_BYTES: usize = 2 << 30;
/// For a name whose TTL the trace never shows.
const USUAL_TTL: u32 = 300;

#[derive(Default)]
pub struct Trace {
    pub(super) queries: Vec<Query>,
    /// Each with the longest TTL that was seen for it, since a cache counts it down.
    pub(super) questions: Vec<(Key, Option<u32>)>,
    pub(super) index: HashMap<Key, usize>,
}

#[derive(Clone, Copy)]
pub(super) struct Query {
    /// In milliseconds.
    pub(super) time: u64,
    pub(super) client: IpAddr,
    pub(super) question: u32,
}

impl Trace {
    /// Tells the format by the content, which may be compressed with gzip.
    pub fn read(path: &Path) -> Result<Self, String> {
        let read = || {
            let mut bytes = read_bytes(path, FILE_BYTES).map_err(|it| it.to_string())?;
            if bytes.starts_with(&[0x1f, 0x8b]) {
                let packed = std::mem::take(&mut bytes);
                MultiGzDecoder::new(&packed[..])
                    .take(FILE_BYTES as u64)
                    .read_to_end(&mut bytes)
                    .map_err(|it| it.to_string())?;
            }
            let mut trace = Self::default();
            if !capture::read(&bytes, &mut trace)? {
                text::read(&decode(bytes).map_err(|it| it.to_string())?, &mut trace)?;
            }
            Some(trace.sorted())
                .filter(|it| !it.queries.is_empty())
                .ok_or("it holds no query".to_owned())
        };
        read().map_err(|cause| format!("cannot read {}: {cause}", path.display()))
    }

    /// Its queries, its different questions, those of them without a TTL, and its length in seconds.
    pub fn size(&self) -> [u64; 4] {
        let unknown = self.questions.iter().filter(|it| it.1.is_none()).count();
        [
            self.queries.len() as u64,
            self.questions.len() as u64,
            unknown as u64,
            self.queries.last().map_or(0, |it| it.time / 1000),
        ]
    }

    pub(super) fn ttl(&self, question: usize) -> u32 {
        self.questions[question].1.unwrap_or(USUAL_TTL)
    }

    pub(super) fn question(
        &mut self,
        name: Name,
        record_type: RecordType,
        ttl: Option<u32>,
    ) -> u32 {
        let index = *self
            .index
            .entry(Key { name, variant: Variant::plain(record_type) })
            .or_insert_with_key(|key| {
                self.questions.push((key.clone(), None));
                self.questions.len() - 1
            });
        self.questions[index].1 = self.questions[index].1.max(ttl);
        index as u32
    }

    /// It then begins at 0.
    pub(super) fn sorted(mut self) -> Self {
        self.queries.sort_by_key(|it| it.time);
        let start = self.queries.first().map_or(0, |it| it.time);
        self.queries.iter_mut().for_each(|it| it.time = (it.time - start).min(1 << 48));
        self
    }
}
