//! Passes file descriptors over a Unix socket (`SCM_RIGHTS`), each with one byte of data.

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;

use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};

pub(crate) fn send(channel: &UnixStream, fd: &OwnedFd) -> io::Result<()> {
    let data = [IoSlice::new(&[0])];
    let fds = [fd.as_raw_fd()];
    let control = [ControlMessage::ScmRights(&fds)];

    sendmsg::<()>(channel.as_raw_fd(), &data, &control, MsgFlags::MSG_NOSIGNAL, None)?;
    Ok(())
}

pub(crate) fn receive(channel: &UnixStream) -> io::Result<OwnedFd> {
    let mut byte = [0];
    let mut data = [IoSliceMut::new(&mut byte)];
    let mut control = nix::cmsg_space!(RawFd);
    let flags = MsgFlags::MSG_CMSG_CLOEXEC;

    let message = recvmsg::<()>(channel.as_raw_fd(), &mut data, Some(&mut control), flags)?;
    match message.cmsgs()?.next() {
        Some(ControlMessageOwned::ScmRights(fds)) if let [fd] = fds[..] => {
            // SAFETY: the kernel has just created this descriptor, so nothing else owns it.
            Ok(unsafe { OwnedFd::from_raw_fd(fd) })
        }
        _ => Err(io::ErrorKind::UnexpectedEof.into()),
    }
}
