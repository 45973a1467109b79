//! A single-threaded Tokio runtime on epoll. The configuration calls this back end `threads`.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use socket2::Socket;
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::runtime::{Builder, Runtime};
use tokio::task::LocalSet;

use super::Reactor;

pub(crate) struct Epoll(Runtime);

impl Reactor for Epoll {
    type UdpSocket = UdpSocket;
    type TcpListener = TcpListener;
    type TcpStream = TcpStream;

    fn new() -> io::Result<Self> {
        Builder::new_current_thread().enable_all().build().map(Self)
    }

    fn block_on<T>(&self, main: impl Future<Output = T>) -> T {
        LocalSet::new().block_on(&self.0, main)
    }

    fn spawn(task: impl Future<Output = ()> + 'static) {
        tokio::task::spawn_local(task);
    }

    async fn sleep(duration: Duration) {
        tokio::time::sleep(duration).await;
    }

    async fn yield_now() {
        tokio::task::yield_now().await;
    }

    fn register_udp(socket: Socket) -> io::Result<Self::UdpSocket> {
        socket.set_nonblocking(true)?;
        UdpSocket::from_std(socket.into())
    }

    async fn readable(socket: &Self::UdpSocket) {
        drop(socket.readable().await);
        // Clear the readiness flag. The caller reads next, and a later datagram sets it again.
        drop(socket.try_io(Interest::READABLE, || Err::<(), _>(io::ErrorKind::WouldBlock.into())));
    }

    fn register_listener(socket: Socket) -> io::Result<Self::TcpListener> {
        socket.set_nonblocking(true)?;
        TcpListener::from_std(socket.into())
    }

    async fn accept(listener: &Self::TcpListener) -> io::Result<(Self::TcpStream, SocketAddr)> {
        listener.accept().await
    }

    async fn read(stream: &mut Self::TcpStream, buffer: &mut [u8]) -> io::Result<usize> {
        stream.read(buffer).await
    }

    async fn write_all(stream: &mut Self::TcpStream, bytes: &[u8]) -> io::Result<()> {
        stream.write_all(bytes).await
    }
}
