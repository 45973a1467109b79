//! A plain thread that waits with epoll.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use socket2::Socket;
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::runtime::{Builder, Runtime};
use tokio::task::LocalSet;

use super::Reactor;

pub(crate) struct Plain(Runtime);

impl Reactor for Plain {
    type Datagrams = UdpSocket;
    type Listener = TcpListener;
    type Stream = TcpStream;

    fn new() -> io::Result<Self> {
        Builder::new_current_thread().enable_all().build().map(Self)
    }

    fn run<T>(&self, main: impl Future<Output = T>) -> T {
        LocalSet::new().block_on(&self.0, main)
    }

    fn spawn(task: impl Future<Output = ()> + 'static) {
        tokio::task::spawn_local(task);
    }

    async fn sleep(duration: Duration) {
        tokio::time::sleep(duration).await;
    }

    async fn take_turns() {
        tokio::task::yield_now().await;
    }

    fn datagrams(socket: Socket) -> io::Result<Self::Datagrams> {
        socket.set_nonblocking(true)?;
        UdpSocket::from_std(socket.into())
    }

    async fn readable(socket: &Self::Datagrams) {
        drop(socket.readable().await);
        // This clears the readiness. The caller reads next, and a later datagram raises it again.
        drop(socket.try_io(Interest::READABLE, || Err::<(), _>(io::ErrorKind::WouldBlock.into())));
    }

    fn listener(socket: Socket) -> io::Result<Self::Listener> {
        socket.set_nonblocking(true)?;
        TcpListener::from_std(socket.into())
    }

    async fn accept(listener: &Self::Listener) -> io::Result<(Self::Stream, SocketAddr)> {
        listener.accept().await
    }

    async fn read(stream: &mut Self::Stream, buffer: &mut [u8]) -> io::Result<usize> {
        stream.read(buffer).await
    }

    async fn write_all(stream: &mut Self::Stream, bytes: &[u8]) -> io::Result<()> {
        stream.write_all(bytes).await
    }
}
