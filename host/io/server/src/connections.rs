//! One core's TCP connections, and which of them to close (RFC 7766 §6.2.3).

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::SetOnce;

/// When the server stops, a connection with nothing under way gets this long for a query that
/// is already on the wire.
const PARTING_MS: u64 = 100;

pub(crate) struct Connection {
    id: u64,
    /// When it was opened or last completed a query. Single bytes do not count, or a client
    /// could hold its place by trickling them.
    pub(crate) active_at: Cell<u64>,
    /// Part of a query has arrived, or part of a reply has not left.
    pub(crate) busy: Cell<bool>,
    pub(crate) closed: SetOnce<()>,
}

pub(crate) struct Connections {
    open: RefCell<HashMap<u64, Rc<Connection>>>,
    next_id: Cell<u64>,
    cap: usize,
    idle_ms: u64,
}

impl Connections {
    pub(crate) fn new(cap: usize, idle: Duration) -> Self {
        Self {
            open: RefCell::default(),
            next_id: Cell::new(0),
            cap,
            idle_ms: idle.as_millis() as u64,
        }
    }

    pub(crate) fn is_full(&self) -> bool {
        self.open.borrow().len() >= self.cap
    }

    pub(crate) fn add(&self, now: u64) -> Rc<Connection> {
        let id = self.next_id.replace(self.next_id.get() + 1);
        let (active_at, busy, closed) = (Cell::new(now), Cell::new(false), SetOnce::new());
        let connection = Rc::new(Connection { id, active_at, busy, closed });
        self.open.borrow_mut().insert(id, Rc::clone(&connection));
        connection
    }

    pub(crate) fn close(&self, connection: &Connection) {
        self.open.borrow_mut().remove(&connection.id);
        let _ = connection.closed.set(());
    }

    /// Closes the connection that has gone longest without a query, so that a newcomer is always
    /// served. Returns whether there was one.
    pub(crate) fn close_idlest(&self) -> bool {
        let idlest =
            self.open.borrow().values().min_by_key(|it| (it.active_at.get(), it.id)).cloned();
        idlest.map(|connection| self.close(&connection)).is_some()
    }

    pub(crate) fn close_idle(&self, now: u64, stopping: bool) {
        self.open.borrow_mut().retain(|_, connection| {
            let allowed =
                if stopping && !connection.busy.get() { PARTING_MS } else { self.idle_ms };
            let keep = now < connection.active_at.get() + allowed;
            if !keep {
                let _ = connection.closed.set(());
            }
            keep
        });
    }
}
