//! A log file that is rotated by size and by age.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::time::SystemTime;

use windrose_model::LogFile;

use crate::writer::Sink;

/// The bytes that each file starts and ends with.
#[derive(Clone, Copy)]
pub(crate) struct Framing {
    pub(crate) header: &'static [u8],
    pub(crate) trailer: &'static [u8],
}

impl Framing {
    pub(crate) const NONE: Self = Self { header: &[], trailer: &[] };
}

pub(crate) struct RotatingFile {
    settings: LogFile,
    framing: Framing,
    current: Option<OpenFile>,
}

struct OpenFile {
    file: File,
    inode: u64,
    created: SystemTime,
    /// The file's length, or `None` for a symlink, which is never rotated.
    length: Option<u64>,
    /// Whether this process has written the header.
    has_header: bool,
}

impl RotatingFile {
    pub(crate) fn new(settings: LogFile, framing: Framing) -> Self {
        Self { settings, framing, current: None }
    }

    fn open(&self) -> io::Result<OpenFile> {
        let path = &self.settings.path;
        if let Some(directory) = path.parent() {
            fs::create_dir_all(directory)?;
        }
        let file = OpenOptions::new().append(true).create(true).mode(0o640).open(path)?;

        let metadata = file.metadata()?;
        // A symlink may point to a file that is not ours to rename.
        let length = fs::symlink_metadata(path)?.is_file().then_some(metadata.len());
        let created = match metadata.created() {
            Ok(created) if metadata.len() > 0 => created,
            _ => SystemTime::now(),
        };
        Ok(OpenFile { file, inode: metadata.ino(), created, length, has_header: false })
    }

    fn needs_rotation(&self, current: &OpenFile) -> bool {
        let Some(length) = current.length else { return false };
        let is_old = current.created.elapsed().is_ok_and(|age| age >= self.settings.age);
        // A framed stream from an earlier run has ended or was truncated, so it cannot be continued.
        let is_earlier_stream = !current.has_header && !self.framing.header.is_empty();

        length >= self.settings.size || (length > 0 && (is_old || is_earlier_stream))
    }

    /// Renames the file to `NAME.1`, the previous `NAME.1` to `NAME.2`, and so on.
    fn rotate(&self) -> io::Result<()> {
        let LogFile { path, keep, .. } = &self.settings;
        if *keep == 0 {
            return fs::remove_file(path);
        }

        let numbered = |number| match number {
            0 => path.clone(),
            _ => path.with_added_extension(format!("{number}")),
        };
        for number in (0..*keep).rev() {
            let older = numbered(number);
            if older.exists() {
                fs::rename(older, numbered(number + 1))?;
            }
        }
        Ok(())
    }

    fn close(&mut self) {
        if let Some(mut current) = self.current.take()
            && current.has_header
        {
            drop(current.file.write_all(self.framing.trailer));
        }
    }
}

impl Sink for RotatingFile {
    fn capacity(&self) -> usize {
        let max_size = self.settings.size;
        let length = self.current.as_ref().and_then(|current| current.length).unwrap_or(0);
        // A full file is rotated before the next write.
        let remaining = if length < max_size { max_size - length } else { max_size };
        remaining as usize
    }

    fn write(&mut self, entries: &[u8]) -> io::Result<()> {
        // Another program, such as logrotate, may have moved the file.
        let inode = fs::metadata(&self.settings.path).map(|metadata| metadata.ino()).ok();
        if self.current.as_ref().is_none_or(|current| Some(current.inode) != inode) {
            self.close();
            self.current = Some(self.open()?);
        }

        if self.current.as_ref().is_some_and(|current| self.needs_rotation(current)) {
            self.close();
            self.rotate()?;
            self.current = Some(self.open()?);
        }

        let Some(current) = &mut self.current else { return Ok(()) };
        // It may also have truncated the file, which then needs a new header.
        let length_before = match current.length {
            Some(_) => Some(current.file.metadata()?.len()),
            None => None,
        };
        let needs_header = !current.has_header || length_before == Some(0);
        let header = if needs_header { self.framing.header } else { &[] };

        let result = current.file.write_all(header).and_then(|()| current.file.write_all(entries));
        if result.is_ok() {
            current.length =
                length_before.map(|length| length + (header.len() + entries.len()) as u64);
            current.has_header = true;
        } else if let Some(length) = length_before {
            // A partly written entry would corrupt the next one.
            drop(current.file.set_len(length));
        }
        result
    }
}

impl Drop for RotatingFile {
    fn drop(&mut self) {
        self.close();
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn rotation_frames_each_file_and_keeps_only_the_newest() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("log");
        let settings = LogFile { path, size: 2, age: Duration::MAX, keep: 2 };

        let mut file = RotatingFile::new(settings, Framing { header: b"<", trailer: b">" });
        for entry in [b"a", b"b", b"c", b"d"] {
            file.write(entry).unwrap();
        }
        drop(file);

        let read = |name| fs::read_to_string(directory.path().join(name)).unwrap_or_default();
        assert_eq!(["log", "log.1", "log.2", "log.3"].map(read), ["<d>", "<c>", "<b>", ""]);
    }
}
