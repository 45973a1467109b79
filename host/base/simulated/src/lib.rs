//! Lets a simulation stand in for the machine: its wall clock, its disk's faults and its network.
//!
//! A server never enters a simulation, so every function here then does nothing. While a thread is
//! in one, the control plane does all its work on that thread, so that a run can be repeated.

#![forbid(unsafe_code)]

use std::cell::RefCell;
use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::pin::Pin;
use std::rc::Rc;

/// A TCP connection that is being made, and will be closed at once.
pub type Connecting = Pin<Box<dyn Future<Output = io::Result<()>> + Send>>;

/// A step in replacing a state file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DiskOperation {
    /// Writes and syncs a temporary file, for the file or the directory at the path.
    Write,
    /// Renames another file to the path.
    Rename,
    SyncDirectory,
}

/// What a simulation provides.
pub trait Machine {
    /// Returns the wall clock, in milliseconds since 1970.
    fn unix_ms(&self) -> u64;

    /// Is called before the real operation, which is left out if this fails.
    fn before_disk_operation(&self, operation: DiskOperation, path: &Path) -> io::Result<()>;

    /// Takes the place of a `tcp` check's connection.
    fn connect(&self, address: SocketAddr) -> Connecting;
}

thread_local! {
    static MACHINE: RefCell<Option<Rc<dyn Machine>>> = const { RefCell::new(None) };
}

/// This thread is in a simulation for as long as this lives.
#[must_use]
pub struct Entered(Option<Rc<dyn Machine>>);

/// Puts this thread on a simulated machine.
pub fn enter(machine: Rc<dyn Machine>) -> Entered {
    Entered(MACHINE.replace(Some(machine)))
}

impl Drop for Entered {
    fn drop(&mut self) {
        MACHINE.set(self.0.take());
    }
}

/// Returns whether this thread is in a simulation.
pub fn is_active() -> bool {
    machine().is_some()
}

/// Returns the simulated wall clock, if there is one.
pub fn unix_ms() -> Option<u64> {
    Some(machine()?.unix_ms())
}

/// Fails if the simulated disk would.
pub fn before_disk_operation(operation: DiskOperation, path: &Path) -> io::Result<()> {
    machine().map_or(Ok(()), |machine| machine.before_disk_operation(operation, path))
}

/// Connects on the simulated network, if there is one.
pub fn connect(address: SocketAddr) -> Option<Connecting> {
    Some(machine()?.connect(address))
}

fn machine() -> Option<Rc<dyn Machine>> {
    MACHINE.with_borrow(Option::clone)
}
