//! Bounds the admin connections, without letting stalled ones keep a new one out.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::task::AbortHandle;

pub(crate) const MAX_CONNECTIONS: usize = 64;
/// The responses that wait for their readers may take this much memory, besides the newest one.
const MAX_UNSENT_BYTES: usize = 128 << 20;
/// A transfer counts as under way for this long after its last bytes.
const ACTIVE_FOR: Duration = Duration::from_secs(1);

/// What one connection is doing.
pub(crate) struct Activity(Mutex<State>);

#[derive(Clone, Copy)]
struct State {
    phase: Phase,
    has_token: bool,
    /// When bytes last moved, or the phase changed.
    active_at: Instant,
}

/// The part of its one request that a connection has reached.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Phase {
    Receiving,
    /// The request is complete, and the client is waiting for us.
    Working,
    /// This many bytes of the response are held in memory.
    Sending(usize),
}

impl Default for Activity {
    fn default() -> Self {
        let state = State { phase: Phase::Receiving, has_token: false, active_at: Instant::now() };
        Self(Mutex::new(state))
    }
}

impl Activity {
    pub(crate) fn enter(&self, phase: Phase) {
        let mut state = self.0.lock();
        state.phase = phase;
        state.active_at = Instant::now();
    }

    /// Records that the client has sent a valid token.
    pub(crate) fn set_has_token(&self) {
        self.0.lock().has_token = true;
    }

    pub(crate) fn has_token(&self) -> bool {
        self.0.lock().has_token
    }

    /// Returns for how long the client has kept us waiting.
    pub(crate) fn stalled_for(&self) -> Duration {
        let state = *self.0.lock();
        if state.phase == Phase::Working { Duration::ZERO } else { state.active_at.elapsed() }
    }

    fn touch(&self) {
        self.0.lock().active_at = Instant::now();
    }
}

impl State {
    /// Returns whether the connection is being served: it is waiting for us, or is in the middle of
    /// an upload or a download.
    fn is_busy(&self, now: Instant) -> bool {
        let is_active = now.saturating_duration_since(self.active_at) < ACTIVE_FOR;
        match self.phase {
            Phase::Receiving => self.has_token && is_active,
            Phase::Working => true,
            Phase::Sending(_) => is_active,
        }
    }
}

/// The open connections from loopback, or those from the network.
#[derive(Default)]
pub(crate) struct Connections(Mutex<Vec<Connection>>);

struct Connection {
    /// The client's network.
    origin: u64,
    activity: Arc<Activity>,
    task: AbortHandle,
}

impl Connections {
    /// Adds a connection that `task` serves. If there are too many, another one is closed.
    pub(crate) fn add(&self, origin: u64, activity: Arc<Activity>, task: AbortHandle) {
        let mut connections = self.0.lock();
        connections.retain(|connection| !connection.task.is_finished());
        if connections.len() >= MAX_CONNECTIONS
            && let Some(index) = choose_to_close(&connections)
        {
            connections.remove(index).task.abort();
        }
        connections.push(Connection { origin, activity, task });
    }

    /// Closes the slowest readers, until the responses that are held fit their limit.
    pub(crate) fn make_room_for_response(&self) {
        let connections = self.0.lock();
        let open = connections.iter().filter(|connection| !connection.task.is_finished());
        let mut senders: Vec<_> = open
            .filter_map(|connection| match *connection.activity.0.lock() {
                State { phase: Phase::Sending(bytes @ 1..), active_at, .. } => {
                    Some((active_at, bytes, &connection.task))
                }
                _ => None,
            })
            .collect();
        senders.sort_by_key(|&(active_at, ..)| active_at);

        let mut held_bytes: usize = senders.iter().map(|&(_, bytes, _)| bytes).sum();
        for (_, bytes, task) in senders {
            if held_bytes <= MAX_UNSENT_BYTES {
                break;
            }
            held_bytes -= bytes;
            task.abort();
        }
    }
}

/// Returns the connection that has been quiet for longest, of the origin that has the most.
///
/// Busy connections are spared while they are at most half. Beyond that one of them goes, so that
/// they cannot leave a new connection too little time to send its request.
fn choose_to_close(connections: &[Connection]) -> Option<usize> {
    let now = Instant::now();
    let share = |origin| connections.iter().filter(|other| other.origin == origin).count();
    let largest_share = connections.iter().map(|connection| share(connection.origin)).max()?;

    let (busy, others): (Vec<_>, Vec<_>) = connections
        .iter()
        .enumerate()
        .filter(|(_, connection)| share(connection.origin) == largest_share)
        .map(|(index, connection)| (index, *connection.activity.0.lock()))
        .partition(|(_, state)| state.is_busy(now));

    let candidates = if busy.len() > others.len() { busy } else { others };
    let chosen = candidates.into_iter().min_by_key(|(_, state)| {
        let is_working = state.phase == Phase::Working;
        (is_working && state.has_token, state.active_at)
    });
    chosen.map(|(index, _)| index)
}

/// A socket that records in an [`Activity`] when bytes move.
pub(crate) struct WatchedStream {
    pub(crate) stream: TcpStream,
    pub(crate) activity: Arc<Activity>,
}

impl WatchedStream {
    fn watch<T>(&self, poll: Poll<T>) -> Poll<T> {
        if poll.is_ready() {
            self.activity.touch();
        }
        poll
    }
}

impl AsyncRead for WatchedStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.stream).poll_read(context, buffer);
        self.watch(poll)
    }
}

impl AsyncWrite for WatchedStream {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.watch(poll)
    }

    /// Otherwise hyper would copy each response into a buffer of its own.
    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn open(connections: &Connections, origin: u64, phase: Phase, has_token: bool) -> AbortHandle {
        let activity = Activity(Mutex::new(State { phase, has_token, active_at: Instant::now() }));
        let task = tokio::spawn(std::future::pending::<()>()).abort_handle();
        connections.add(origin, activity.into(), task.clone());
        task
    }

    fn is_open(connections: &Connections, task: &AbortHandle) -> bool {
        connections.0.lock().iter().any(|connection| connection.task.id() == task.id())
    }

    #[tokio::test]
    async fn no_flood_displaces_a_change_another_origin_or_a_new_connection() {
        let floods = [
            (Phase::Receiving, false),
            (Phase::Receiving, true),
            (Phase::Working, false),
            (Phase::Sending(1), false),
            (Phase::Sending(1), true),
        ];
        for (phase, has_token) in floods {
            let connections = Connections::default();
            let flood =
                |count| (0..count).for_each(|_| drop(open(&connections, 1, phase, has_token)));

            let reload = open(&connections, 1, Phase::Working, true);
            let other_origin = open(&connections, 2, Phase::Receiving, false);
            flood(3 * MAX_CONNECTIONS);
            let newcomer = open(&connections, 1, Phase::Receiving, false);
            flood(MAX_CONNECTIONS / 4);

            assert_eq!(connections.0.lock().len(), MAX_CONNECTIONS);
            assert!(
                [reload, other_origin, newcomer].iter().all(|task| is_open(&connections, task))
            );
        }
    }

    #[tokio::test]
    async fn the_slowest_readers_go_when_their_responses_take_too_much_memory() {
        let connections = Connections::default();
        let sizes = [0, MAX_UNSENT_BYTES / 2, MAX_UNSENT_BYTES / 2, MAX_UNSENT_BYTES / 2];
        let readers = sizes.map(|bytes| open(&connections, 1, Phase::Sending(bytes), false));

        connections.make_room_for_response();
        tokio::task::yield_now().await;
        assert_eq!(readers.map(|task| task.is_finished()), [false, true, false, false]);
    }
}
