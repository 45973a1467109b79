//! A glommio executor on io_uring. No other module names glommio.
//!
//! glommio neither batches datagrams nor reports their destination, so for UDP it only waits.
//!
//! glommio 0.9 can go to sleep with tasks ready to run. If a completion reaches its latency ring
//! just before it looks at its task queue, it skips the queue; if that completion wakes no task,
//! it then takes itself to be idle. A core whose UDP task and clock are both skipped never wakes
//! again. The usual such completion is the preemption timer, after the kernel has descheduled the
//! thread. So that timer is kept from firing, and alarms end a sleep that has any other cause.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{FromRawFd, IntoRawFd};
use std::panic::catch_unwind;
use std::task::Poll;
use std::time::{Duration, Instant};

use futures_lite::{AsyncReadExt, AsyncWriteExt};
use glommio::net::{TcpListener, TcpStream, UdpSocket};
use glommio::timer::Timer;
use glommio::{LocalExecutor, LocalExecutorBuilder, Placement};
use socket2::Socket;

use super::Reactor;

/// glommio's smallest. Its default of 10 MiB is locked memory that we would never use.
const IO_MEMORY: usize = 64 << 10;
const NEVER: Duration = Duration::from_secs(86_400);
/// Alarms take turns, one to a gap. Each is set long before it is due, so a core stays asleep only
/// if it skips its queue for all of them in a row.
const ALARMS: u32 = 20;
const ALARM_GAP: Duration = Duration::from_millis(50);

pub(crate) struct Uring(LocalExecutor);

impl Reactor for Uring {
    type Datagrams = UdpSocket;
    type Listener = TcpListener;
    type Stream = TcpStream;

    fn new() -> io::Result<Self> {
        check_allowed()?;
        let builder = || {
            LocalExecutorBuilder::new(Placement::Unbound).io_memory(IO_MEMORY).preempt_timer(NEVER)
        };
        // glommio panics on a kernel that lacks an operation which it needs.
        let made = catch_unwind(|| builder().make())
            .map_err(|_| io::Error::other("the kernel is too old"))?;
        made.map(Self).map_err(|error| io::Error::other(error.to_string()))
    }

    fn run<T>(&self, main: impl Future<Output = T>) -> T {
        self.0.run(async {
            let start = Instant::now();
            for number in 0..ALARMS {
                Self::spawn(async move {
                    // Each keeps its own phase, or a stall would bunch them for good.
                    let (round, phase) = (ALARM_GAP * ALARMS, ALARM_GAP * number);
                    loop {
                        let passed = (start.elapsed() + phase).as_nanos() % round.as_nanos();
                        Self::sleep(round - Duration::from_nanos(passed as u64)).await;
                    }
                });
            }
            main.await
        })
    }

    fn spawn(task: impl Future<Output = ()> + 'static) {
        glommio::spawn_local(task).detach();
    }

    async fn sleep(duration: Duration) {
        glommio::timer::sleep(duration).await;
    }

    /// Without its preemption timer, glommio looks for I/O only when no task is ready. A plain
    /// yield would leave this one ready, so it waits on a timer that is already due.
    async fn take_turns() {
        let mut timer = Timer::new(NEVER);
        futures_lite::future::poll_once(&mut timer).await;
        timer.reset(Duration::ZERO);
        let mut has_waited = false;
        let wait = |_: &mut std::task::Context| match std::mem::replace(&mut has_waited, true) {
            true => Poll::Ready(()),
            false => Poll::Pending,
        };
        futures_lite::future::poll_fn(wait).await;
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

    async fn accept(listener: &Self::Listener) -> io::Result<(Self::Stream, SocketAddr)> {
        let stream = listener.accept().await?;
        let peer = stream.peer_addr()?;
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
