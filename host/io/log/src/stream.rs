//! A log's `file` that is standard output, standard error, a pipe, a device or a Unix socket.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use windrose_model::LogFile;

use crate::file::{Framing, RotatingFile};
use crate::writer::Sink;

/// A write fails if the reader takes nothing for this long.
const TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_millis(2);

/// Writes to whatever a path names at the time: a file that is rotated, or else a stream.
pub(crate) struct PathSink {
    path: PathBuf,
    framing: Framing,
    file: RotatingFile,
    stream: Option<Stream>,
    /// Whether the path has named a stream. A file is then never created there, because it would
    /// keep a collector that restarts from binding its socket.
    was_stream: bool,
}

impl PathSink {
    pub(crate) fn new(settings: LogFile, framing: Framing) -> Self {
        let path = settings.path.clone();
        let file = RotatingFile::new(settings, framing);
        Self { path, framing, file, stream: None, was_stream: false }
    }
}

impl Sink for PathSink {
    fn capacity(&self) -> usize {
        if self.was_stream { usize::MAX } else { self.file.capacity() }
    }

    fn write(&mut self, entries: &[u8]) -> io::Result<()> {
        let target = match fs::metadata(&self.path) {
            Ok(target) => target,
            Err(error) if self.was_stream => return Err(error),
            Err(_) => return self.file.write(entries),
        };
        // A symlink such as /dev/stdout may lead to a file whose offset we share with our parent.
        self.was_stream = !target.is_dir()
            && (!target.is_file() || self.path.is_symlink() && Standard::find(&target).is_some());
        if !self.was_stream {
            self.stream = None;
            return self.file.write(entries);
        }

        let mut stream = match self.stream.take() {
            Some(stream) if stream.id == id_of(&target) => stream,
            _ => Stream::open(&self.path, &target, self.framing)?,
        };
        let result = stream.write(entries);
        if result.as_ref().err().is_none_or(|error| error.kind() == ErrorKind::TimedOut) {
            self.stream = Some(stream);
        }
        result
    }
}

fn id_of(metadata: &Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}

/// One of this process's own outputs.
#[derive(Clone, Copy)]
enum Standard {
    Error,
    Output,
}

impl Standard {
    /// Returns the output that `target` is, with a copy of its descriptor. Opening it again by its
    /// path would fail for a socket, as under systemd, and for another user's pipe.
    fn find(target: &Metadata) -> Option<(Self, File)> {
        [Self::Error, Self::Output].into_iter().find_map(|standard| {
            let copy = match standard {
                Self::Error => io::stderr().as_fd().try_clone_to_owned(),
                Self::Output => io::stdout().as_fd().try_clone_to_owned(),
            };
            let file = File::from(copy.ok()?);
            (id_of(&file.metadata().ok()?) == id_of(target)).then_some((standard, file))
        })
    }
}

struct Stream {
    file: File,
    id: (u64, u64),
    standard: Option<Standard>,
    framing: Framing,
    /// What must be sent before any new entry: the header, or the rest of an interrupted write.
    unsent: Vec<u8>,
}

impl Stream {
    fn open(path: &Path, target: &Metadata, framing: Framing) -> io::Result<Self> {
        let (standard, file) = match Standard::find(target) {
            Some((standard, file)) => (Some(standard), file),
            None if target.file_type().is_socket() => (None, connect(path)?.into()),
            None => (None, open_without_blocking(path, target)?),
        };
        Ok(Self { file, id: id_of(target), standard, framing, unsent: framing.header.into() })
    }

    /// Writes each line by itself, so that it is one datagram, and so that a pipe never mixes it
    /// with those of another log.
    fn write(&mut self, entries: &[u8]) -> io::Result<()> {
        self.flush()?;
        let has_lines = self.framing.header.is_empty();
        for piece in entries.split_inclusive(|&byte| has_lines && byte == b'\n') {
            self.unsent.extend_from_slice(piece);
            self.flush()?;
        }
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        // The server's messages and the other logs take the same locks.
        let _stderr = matches!(self.standard, Some(Standard::Error)).then(|| io::stderr().lock());
        let _stdout = matches!(self.standard, Some(Standard::Output)).then(|| io::stdout().lock());

        let mut progress_at = Instant::now();
        while !self.unsent.is_empty() {
            match self.file.write(&self.unsent) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(written) => {
                    self.unsent.drain(..written);
                    progress_at = Instant::now();
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                Err(_) if progress_at.elapsed() < TIMEOUT => std::thread::sleep(RETRY_INTERVAL),
                Err(_) => {
                    return Err(io::Error::new(ErrorKind::TimedOut, "its reader has stalled"));
                }
            }
        }
        Ok(())
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        if self.unsent.is_empty() {
            self.unsent.extend_from_slice(self.framing.trailer);
            drop(self.flush());
        }
    }
}

