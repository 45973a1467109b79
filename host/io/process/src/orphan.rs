//! Starts a process that is not our child.
//!
//! systemd waits for a service's main process only if that was its own child when it was named. Any other is
//! killed at once in a stop.

use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::libc;

/// Returns its id, and a socket that is its standard input.
pub(crate) fn start(mut command: Command) -> io::Result<(u32, UnixStream)> {
    let (mut channel, theirs) = UnixStream::pair()?;
    // The child ends at once, and its own child says who it is before it goes on.
    let leave = || {
        // SAFETY: all these calls are safe between a fork and an exec, and the pointer and length describe `id`.
        unsafe {
            match libc::fork() {
                -1 => Err(io::Error::last_os_error()),
                0 => {
                    let id = libc::getpid();
                    libc::write(libc::STDIN_FILENO, (&raw const id).cast(), size_of_val(&id));
                    Ok(())
                }
                _ => libc::_exit(0),
            }
        }
    };
    // SAFETY: `leave` neither allocates nor takes a lock.
    unsafe { command.pre_exec(leave) }.stdin(OwnedFd::from(theirs)).spawn()?.wait()?;
    // It holds their end of the socket.
    drop(command);
    let mut id = [0; 4];
    channel.read_exact(&mut id)?;
    Ok((u32::from_ne_bytes(id), channel))
}
