//! The two ways in which a core can wait. All that a core does is written once, on this trait.

mod plain;
#[cfg(feature = "io-uring")]
#[allow(unsafe_code)]
mod uring;

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

pub(crate) use plain::Plain;
use socket2::Socket;
#[cfg(feature = "io-uring")]
pub(crate) use uring::Uring;

/// A single-threaded executor. The functions without `self` work only inside [`Reactor::run`].
pub(crate) trait Reactor: Sized + 'static {
    type Datagrams;
    type Listener;
    type Stream;

    fn new() -> io::Result<Self>;
    fn run<T>(&self, main: impl Future<Output = T>) -> T;
    fn spawn(task: impl Future<Output = ()> + 'static);
    async fn sleep(duration: Duration);
    /// Lets other tasks run. A task that always has work must call it.
    async fn take_turns();

    fn datagrams(socket: Socket) -> io::Result<Self::Datagrams>;
    /// Waits until a datagram may be there. Call it only after finding none.
    async fn readable(socket: &Self::Datagrams);

    fn listener(socket: Socket) -> io::Result<Self::Listener>;
    async fn accept(listener: &Self::Listener) -> io::Result<(Self::Stream, SocketAddr)>;
    async fn read(stream: &mut Self::Stream, buffer: &mut [u8]) -> io::Result<usize>;
    async fn write_all(stream: &mut Self::Stream, bytes: &[u8]) -> io::Result<()>;
}
