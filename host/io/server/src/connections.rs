//! Tracks one worker's TCP connections, and decides which to close (RFC 7766 §6.2.3).

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::SetOnce;

/// The idle timeout while the server is stopping. It leaves time for a query that is already on
/// the wire.
const STOPPING_IDLE_TIMEOUT_MS: u64 = 100;

/// The state that a connection's task shares with the connection table.
pub(crate) struct Connection {
    id: u64,
    /// When it was opened or last completed a query. Partial queries do not count, or a client
    /// could keep its connection by trickling bytes.
    pub(crate) last_active_ms: Cell<u64>,
    /// Whether a query is partly received, or a reply is not yet fully sent.
    pub(crate) is_busy: Cell<bool>,
    /// Set to make the connection's task exit.
    pub(crate) closed: SetOnce<()>,
}

/// A worker's open connections.
pub(crate) struct Connections {
    open: RefCell<HashMap<u64, Rc<Connection>>>,
    next_id: Cell<u64>,
    capacity: usize,
    idle_timeout_ms: u64,
}

impl Connections {
    pub(crate) fn new(capacity: usize, idle_timeout: Duration) -> Self {
        Self {
            open: RefCell::default(),
            next_id: Cell::new(0),
            capacity,
            idle_timeout_ms: idle_timeout.as_millis() as u64,
        }
    }

    pub(crate) fn is_full(&self) -> bool {
        self.open.borrow().len() >= self.capacity
    }

    pub(crate) fn add(&self, now_ms: u64) -> Rc<Connection> {
        let id = self.next_id.replace(self.next_id.get() + 1);
        let connection = Rc::new(Connection {
            id,
            last_active_ms: Cell::new(now_ms),
            is_busy: Cell::new(false),
            closed: SetOnce::new(),
        });

        self.open.borrow_mut().insert(id, Rc::clone(&connection));
        connection
    }

    pub(crate) fn close(&self, connection: &Connection) {
        self.open.borrow_mut().remove(&connection.id);
        let _ = connection.closed.set(());
    }

    /// Closes the connection that has been idle longest, so that a new client is always served.
    /// Returns `false` if there is no connection.
    pub(crate) fn evict_idlest(&self) -> bool {
        let idlest = self
            .open
            .borrow()
            .values()
            .min_by_key(|connection| (connection.last_active_ms.get(), connection.id))
            .cloned();

        let Some(connection) = idlest else { return false };
        self.close(&connection);
        true
    }

    /// Closes the connections that have reached their idle timeout.
    pub(crate) fn close_idle(&self, now_ms: u64, is_stopping: bool) {
        self.open.borrow_mut().retain(|_, connection| {
            let timeout_ms = if is_stopping && !connection.is_busy.get() {
                STOPPING_IDLE_TIMEOUT_MS
            } else {
                self.idle_timeout_ms
            };

            let has_timed_out = now_ms >= connection.last_active_ms.get() + timeout_ms;
            if has_timed_out {
                let _ = connection.closed.set(());
            }
            !has_timed_out
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn eviction_closes_the_connection_that_was_idle_longest() {
        let connections = Connections::new(2, Duration::from_secs(5));
        let older = connections.add(0);
        let newer = connections.add(1);
        older.last_active_ms.set(2);
        assert!(connections.is_full());

        assert!(connections.evict_idlest());
        assert!(newer.closed.initialized());
        assert!(!older.closed.initialized());
        assert!(!connections.is_full());
    }

    #[test]
    fn stopping_shortens_the_timeout_of_connections_that_are_not_busy() {
        let connections = Connections::new(2, Duration::from_secs(5));
        let idle = connections.add(0);
        let busy = connections.add(0);
        busy.is_busy.set(true);

        connections.close_idle(STOPPING_IDLE_TIMEOUT_MS, false);
        assert!(!idle.closed.initialized());

        connections.close_idle(STOPPING_IDLE_TIMEOUT_MS, true);
        assert!(idle.closed.initialized());
        assert!(!busy.closed.initialized());
    }
}
