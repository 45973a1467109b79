//! A glommio executor on io_uring. No other module uses glommio.
//!
//! glommio neither batches datagrams nor reports their destination address, so for UDP it is only
//! used to wait for readiness.
//!
//! glommio 0.9 can go to sleep while tasks are ready to run. If a completion reaches its latency
//! ring just before it checks its task queue, it skips the queue. If that completion wakes no task,
//! it then considers itself idle. A worker whose UDP task and tick timer are both skipped never
//! wakes again. The usual trigger is the preemption timer, after the kernel has descheduled the
//! thread. So that timer is disabled, and watchdog timers end a sleep that has any other cause.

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

/// glommio's minimum. Its default of 10 MiB is locked memory that we would never use.
const IO_MEMORY_BYTES: usize = 64 << 10;
/// A timeout that is long enough to disable a timer.
const NEVER: Duration = Duration::from_secs(86_400);
/// The number of watchdog timers, which fire in turn. Each is armed long before it is due, so a
/// worker stays asleep only if it skips its task queue for all of them in a row.
const WATCHDOGS: u32 = 20;
/// The time between one watchdog timer and the next.
const WATCHDOG_SPACING: Duration = Duration::from_millis(50);

pub(crate) struct Uring(LocalExecutor);

impl Reactor for Uring {
    type UdpSocket = UdpSocket;
    type TcpListener = TcpListener;
    type TcpStream = TcpStream;

    fn new() -> io::Result<Self> {
        check_allowed()?;

        let make_executor = || {
            LocalExecutorBuilder::new(Placement::Unbound)
                .io_memory(IO_MEMORY_BYTES)
                .preempt_timer(NEVER)
                .make()
        };
        // glommio panics if the kernel lacks an operation that it needs.
        let result =
            catch_unwind(make_executor).map_err(|_| io::Error::other("the kernel is too old"))?;
        result.map(Self).map_err(|error| io::Error::other(error.to_string()))
    }

    fn block_on<T>(&self, main: impl Future<Output = T>) -> T {
        self.0.run(async {
            let start = Instant::now();
            for index in 0..WATCHDOGS {
                Self::spawn(watchdog(start, WATCHDOG_SPACING * index));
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

    /// Without its preemption timer, glommio polls for I/O only when no task is ready. An ordinary
    /// yield would leave this task ready, so it waits on a timer that has already expired.
    async fn yield_now() {
        let mut timer = Timer::new(NEVER);
        futures_lite::future::poll_once(&mut timer).await;
        timer.reset(Duration::ZERO);

        let mut has_yielded = false;
        let yield_once = |_: &mut std::task::Context| {
            if std::mem::replace(&mut has_yielded, true) { Poll::Ready(()) } else { Poll::Pending }
        };
        futures_lite::future::poll_fn(yield_once).await;
    }

    fn register_udp(socket: Socket) -> io::Result<Self::UdpSocket> {
        // SAFETY: the descriptor is an open UDP socket, and its ownership is transferred.
        Ok(unsafe { UdpSocket::from_raw_fd(socket.into_raw_fd()) })
    }

    async fn readable(socket: &Self::UdpSocket) {
        // The caller's next read reports any error again.
        drop(socket.peek_from(&mut [0]).await);
    }

    fn register_listener(socket: Socket) -> io::Result<Self::TcpListener> {
        // SAFETY: the descriptor is a listening TCP socket, and its ownership is transferred.
        Ok(unsafe { TcpListener::from_raw_fd(socket.into_raw_fd()) })
    }

    async fn accept(listener: &Self::TcpListener) -> io::Result<(Self::TcpStream, SocketAddr)> {
        let stream = listener.accept().await?;
        let peer = stream.peer_addr()?;
        Ok((stream, peer))
    }

    async fn read(stream: &mut Self::TcpStream, buffer: &mut [u8]) -> io::Result<usize> {
        stream.read(buffer).await
    }

    async fn write_all(stream: &mut Self::TcpStream, bytes: &[u8]) -> io::Result<()> {
        stream.write_all(bytes).await
    }
}

/// Wakes the executor once per period. Each watchdog keeps its own `phase`, or one stall would
/// synchronise them permanently.
async fn watchdog(start: Instant, phase: Duration) {
    let period = WATCHDOG_SPACING * WATCHDOGS;
    loop {
        let into_period = (start.elapsed() + phase).as_nanos() % period.as_nanos();
        Uring::sleep(period - Duration::from_nanos(into_period as u64)).await;
    }
}

/// Checks that io_uring is permitted, because glommio panics if it is blocked. Each system call
/// gets invalid arguments, which a kernel that permits it rejects with a different error.
fn check_allowed() -> io::Result<()> {
    for call in [libc::SYS_io_uring_setup, libc::SYS_io_uring_enter, libc::SYS_io_uring_register] {
        let null: libc::c_long = 0;
        let invalid: libc::c_long = -1;
        // SAFETY: with -1 as its size or descriptor and null for every pointer, the call fails
        // without touching our memory.
        unsafe { libc::syscall(call, invalid, null, null, null, null, null) };
        let error = io::Error::last_os_error();
        if matches!(error.raw_os_error(), Some(libc::ENOSYS | libc::EPERM | libc::EACCES)) {
            return Err(error);
        }
    }
    Ok(())
}