/// Connects to a Unix socket of either type.
fn connect(path: &Path) -> io::Result<OwnedFd> {
    match UnixStream::connect(path) {
        Err(error) if error.raw_os_error() == Some(libc::EPROTOTYPE) => {
            let socket = UnixDatagram::unbound()?;
            socket.connect(path)?;
            socket.set_nonblocking(true)?;
            Ok(socket.into())
        }
        stream => {
            let stream = stream?;
            stream.set_nonblocking(true)?;
            Ok(stream.into())
        }
    }
}

/// Opens a pipe or a device. A blocking open would wait for a pipe's reader, and report nothing.
fn open_without_blocking(path: &Path, target: &Metadata) -> io::Result<File> {
    let flags = libc::O_NONBLOCK | libc::O_NOCTTY;
    OpenOptions::new().append(true).custom_flags(flags).open(path).map_err(|error| {
        if target.file_type().is_fifo() && error.raw_os_error() == Some(libc::ENXIO) {
            return io::Error::other("no process is reading the pipe");
        }
        error
    })
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::os::unix::net::UnixListener;
    use std::process::Command;

    use super::*;

    fn sink(framing: Framing) -> (PathSink, tempfile::TempDir) {
        let directory = tempfile::tempdir().unwrap();
        (PathSink::new(LogFile::new(directory.path().join("log")), framing), directory)
    }

    #[test]
    fn a_pipe_reports_a_missing_or_stalled_reader_and_never_gets_half_a_line() {
        let (mut sink, _directory) = sink(Framing::NONE);
        assert!(Command::new("mkfifo").arg(&sink.path).status().unwrap().success());
        assert_eq!(
            sink.write(b"lost\n").unwrap_err().to_string(),
            "no process is reading the pipe"
        );

        let mut options = OpenOptions::new();
        let first_reader = options.read(true).custom_flags(libc::O_NONBLOCK).open(&sink.path);
        let long_line = "x".repeat(2 << 20) + "\n";
        let error = sink.write(format!("{long_line}lost\n").as_bytes()).unwrap_err();
        assert_eq!(error.to_string(), "its reader has stalled");

        let pipe = File::open(&sink.path).unwrap();
        drop(first_reader);
        let reader = std::thread::spawn(|| io::read_to_string(pipe).unwrap());
        sink.write(b"next\n").unwrap();
        drop(sink);
        assert!(reader.join().unwrap() == long_line + "next\n");
    }

    #[test]
    fn a_collector_that_restarts_gets_a_new_stream() {
        let (mut sink, _directory) = sink(Framing { header: b"<", trailer: b">" });
        for _ in 0..2 {
            let listener = UnixListener::bind(&sink.path).unwrap();
            sink.write(b"a\nb").unwrap();
            let mut received = [0; 4];
            listener.accept().unwrap().0.read_exact(&mut received).unwrap();
            assert_eq!(&received, b"<a\nb");

            drop(listener);
            assert!(sink.write(b"lost").is_err());
            fs::remove_file(&sink.path).unwrap();
            assert!(sink.write(b"lost").is_err());
        }
    }

    #[test]
    fn a_datagram_socket_gets_one_line_in_each_datagram() {
        let (mut sink, _directory) = sink(Framing::NONE);
        let socket = UnixDatagram::bind(&sink.path).unwrap();
        sink.write(b"one\ntwo\n").unwrap();

        let mut datagram = [0; 100];
        for line in [b"one\n", b"two\n"] {
            let length = socket.recv(&mut datagram).unwrap();
            assert_eq!(&datagram[..length], line);
        }
    }
}
