//! Passes open files between processes, each with one byte.

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;

use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};

pub(crate) fn send(channel: &UnixStream, file: &OwnedFd) -> io::Result<()> {
    let (files, byte) = ([file.as_raw_fd()], [IoSlice::new(&[0])]);
    let control = [ControlMessage::ScmRights(&files)];
    sendmsg::<()>(channel.as_raw_fd(), &byte, &control, MsgFlags::MSG_NOSIGNAL, None)?;
    Ok(())
}

pub(crate) fn receive(channel: &UnixStream) -> io::Result<OwnedFd> {
    let (mut byte, mut control) = ([0], nix::cmsg_space!(RawFd));
    let (mut slices, flags) = ([IoSliceMut::new(&mut byte)], MsgFlags::MSG_CMSG_CLOEXEC);
    let message = recvmsg::<()>(channel.as_raw_fd(), &mut slices, Some(&mut control), flags)?;
    match message.cmsgs()?.next() {
        Some(ControlMessageOwned::ScmRights(files)) if let [file] = files[..] => {
            // SAFETY: the kernel has just opened it for us, and nothing else knows its number.
            Ok(unsafe { OwnedFd::from_raw_fd(file) })
        }
        _ => Err(io::ErrorKind::UnexpectedEof.into()),
    }
}
