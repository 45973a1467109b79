//! Sends dnstap to a collector's socket, with the bidirectional Frame Streams handshake.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use crate::dnstap::{CONTROL_ACCEPT, FRAMING, READY_FRAME};
use crate::writer::Sink;

const TIMEOUT: Duration = Duration::from_secs(2);
/// The protocol's limit on the size of a control frame.
const MAX_CONTROL_BYTES: u32 = 512;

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
            stream.set_read_timeout(Some(TIMEOUT))?;
            stream.set_write_timeout(Some(TIMEOUT))?;
            Ok(Box::new(stream))
        }))
    }

    pub(crate) fn tcp(address: SocketAddr) -> Self {
        Self::new(Box::new(move || {
            let stream = TcpStream::connect_timeout(&address, TIMEOUT)?;
            stream.set_read_timeout(Some(TIMEOUT))?;
            stream.set_write_timeout(Some(TIMEOUT))?;
            Ok(Box::new(stream))
        }))
    }

    fn new(connect: Connect) -> Self {
        Self { connect, stream: None }
    }

    fn handshake(&self) -> io::Result<Box<dyn Stream>> {
        let mut stream = (self.connect)()?;
        stream.write_all(READY_FRAME)?;
        if read_control_frame(&mut *stream)? != CONTROL_ACCEPT {
            return Err(io::Error::other("the collector does not accept dnstap"));
        }

        stream.write_all(FRAMING.header)?;
        Ok(stream)
    }
}

/// Reads a control frame, and returns its type.
fn read_control_frame(stream: &mut dyn Stream) -> io::Result<u32> {
    let mut words = [[0; 4]; 3];
    stream.read_exact(words.as_flattened_mut())?;
    let [0, length @ 4..=MAX_CONTROL_BYTES, control_type] = words.map(u32::from_be_bytes) else {
        return Err(io::Error::other("the collector does not speak Frame Streams"));
    };

    let mut fields = vec![0; length as usize - 4];
    stream.read_exact(&mut fields)?;
    Ok(control_type)
}

impl Sink for FrameSocket {
    fn capacity(&self) -> usize {
        usize::MAX
    }

    /// After an error a frame may be partly sent, so the next write opens a new connection.
    fn write(&mut self, entries: &[u8]) -> io::Result<()> {
        let mut stream = match self.stream.take() {
            Some(stream) => stream,
            None => self.handshake()?,
        };

        stream.write_all(entries)?;
        self.stream = Some(stream);
        Ok(())
    }
}

impl Drop for FrameSocket {
    fn drop(&mut self) {
        if let Some(stream) = &mut self.stream {
            // Send STOP, and wait for FINISH.
            drop(stream.write_all(FRAMING.trailer).and_then(|()| read_control_frame(stream)));
        }
    }
}
