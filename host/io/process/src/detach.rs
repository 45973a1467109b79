//! Starts a process that is not a child of this one, by forking twice.
//!
//! systemd waits for a service's main process only if it was systemd's own child when it was named
//! as the main process. When the service stops, any other process is killed at once.

use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::libc;

/// Starts `command`. Returns its PID, and a socket that is connected to its standard input.
pub(crate) fn spawn(mut command: Command) -> io::Result<(u32, UnixStream)> {
    let (mut channel, child_end) = UnixStream::pair()?;

    // The child exits at once. The grandchild reports its PID and goes on to the exec.
    let fork_again = || {
        // SAFETY: all of these calls are async-signal-safe, and the pointer and length describe `pid`.
        unsafe {
            match libc::fork() {
                -1 => Err(io::Error::last_os_error()),
                0 => {
                    let pid = libc::getpid();
                    libc::write(libc::STDIN_FILENO, (&raw const pid).cast(), size_of_val(&pid));
                    Ok(())
                }
                _ => libc::_exit(0),
            }
        }
    };
    // SAFETY: `fork_again` neither allocates nor takes a lock.
    unsafe { command.pre_exec(fork_again) };
    command.stdin(OwnedFd::from(child_end)).spawn()?.wait()?;
    // Close our copy of the child's end of the socket, which the command holds.
    drop(command);

    let mut pid = [0; 4];
    channel.read_exact(&mut pid)?;
    Ok((u32::from_ne_bytes(pid), channel))
}
