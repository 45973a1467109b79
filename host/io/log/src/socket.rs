//! Frame Streams to a collector's socket, with the handshake of the protocol's two-way form.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use crate::dnstap::{ACCEPT, FRAMING, READY};
use crate::writer::Sink;

const PATIENCE: Duration = Duration::from_secs(2);
/// The protocol's limit.
const CONTROL_BYTES: u32 = 512;

trait Stream: Read + Write {}
impl<T: Read + Write> Stream for T {}

type Connect = Box<dyn Fn() -> io::Result<Box<dyn Stream>>>;

pub(crate) struct FrameSocket {
    connect: Connect,
    stream: Option<Box<dyn Stream>>,
}

impl FrameSocket {
    pub(crate) fn unix(path: PathBuf) -> Self {
        Self::new(Box::new(move || {
            let stream = UnixStream::connect(&path)?;
            stream.set_read_timeout(Some(PATIENCE))?;
            stream.set_write_timeout(Some(PATIENCE))?;
            Ok(Box::new(stream))
        }))
    }

    pub(crate) fn tcp(address: SocketAddr) -> Self {
        Self::new(Box::new(move || {
            let stream = TcpStream::connect_timeout(&address, PATIENCE)?;
            stream.set_read_timeout(Some(PATIENCE))?;
            stream.set_write_timeout(Some(PATIENCE))?;
            Ok(Box::new(stream))
        }))
    }

    fn new(connect: Connect) -> Self {
        Self { connect, stream: None }
    }

    fn shake_hands(&self) -> io::Result<Box<dyn Stream>> {
        let mut stream = (self.connect)()?;
        stream.write_all(READY)?;
        if read_control(&mut *stream)? != ACCEPT {
            return Err(io::Error::other("it does not accept dnstap"));
        }
        stream.write_all(FRAMING.head).map(|()| stream)
    }
}

/// Returns the frame's type.
fn read_control(stream: &mut dyn Stream) -> io::Result<u32> {
    let mut words = [[0; 4]; 3];
    stream.read_exact(words.as_flattened_mut())?;
    let [0, length @ 4..=CONTROL_BYTES, kind] = words.map(u32::from_be_bytes) else {
        return Err(io::Error::other("it does not speak Frame Streams"));
    };
    stream.read_exact(&mut vec![0; length as usize - 4]).map(|()| kind)
}

impl Sink for FrameSocket {
    fn room(&self) -> usize {
        usize::MAX
    }

    /// After an error a frame may be half sent, so the next write makes a new connection.
    fn write(&mut self, entries: &[u8]) -> io::Result<()> {
        let mut stream = self.stream.take().map_or_else(|| self.shake_hands(), Ok)?;
        stream.write_all(entries).map(|()| self.stream = Some(stream))
    }
}

impl Drop for FrameSocket {
    fn drop(&mut self) {
        if let Some(stream) = &mut self.stream {
            drop(stream.write_all(FRAMING.tail).and_then(|()| read_control(stream)));
        }
    }
}
