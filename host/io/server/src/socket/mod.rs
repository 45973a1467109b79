//! System calls on sockets.

#[allow(unsafe_code)]
mod batch;
mod bind;
#[allow(unsafe_code)]
mod options;

pub(crate) use batch::{Batch, MAX_DATAGRAM, Peer, UdpReplyPath};
pub(crate) use bind::Listener;
pub use bind::{BindError, Sockets};
