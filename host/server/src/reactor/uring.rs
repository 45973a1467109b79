//! A glommio executor on io_uring. No other module names glommio.
//!
//! glommio neither batches datagrams nor reports their destination, so for UDP it only waits.

use std::io;
use std::net::IpAddr;
use std::os::fd::{FromRawFd, IntoRawFd};
use std::panic::catch_unwind;
use std::time::Duration;

use futures_lite::{AsyncReadExt, AsyncWriteExt};
use glommio::net::{TcpListener, TcpStream, UdpSocket};
use glommio::{LocalExecutor, LocalExecutorBuilder, Placement};
use socket2::Socket;

use super::Reactor;

/// glommio's smallest. Its default of 10 MiB is locked memory that we would never use.
const IO_MEMORY: usize = 64 << 10;
/// While UDP keeps a core busy, TCP and timers wait at most this long.
const TURN: Duration = Duration::from_millis(2);

pub(crate) struct Uring(LocalExecutor);

impl Reactor for Uring {
    type Datagrams = UdpSocket;
    type Listener = TcpListener;
    type Stream = TcpStream;

    fn new() -> io::Result<Self> {
        check_allowed()?;
        let builder = || {
            LocalExecutorBuilder::new(Placement::Unbound).io_memory(IO_MEMORY).preempt_timer(TURN)
        };
        // glommio panics on a kernel that lacks an operation which it needs.
        let made = catch_unwind(|| builder().make())
            .map_err(|_| io::Error::other("the kernel is too old"))?;
        made.map(Self).map_err(|error| io::Error::other(error.to_string()))
    }

    fn run<T>(&self, main: impl Future<Output = T>) -> T {
        self.0.run(main)
    }

    fn spawn(task: impl Future<Output = ()> + 'static) {
        glommio::spawn_local(task).detach();
    }

    async fn sleep(duration: Duration) {
        glommio::timer::sleep(duration).await;
    }

    async fn take_turns() {
        futures_lite::future::yield_now().await;
    }

    fn datagrams(socket: Socket) -> io::Result<Self::Datagrams> {
        // SAFETY: the descriptor is an open UDP socket, and we give up owning it.
        Ok(unsafe { UdpSocket::from_raw_fd(socket.into_raw_fd()) })
    }

    async fn readable(socket: &Self::Datagrams) {
        // The caller's next read meets any error again.
        drop(socket.peek_from(&mut [0]).await);
    }

    fn listener(socket: Socket) -> io::Result<Self::Listener> {
        // SAFETY: the descriptor is a listening TCP socket, and we give up owning it.
        Ok(unsafe { TcpListener::from_raw_fd(socket.into_raw_fd()) })
    }

    async fn accept(listener: &Self::Listener) -> io::Result<(Self::Stream, IpAddr)> {
        let stream = listener.accept().await?;
        let peer = stream.peer_addr()?.ip();
        Ok((stream, peer))
    }

    async fn read(stream: &mut Self::Stream, buffer: &mut [u8]) -> io::Result<usize> {
        stream.read(buffer).await
    }

    async fn write_all(stream: &mut Self::Stream, bytes: &[u8]) -> io::Result<()> {
        stream.write_all(bytes).await
    }
}

/// Where io_uring is blocked glommio would panic, so ask the kernel first. Each call is given
/// arguments that a working kernel refuses with another error.
fn check_allowed() -> io::Result<()> {
    for call in [libc::SYS_io_uring_setup, libc::SYS_io_uring_enter, libc::SYS_io_uring_register] {
        let none: libc::c_long = 0;
        // SAFETY: with -1 as its size or descriptor and null for every pointer, the call fails
        // without touching our memory.
        unsafe { libc::syscall(call, none - 1, none, none, none, none, none) };
        let error = io::Error::last_os_error();
        if matches!(error.raw_os_error(), Some(libc::ENOSYS | libc::EPERM | libc::EACCES)) {
            return Err(error);
        }
    }
    Ok(())
}
