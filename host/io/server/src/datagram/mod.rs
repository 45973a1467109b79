//! Batched datagram I/O. The UDP task is generic over [`DatagramIo`], so a back end costs no
//! dynamic dispatch, and queries and replies stay in the back end's own buffers.

mod socket;

use std::io;
use std::net::IpAddr;

pub(crate) use self::socket::SocketIo;
use crate::socket::UdpReplyPath;

/// Receives queries and sends replies for one listening address, a batch at a time.
pub(crate) trait DatagramIo: 'static {
    /// A received datagram, borrowed from the current batch.
    type Datagram<'a>: Datagram;

    /// Replaces the current batch with the datagrams that are waiting. It does not block, and
    /// fails with [`io::ErrorKind::WouldBlock`] if there are none.
    fn receive_batch(&mut self) -> io::Result<()>;

    /// Calls `respond` for each datagram in the current batch, and then sends the replies.
    /// Returns the number of replies that could not be sent.
    ///
    /// `respond` writes a reply to the buffer and returns its length, or 0 to send nothing. The
    /// buffer holds [`crate::socket::MAX_DATAGRAM`] bytes.
    fn reply_to_batch(
        &mut self,
        respond: impl FnMut(Self::Datagram<'_>, &mut [u8]) -> usize,
    ) -> u64;

    /// Waits until a datagram may have arrived. Call it only after finding that none is waiting.
    async fn readable(&self);
}

/// A received datagram and its metadata.
pub(crate) trait Datagram {
    fn payload(&self) -> &[u8];
    fn source_ip(&self) -> IpAddr;
    fn source_port(&self) -> u16;

    /// Returns a handle that can send the reply after the batch is finished, from any thread.
    fn reply_path(&self) -> UdpReplyPath;
}
