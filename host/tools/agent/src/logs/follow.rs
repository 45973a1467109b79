//! Reads the lines that are added to a file, through rotation.

use std::fs::File;
use std::io::{ErrorKind, Result};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;

/// A longer line is passed over.
const LINE_BYTES: usize = 64 << 10;
/// The most that is read from a file in one look. The rest waits for the next.
const LOOK_BYTES: u64 = 256 << 20;
/// A web server writes on to a file that has been moved away, until it is told of the new one.
const QUIET_LOOKS: u32 = 60;
/// If these bytes before the place reached have changed, the file has been emptied and refilled.
const MARK_BYTES: usize = 256;

pub(super) struct Follower {
    path: PathBuf,
    current: Option<Open>,
    moved: Option<Open>,
    /// What a file holds when the agent starts is history. One that appears later is all new.
    has_looked: bool,
}

struct Open {
    file: File,
    identity: (u64, u64),
    place: u64,
    mark: Vec<u8>,
    /// The part of a line that has no end yet; none while one is being passed over.
    line: Option<Vec<u8>>,
    quiet_looks: u32,
}

impl Follower {
    pub(super) fn new(path: PathBuf) -> Self {
        Self { path, current: None, moved: None, has_looked: false }
    }

    pub(super) fn look(&mut self, mut take: impl FnMut(&[u8])) -> Result<()> {
        let opened = self.open();
        self.has_looked |=
            opened.as_ref().map_or_else(|it| it.kind() == ErrorKind::NotFound, |()| true);
        self.moved.take_if(|it| it.quiet_looks > QUIET_LOOKS);
        self.moved.iter_mut().chain(&mut self.current).try_for_each(|it| it.read(&mut take))?;
        opened.or_else(|error| {
            if self.current.is_some() && error.kind() == ErrorKind::NotFound {
                Ok(())
            } else {
                Err(error)
            }
        })
    }

    fn open(&mut self) -> Result<()> {
        let metadata = self.path.metadata()?;
        if !metadata.is_file() {
            return Err(std::io::Error::other("it is not a regular file"));
        }
        if self.current.as_ref().is_none_or(|it| it.identity != (metadata.dev(), metadata.ino())) {
            let file = File::open(&self.path)?;
            let metadata = file.metadata()?;
            let (identity, place) = (
                (metadata.dev(), metadata.ino()),
                if self.has_looked { 0 } else { metadata.len() },
            );
            let mark = bytes_before(&file, place);
            let line = matches!(mark.last(), None | Some(b'\n')).then(Vec::new);
            self.moved =
                self.current.replace(Open { file, identity, place, mark, line, quiet_looks: 0 });
            self.moved.iter_mut().for_each(|it| it.quiet_looks = 0);
        }
        Ok(())
    }
}

impl Open {
    fn read(&mut self, take: &mut impl FnMut(&[u8])) -> Result<()> {
        let mark = bytes_before(&self.file, self.place);
        if mark != self.mark || mark.is_empty() && self.place > 0 {
            (self.place, self.line) = (0, Some(Vec::new()));
        }
        let (mut buffer, start) = (vec![0; LINE_BYTES], self.place);
        while self.place - start < LOOK_BYTES
            && let length @ 1.. = self.file.read_at(&mut buffer, self.place)?
        {
            self.place += length as u64;
            for piece in buffer[..length].split_inclusive(|&byte| byte == b'\n') {
                self.line.take_if(|line| line.len() + piece.len() > LINE_BYTES);
                self.line.iter_mut().for_each(|line| line.extend_from_slice(piece));
                if piece.ends_with(b"\n") {
                    self.line.iter().for_each(|line| take(line));
                    self.line.get_or_insert_default().clear();
                }
            }
        }
        self.mark = bytes_before(&self.file, self.place);
        self.quiet_looks = if self.place == start { self.quiet_looks.saturating_add(1) } else { 0 };
        Ok(())
    }
}

/// Empty if the file is shorter.
fn bytes_before(file: &File, place: u64) -> Vec<u8> {
    let mut bytes = vec![0; place.min(MARK_BYTES as u64) as usize];
    let start = place - bytes.len() as u64;
    file.read_exact_at(&mut bytes, start).map(|()| bytes).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn each_new_line_is_read_once_through_both_kinds_of_rotation() {
        let folder = tempfile::tempdir().unwrap();
        let [log, old] = ["log", "log.1"].map(|it| folder.path().join(it));
        let append = |path, text: &str| {
            File::options()
                .create(true)
                .append(true)
                .open(path)
                .unwrap()
                .write_all(text.as_bytes())
                .unwrap()
        };
        let mut follower = Follower::new(log.clone());
        let mut look = || {
            let mut lines = Vec::new();
            follower.look(|line| lines.extend_from_slice(line)).unwrap();
            String::from_utf8(lines).unwrap()
        };
        append(&log, "history\nhalf of");
        assert_eq!(look(), "");
        append(&log, " a line\na\nb");
        assert_eq!(look(), "a\n");
        append(&log, &format!("c\n{}\nd\n", "x".repeat(200_000)));
        assert_eq!(look(), "bc\nd\n");

        std::fs::rename(&log, &old).unwrap();
        append(&old, "e\n");
        assert_eq!(look(), "e\n");
        append(&log, "f\n");
        assert_eq!(look(), "f\n");
        append(&old, "late\n");
        assert_eq!(look(), "late\n");

        for refill in ["longer than before\n", "g\n"] {
            std::fs::write(&log, refill).unwrap();
            assert_eq!(look(), refill);
        }
    }
}
