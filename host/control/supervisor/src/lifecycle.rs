//! Where the process is between its start and its end, and the sockets that an upgrade passes on.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};

use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::{RwLock, RwLockReadGuard, RwLockWriteGuard, SetOnce};

/// The life cycle of the process: starting, ready, and then stopping or replaced by an upgrade.
#[derive(Default)]
pub struct Lifecycle {
    is_successor: bool,
    /// The previous process's files by label. Those that are still here when this one is ready
    /// are closed.
    inherited: Mutex<HashMap<String, OwnedFd>>,
    /// Copies of the listening sockets, for the next process.
    sockets: Mutex<Vec<(String, OwnedFd)>>,
    /// Each change through the API holds it shared, and an upgrade holds it exclusively.
    changes: RwLock<()>,
    /// Holds the name of the workers' I/O back end.
    ready: SetOnce<&'static str>,
    replaced: SetOnce<()>,
    stopping: SetOnce<()>,
}

impl Lifecycle {
    /// Creates the life cycle of a process that takes over from another, with that one's files.
    pub fn of_successor(inherited: HashMap<String, OwnedFd>) -> Self {
        Self { is_successor: true, inherited: Mutex::new(inherited), ..Self::default() }
    }

    /// Returns whether this process was started by an upgrade.
    pub fn is_successor(&self) -> bool {
        self.is_successor
    }

    /// Takes the file that the previous process passed on under this label.
    pub fn inherit(&self, label: &str) -> Option<OwnedFd> {
        self.inherited.lock().remove(label)
    }

    /// Inherits or binds a listener, and keeps a copy for the next process.
    pub async fn listen(&self, purpose: &str, address: SocketAddr) -> io::Result<TcpListener> {
        let label = format!("{purpose} {address}");
        let listener = match self.inherit(&label) {
            Some(inherited) => TcpListener::from_std(inherited.into())?,
            None => TcpListener::bind(address).await?,
        };
        self.keep_sockets([(label, listener.as_fd().try_clone_to_owned()?)]);
        Ok(listener)
    }

    /// Keeps labelled sockets for the next process.
    pub fn keep_sockets(&self, sockets: impl IntoIterator<Item = (String, OwnedFd)>) {
        self.sockets.lock().extend(sockets);
    }

    /// Returns copies of the sockets that the next process is to inherit.
    pub fn copy_sockets(&self) -> io::Result<HashMap<String, OwnedFd>> {
        let sockets = self.sockets.lock();
        sockets.iter().map(|(label, socket)| Ok((label.clone(), socket.try_clone()?))).collect()
    }

    /// Records that the workers are serving, with the name of their I/O back end.
    pub fn set_ready(&self, io_backend: &'static str) {
        self.inherited.lock().clear();
        let _ = self.ready.set(io_backend);
    }

    /// Returns the name of the workers' I/O back end, once they are serving.
    pub fn io_backend(&self) -> Option<&'static str> {
        self.ready.get().copied()
    }

    /// Records that the process is stopping, and returns whether the state directory is its to
    /// clean up.
    pub fn set_stopping(&self) -> bool {
        let _ = self.stopping.set(());
        self.sockets.lock().clear();
        self.is_in_charge()
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.initialized()
    }

    /// Records that a new process has taken over.
    pub fn set_replaced(&self) {
        let _ = self.replaced.set(());
    }

    /// Waits until a new process has taken over.
    pub async fn replaced(&self) {
        self.replaced.wait().await;
    }

    /// Runs `work` while this process is in charge, and returns its output if it finishes. Of two
    /// processes that share a listener, the old one is in charge until the new one is ready.
    pub async fn while_in_charge<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        if self.is_successor {
            self.ready.wait().await;
        }
        tokio::select! {
            biased;
            () = self.replaced() => None,
            output = work => Some(output),
        }
    }

    /// Returns a guard to hold while making a change, or none during an upgrade.
    pub fn admit_change(&self) -> Option<RwLockReadGuard<'_, ()>> {
        self.changes.try_read().ok()
    }

    /// Waits for the changes under way and refuses new ones, for as long as the guard lives.
    /// Returns none if another upgrade has replaced the process first.
    pub async fn block_changes(&self) -> Option<RwLockWriteGuard<'_, ()>> {
        tokio::select! {
            guard = self.changes.write() => Some(guard),
            () = self.replaced() => None,
        }
    }

    fn is_in_charge(&self) -> bool {
        !self.replaced.initialized() && (!self.is_successor || self.ready.initialized())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_process_in_charge_cleans_up() {
        assert!(Lifecycle::default().set_stopping());

        let successor = Lifecycle::of_successor(HashMap::new());
        assert!(!successor.set_stopping());
        successor.set_ready("epoll");
        assert!(successor.set_stopping());
        successor.set_replaced();
        assert!(!successor.set_stopping());
    }

    #[tokio::test]
    async fn an_upgrade_keeps_changes_out() {
        let lifecycle = Lifecycle::default();
        let upgrade = lifecycle.block_changes().await;
        assert!(lifecycle.admit_change().is_none());

        drop(upgrade);
        assert!(lifecycle.admit_change().is_some());
    }
}
