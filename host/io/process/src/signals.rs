//! Signals that must not end the process.

use nix::sys::signal::{SigSet, Signal};

/// Has a write beyond the limit on file size fail, as on a full disk, instead of ending the process.
/// It covers this thread and those that it starts afterwards.
pub fn survive_file_size_limit() -> nix::Result<()> {
    SigSet::from(Signal::SIGXFSZ).thread_block()
}
