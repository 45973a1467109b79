//! A trace: queries in time order.

use std::collections::HashMap;
use std::io::Read;
use std::net::IpAddr;
use std::path::Path;

use flate2::read::MultiGzDecoder;
use windrose_cache::{Key, Variant};
use windrose_dns::{Name, RecordType};
use windrose_source::{decode_text, read_bytes};

use super::{capture, text};

const MAX_FILE_BYTES: usize = 2 << 30;
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
/// The TTL of a question for which the trace never shows one.
const DEFAULT_TTL: u32 = 300;
/// Times are capped at this, so that adding to them cannot overflow.
const MAX_TIME_MS: u64 = 1 << 48;

/// The queries to replay, and the distinct questions that they ask.
#[derive(Default)]
pub struct Trace {
    pub(super) queries: Vec<Query>,
    pub(super) questions: Vec<Question>,
    /// The index of each question in `questions`.
    pub(super) indices: HashMap<Key, usize>,
}

pub(super) struct Question {
    pub(super) key: Key,
    /// The longest TTL that was seen for it, since a cache counts the TTL down.
    ttl: Option<u32>,
}

#[derive(Clone, Copy)]
pub(super) struct Query {
    /// The time in milliseconds.
    pub(super) time: u64,
    pub(super) client: IpAddr,
    /// An index into the trace's questions.
    pub(super) question: u32,
}

impl Trace {
    /// Reads a file, which may be compressed with gzip. The format is detected from the content.
    pub fn read(path: &Path) -> Result<Self, String> {
        read_bytes(path, MAX_FILE_BYTES)
            .map_err(|error| error.to_string())
            .and_then(Self::parse)
            .map_err(|cause| format!("cannot read {}: {cause}", path.display()))
    }

    fn parse(mut bytes: Vec<u8>) -> Result<Self, String> {
        if bytes.starts_with(&GZIP_MAGIC) {
            let compressed = std::mem::take(&mut bytes);
            MultiGzDecoder::new(&compressed[..])
                .take(MAX_FILE_BYTES as u64)
                .read_to_end(&mut bytes)
                .map_err(|error| error.to_string())?;
        }

        let mut trace = Self::default();
        if !capture::read(&bytes, &mut trace)? {
            text::read(&decode_text(bytes).map_err(|error| error.to_string())?, &mut trace)?;
        }

        if trace.queries.is_empty() {
            return Err("it contains no queries".into());
        }
        Ok(trace.sorted())
    }

    /// Returns the number of queries, of distinct questions and of questions without a TTL, and
    /// the trace's length in seconds.
    pub fn size(&self) -> [u64; 4] {
        let without_ttl = self.questions.iter().filter(|question| question.ttl.is_none()).count();
        let seconds = self.queries.last().map_or(0, |query| query.time / 1000);

        [self.queries.len() as u64, self.questions.len() as u64, without_ttl as u64, seconds]
    }

    pub(super) fn ttl(&self, question: usize) -> u32 {
        self.questions[question].ttl.unwrap_or(DEFAULT_TTL)
    }

    /// Adds a question if it is new, records a TTL for it, and returns its index.
    pub(super) fn add_question(
        &mut self,
        name: Name,
        record_type: RecordType,
        ttl: Option<u32>,
    ) -> u32 {
        let key = Key { name, variant: Variant::plain(record_type) };
        let index = *self.indices.entry(key).or_insert_with_key(|key| {
            self.questions.push(Question { key: key.clone(), ttl: None });
            self.questions.len() - 1
        });

        let question = &mut self.questions[index];
        question.ttl = question.ttl.max(ttl);
        index as u32
    }

    /// Sorts the queries by time, and shifts them so that the first is at 0.
    pub(super) fn sorted(mut self) -> Self {
        self.queries.sort_by_key(|query| query.time);

        let start = self.queries.first().map_or(0, |query| query.time);
        for query in &mut self.queries {
            query.time = (query.time - start).min(MAX_TIME_MS);
        }
        self
    }
}
