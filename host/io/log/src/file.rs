//! A file that gives way to a new one by size and by age.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::PathBuf;
use std::time::SystemTime;

use windrose_model::LogFile;

use crate::writer::Sink;

/// What each file begins and ends with.
#[derive(Clone, Copy)]
pub(crate) struct Framing {
    pub(crate) head: &'static [u8],
    pub(crate) tail: &'static [u8],
}

impl Framing {
    pub(crate) const LINES: Self = Self { head: &[], tail: &[] };
}

pub(crate) struct RotatingFile {
    settings: LogFile,
    framing: Framing,
    open: Option<Open>,
}

struct Open {
    file: File,
    inode: u64,
    begun: SystemTime,
    /// None for a pipe or a device, which is never rotated.
    length: Option<u64>,
    has_head: bool,
}

impl RotatingFile {
    pub(crate) fn new(settings: LogFile, framing: Framing) -> Self {
        Self { settings, framing, open: None }
    }

    fn open(&self) -> io::Result<Open> {
        let path = &self.settings.path;
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let file = OpenOptions::new().append(true).create(true).mode(0o640).open(path)?;
        let about = file.metadata()?;
        // A link may lead to a file that is not ours to rename, as /dev/stdout does.
        let length = fs::symlink_metadata(path)?.is_file().then_some(about.len());
        let begun = about.created().ok().filter(|_| about.len() > 0).unwrap_or(SystemTime::now());
        Ok(Open { file, inode: about.ino(), begun, length, has_head: false })
    }

    fn is_due(&self, open: &Open) -> bool {
        let is_old = open.begun.elapsed().is_ok_and(|it| it >= self.settings.age);
        // An earlier run's stream has ended, or was cut short.
        let is_closed = !open.has_head && !self.framing.head.is_empty();
        open.length.is_some_and(|it| it >= self.settings.size || it > 0 && (is_old || is_closed))
    }

    fn rotate(&self) -> io::Result<()> {
        let LogFile { path, keep, .. } = &self.settings;
        let numbered = |number| path.with_added_extension(format!("{number}"));
        let names: Vec<PathBuf> =
            [path.clone()].into_iter().chain((1..=*keep).map(numbered)).collect();
        for pair in names.windows(2).rev().filter(|it| it[0].exists()) {
            fs::rename(&pair[0], &pair[1])?;
        }
        if *keep == 0 { fs::remove_file(path) } else { Ok(()) }
    }

    fn close(&mut self) {
        if let Some(mut open) = self.open.take().filter(|it| it.has_head) {
            drop(open.file.write_all(self.framing.tail));
        }
    }
}

impl Sink for RotatingFile {
    fn room(&self) -> usize {
        let (size, length) = (self.settings.size, self.open.as_ref().and_then(|it| it.length));
        (size - length.filter(|&it| it < size).unwrap_or(0)) as usize
    }

    fn write(&mut self, entries: &[u8]) -> io::Result<()> {
        // Another program may have moved it.
        let inode = fs::metadata(&self.settings.path).map(|it| it.ino()).ok();
        if self.open.as_ref().is_none_or(|it| Some(it.inode) != inode) {
            self.close();
            self.open = Some(self.open()?);
        }
        if self.open.as_ref().is_some_and(|it| self.is_due(it)) {
            self.close();
            self.rotate()?;
            self.open = Some(self.open()?);
        }
        let Some(open) = &mut self.open else { return Ok(()) };
        let before = open.length.map(|_| open.file.metadata().map(|it| it.len())).transpose()?;
        let head = if open.has_head && before != Some(0) { &[] } else { self.framing.head };
        let written = open.file.write_all(head).and_then(|()| open.file.write_all(entries));
        if written.is_ok() {
            open.length = before.map(|it| it + (head.len() + entries.len()) as u64);
            open.has_head = true;
        } else if let Some(length) = before {
            // Half an entry would spoil the next.
            drop(open.file.set_len(length));
        }
        written
    }
}

impl Drop for RotatingFile {
    fn drop(&mut self) {
        self.close();
    }
}
