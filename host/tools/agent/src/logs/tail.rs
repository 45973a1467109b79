//! Reads the lines that are appended to a file, across log rotation.

use std::fs::{File, Metadata};
use std::io::{Error, ErrorKind, Result};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;

/// A longer line is skipped.
const MAX_LINE_BYTES: usize = 64 << 10;
/// One poll reads at most this much of a file. The rest waits for the next poll.
const MAX_BYTES_PER_POLL: u64 = 256 << 20;
/// A rotated file is closed after this many polls without new data. A web server keeps writing to
/// it until it is told to reopen its log.
const MAX_IDLE_POLLS: u32 = 60;
/// If this many bytes before the read offset have changed, the file was truncated and rewritten.
const FINGERPRINT_BYTES: usize = 256;

/// Follows a path, as `tail -F` does.
pub(super) struct Tail {
    path: PathBuf,
    current: Option<OpenFile>,
    rotated: Option<OpenFile>,
    /// A file that exists at the first poll is read from its end, and a later one from its start.
    has_polled: bool,
}

struct OpenFile {
    file: File,
    id: FileId,
    offset: u64,
    /// The bytes just before `offset`.
    fingerprint: Vec<u8>,
    /// The unfinished last line, or `None` while a line is being skipped.
    partial_line: Option<Vec<u8>>,
    idle_polls: u32,
}

/// A file's device and inode numbers.
type FileId = (u64, u64);

fn file_id(metadata: &Metadata) -> FileId {
    (metadata.dev(), metadata.ino())
}

impl Tail {
    pub(super) fn new(path: PathBuf) -> Self {
        Self { path, current: None, rotated: None, has_polled: false }
    }

    /// Calls `on_line` with each line that has been completed since the last poll.
    pub(super) fn poll(&mut self, mut on_line: impl FnMut(&[u8])) -> Result<()> {
        let opened = self.open_if_new();
        let is_missing = opened.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound);
        self.has_polled |= opened.is_ok() || is_missing;

        self.rotated.take_if(|file| file.idle_polls > MAX_IDLE_POLLS);
        for file in self.rotated.iter_mut().chain(&mut self.current) {
            file.read_new_lines(&mut on_line)?;
        }

        // The path is missing for a while during rotation.
        if is_missing && self.current.is_some() { Ok(()) } else { opened }
    }

    /// Opens the file at the path, unless it is the one that is open.
    fn open_if_new(&mut self) -> Result<()> {
        let metadata = self.path.metadata()?;
        if !metadata.is_file() {
            return Err(Error::other("it is not a regular file"));
        }
        if self.current.as_ref().is_some_and(|current| current.id == file_id(&metadata)) {
            return Ok(());
        }

        let file = File::open(&self.path)?;
        let metadata = file.metadata()?;
        let offset = if self.has_polled { 0 } else { metadata.len() };
        let fingerprint = read_fingerprint(&file, offset);
        let is_at_line_start = matches!(fingerprint.last(), None | Some(b'\n'));

        self.rotated = self.current.replace(OpenFile {
            file,
            id: file_id(&metadata),
            offset,
            fingerprint,
            partial_line: is_at_line_start.then(Vec::new),
            idle_polls: 0,
        });
        if let Some(rotated) = &mut self.rotated {
            rotated.idle_polls = 0;
        }
        Ok(())
    }
}

impl OpenFile {
    fn read_new_lines(&mut self, on_line: &mut impl FnMut(&[u8])) -> Result<()> {
        if self.was_truncated() {
            self.offset = 0;
            self.partial_line = Some(Vec::new());
        }

        let start = self.offset;
        let mut buffer = vec![0; MAX_LINE_BYTES];
        while self.offset - start < MAX_BYTES_PER_POLL
            && let length @ 1.. = self.file.read_at(&mut buffer, self.offset)?
        {
            self.offset += length as u64;
            for piece in buffer[..length].split_inclusive(|&byte| byte == b'\n') {
                self.append(piece, on_line);
            }
        }

        self.fingerprint = read_fingerprint(&self.file, self.offset);
        self.idle_polls = if self.offset == start { self.idle_polls.saturating_add(1) } else { 0 };
        Ok(())
    }

    fn was_truncated(&self) -> bool {
        let fingerprint = read_fingerprint(&self.file, self.offset);
        fingerprint != self.fingerprint || (fingerprint.is_empty() && self.offset > 0)
    }

    /// Adds a piece of a line, and passes the line on if that completes it.
    fn append(&mut self, piece: &[u8], on_line: &mut impl FnMut(&[u8])) {
        self.partial_line.take_if(|line| line.len() + piece.len() > MAX_LINE_BYTES);
        if let Some(line) = &mut self.partial_line {
            line.extend_from_slice(piece);
        }

        if piece.ends_with(b"\n") {
            if let Some(line) = &self.partial_line {
                on_line(line);
            }
            self.partial_line.get_or_insert_default().clear();
        }
    }
}

/// Returns the bytes just before `offset`, or none if the file is now shorter than that.
fn read_fingerprint(file: &File, offset: u64) -> Vec<u8> {
    let mut bytes = vec![0; offset.min(FINGERPRINT_BYTES as u64) as usize];
    let start = offset - bytes.len() as u64;
    file.read_exact_at(&mut bytes, start).map(|()| bytes).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn each_new_line_is_read_once_through_both_kinds_of_rotation() {
        let directory = tempfile::tempdir().unwrap();
        let log = directory.path().join("log");
        let old = directory.path().join("log.1");
        let append = |path, text: &str| {
            File::options()
                .create(true)
                .append(true)
                .open(path)
                .unwrap()
                .write_all(text.as_bytes())
                .unwrap()
        };
        let mut tail = Tail::new(log.clone());
        let mut poll = || {
            let mut lines = Vec::new();
            tail.poll(|line| lines.extend_from_slice(line)).unwrap();
            String::from_utf8(lines).unwrap()
        };

        append(&log, "history\nhalf of");
        assert_eq!(poll(), "");
        append(&log, " a line\na\nb");
        assert_eq!(poll(), "a\n");
        append(&log, &format!("c\n{}\nd\n", "x".repeat(200_000)));
        assert_eq!(poll(), "bc\nd\n");

        std::fs::rename(&log, &old).unwrap();
        append(&old, "e\n");
        assert_eq!(poll(), "e\n");
        append(&log, "f\n");
        assert_eq!(poll(), "f\n");
        append(&old, "late\n");
        assert_eq!(poll(), "late\n");

        for refill in ["longer than before\n", "g\n"] {
            std::fs::write(&log, refill).unwrap();
            assert_eq!(poll(), refill);
        }
    }
}
