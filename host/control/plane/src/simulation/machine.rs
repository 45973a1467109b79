//! A node's fake surroundings: its wall clock, its disk, and the endpoints as it reaches them.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;
use std::{fs, io};

use nix::errno::Errno;
use windrose_simulated::{Connecting, DiskOperation, Machine};

const RTT: Duration = Duration::from_millis(10);
/// An endpoint resets a connection that has been idle for this long.
const IDLE_LIMIT: Duration = Duration::from_secs(2);

/// What an endpoint does with a connection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Behaviour {
    Accepts,
    Refuses,
    BlackHoled,
}

/// The true state of the endpoints, which is the same from everywhere.
pub type Endpoints = Rc<RefCell<HashMap<IpAddr, Behaviour>>>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Disk {
    Healthy,
    Full,
    ReadOnly,
    /// One operation fails, after this many.
    FailsOnceAfter(u32),
    /// The power fails after this many operations, so no later one has any effect.
    LosesPowerAfter(u32),
    PowerLost,
}

pub struct FakeMachine {
    endpoints: Endpoints,
    pub has_sockets: Cell<bool>,
    pub disk: Cell<Disk>,
    pub unix_ms: Cell<u64>,
    /// The files that have been replaced since their directory was synced, with what they held.
    unsynced: RefCell<HashMap<PathBuf, Option<Vec<u8>>>>,
}

impl FakeMachine {
    pub fn new(endpoints: &Endpoints, unix_ms: u64) -> Rc<Self> {
        Rc::new(Self {
            endpoints: Rc::clone(endpoints),
            has_sockets: Cell::new(true),
            disk: Cell::new(Disk::Healthy),
            unix_ms: Cell::new(unix_ms),
            unsynced: RefCell::default(),
        })
    }

    /// Undoes the renames that were not synced, as a power failure may.
    pub fn lose_unsynced_renames(&self) {
        for (path, content) in self.unsynced.take() {
            match content {
                Some(bytes) => fs::write(path, bytes).unwrap(),
                None => drop(fs::remove_file(path)),
            }
        }
    }

    fn fault(&self, operation: DiskOperation) -> Option<Errno> {
        let (next, fault) = match self.disk.get() {
            Disk::Healthy => return None,
            Disk::Full => return (operation == DiskOperation::Write).then_some(Errno::ENOSPC),
            Disk::ReadOnly => return Some(Errno::EROFS),
            Disk::FailsOnceAfter(0) => (Disk::Healthy, Some(Errno::EIO)),
            Disk::FailsOnceAfter(left) => (Disk::FailsOnceAfter(left - 1), None),
            Disk::LosesPowerAfter(0) | Disk::PowerLost => (Disk::PowerLost, Some(Errno::EIO)),
            Disk::LosesPowerAfter(left) => (Disk::LosesPowerAfter(left - 1), None),
        };
        self.disk.set(next);
        fault
    }
}

impl Machine for FakeMachine {
    fn unix_ms(&self) -> u64 {
        self.unix_ms.get()
    }

    fn before_disk_operation(&self, operation: DiskOperation, path: &Path) -> io::Result<()> {
        if let Some(fault) = self.fault(operation) {
            return Err(fault.into());
        }

        let mut unsynced = self.unsynced.borrow_mut();
        match operation {
            DiskOperation::Write => {}
            DiskOperation::Rename => _ = unsynced.entry(path.into()).or_insert(fs::read(path).ok()),
            DiskOperation::SyncDirectory => unsynced.retain(|file, _| file.parent() != Some(path)),
        }
        Ok(())
    }

    fn connect(&self, address: SocketAddr) -> Connecting {
        let has_sockets = self.has_sockets.get();
        let behaviour = self.endpoints.borrow()[&address.ip()];
        Box::pin(async move {
            if !has_sockets {
                return Err(Errno::EMFILE.into());
            }
            // It takes two round trips, so that a pause can come between them.
            let started = tokio::time::Instant::now();
            for _ in 0..2 {
                tokio::time::sleep(RTT).await;
            }
            match behaviour {
                Behaviour::Accepts if started.elapsed() > IDLE_LIMIT => {
                    Err(Errno::ECONNRESET.into())
                }
                Behaviour::Accepts => Ok(()),
                Behaviour::Refuses => Err(Errno::ECONNREFUSED.into()),
                Behaviour::BlackHoled => std::future::pending().await,
            }
        })
    }
}
