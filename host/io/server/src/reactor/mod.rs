//! The executors that a worker can run on: epoll and io_uring. A worker's tasks are generic over
//! [`Reactor`].

mod epoll;
#[cfg(feature = "io-uring")]
#[allow(unsafe_code)]
mod uring;

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

pub(crate) use epoll::Epoll;
use socket2::Socket;
#[cfg(feature = "io-uring")]
pub(crate) use uring::Uring;

/// A single-threaded executor. The functions without `self` may be called only inside
/// [`Reactor::block_on`].
pub(crate) trait Reactor: Sized + 'static {
    type UdpSocket;
    type TcpListener;
    type TcpStream;

    fn new() -> io::Result<Self>;
    fn block_on<T>(&self, main: impl Future<Output = T>) -> T;
    fn spawn(task: impl Future<Output = ()> + 'static);
    async fn sleep(duration: Duration);
    /// Lets other tasks run and polls for I/O. A task that always has work must call it.
    async fn yield_now();

    fn register_udp(socket: Socket) -> io::Result<Self::UdpSocket>;
    /// Waits until a datagram may have arrived. Call it only after finding that none is waiting.
    async fn readable(socket: &Self::UdpSocket);

    fn register_listener(socket: Socket) -> io::Result<Self::TcpListener>;
    async fn accept(listener: &Self::TcpListener) -> io::Result<(Self::TcpStream, SocketAddr)>;
    async fn read(stream: &mut Self::TcpStream, buffer: &mut [u8]) -> io::Result<usize>;
    async fn write_all(stream: &mut Self::TcpStream, bytes: &[u8]) -> io::Result<()>;
}
