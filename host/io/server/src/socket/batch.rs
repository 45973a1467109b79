//! Receives and sends datagrams in batches, with `recvmmsg` and `sendmmsg`.

use std::io;
use std::mem::zeroed;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr::null_mut;
use std::sync::Arc;

use libc::{cmsghdr, in_pktinfo, in6_pktinfo, iovec, mmsghdr, sockaddr_in, sockaddr_in6};
use socket2::Socket;

/// A larger batch needs fewer system calls per query, but its first reply waits for its last.
const BATCH_SIZE: usize = 64;
/// The largest `udp_payload`. A longer datagram is cut short, and so is answered as malformed.
pub(crate) const MAX_DATAGRAM: usize = 4096;

#[repr(C)]
#[derive(Clone, Copy)]
union SockAddr {
    v4: sockaddr_in,
    v6: sockaddr_in6,
}

#[repr(C)]
#[derive(Clone, Copy)]
union PacketInfo {
    v4: in_pktinfo,
    v6: in6_pktinfo,
}

/// The only control message that our sockets request.
#[repr(C)]
#[derive(Clone, Copy)]
struct ControlMessage {
    header: cmsghdr,
    packet_info: PacketInfo,
}

/// The source address of a datagram, and the local address that it was sent to.
#[repr(C)]
#[derive(Clone, Copy)]
pub(crate) struct Peer {
    address: SockAddr,
    control: ControlMessage,
    address_len: u32,
    has_control: bool,
}

/// The buffers for one datagram. A short query shares a page with its peer. The size is not a
/// power of two, so the slots of a batch do not compete for the same cache sets.
#[repr(C, align(64))]
struct Slot {
    peer: Peer,
    iovec: iovec,
    query: [u8; MAX_DATAGRAM],
}

/// The buffers for one batch of queries and their replies.
pub(crate) struct Batch {
    slots: Box<[Slot]>,
    /// Replies are packed end to end, so that a batch of short ones touches few pages.
    replies: Box<[u8]>,
    /// These point into `slots` and `replies`, and are rebuilt before each system call.
    headers: Box<[mmsghdr]>,
    /// The number of slots to pass to the kernel: twice what the last batch used. A single query
    /// then does not pay for preparing a full batch.
    receive_limit: usize,
    /// The number of slots that hold an unanswered datagram.
    received: usize,
}

impl Batch {
    pub(crate) fn new() -> Self {
        // SAFETY: a `Slot` is plain C data, for which all zeroes is a valid value.
        let slots = unsafe { Box::new_zeroed_slice(BATCH_SIZE).assume_init() };
        // SAFETY: the same is true of an `mmsghdr`.
        let headers = unsafe { Box::new_zeroed_slice(BATCH_SIZE).assume_init() };

        let replies = vec![0; BATCH_SIZE * MAX_DATAGRAM].into();
        Self { slots, replies, headers, receive_limit: BATCH_SIZE, received: 0 }
    }

    /// Receives the datagrams that are waiting, without blocking.
    pub(crate) fn receive(&mut self, socket: BorrowedFd) -> io::Result<()> {
        self.received = 0;
        for (slot, header) in self.slots.iter_mut().zip(&mut self.headers).take(self.receive_limit)
        {
            slot.iovec = iovec { iov_base: slot.query.as_mut_ptr().cast(), iov_len: MAX_DATAGRAM };
            *header = slot.peer.header(
                &mut slot.iovec,
                size_of::<SockAddr>() as u32,
                size_of::<ControlMessage>(),
            );
        }

        let headers = self.headers.as_mut_ptr();
        let count = self.receive_limit as u32;
        // SAFETY: the first `count` headers describe memory in `slots`, which we borrow mutably.
        let result = unsafe {
            libc::recvmmsg(socket.as_raw_fd(), headers, count, libc::MSG_DONTWAIT as _, null_mut())
        };

        self.received = usize::try_from(result).map_err(|_| io::Error::last_os_error())?;
        self.receive_limit = (2 * self.received).clamp(BATCH_SIZE / 4, BATCH_SIZE);
        Ok(())
    }

    /// Calls `respond` for each received datagram, and then sends the replies. `respond` returns
    /// the length of the reply that it wrote, or 0 for none. Returns the number of failed sends.
    #[inline]
    pub(crate) fn reply(
        &mut self,
        socket: BorrowedFd,
        mut respond: impl FnMut(&[u8], &Peer, &mut [u8]) -> usize,
    ) -> u64 {
        let received = std::mem::take(&mut self.received);
        let mut reply_count = 0;
        let mut free_space = &mut self.replies[..];

        for (index, slot) in self.slots.iter_mut().enumerate().take(received) {
            let mmsghdr { msg_hdr, msg_len } = self.headers[index];
            slot.peer.address_len = msg_hdr.msg_namelen;
            slot.peer.has_control = msg_hdr.msg_controllen > 0;

            let query = &slot.query[..MAX_DATAGRAM.min(msg_len as usize)];
            let length = respond(query, &slot.peer, &mut free_space[..MAX_DATAGRAM]);
            if length > 0 {
                let (reply, rest) =
                    std::mem::take(&mut free_space).split_at_mut(length.min(MAX_DATAGRAM));
                free_space = rest;
                slot.iovec = iovec { iov_base: reply.as_mut_ptr().cast(), iov_len: reply.len() };
                self.headers[reply_count] = slot.peer.reply_header(&mut slot.iovec);
                reply_count += 1;
            }
        }

        let mut next = 0;
        let mut failures = 0;
        while next < reply_count {
            let headers = self.headers[next..].as_mut_ptr();
            let count = (reply_count - next) as u32;
            // SAFETY: these `count` headers were just built from `slots` and `replies`, which have
            // not changed since.
            let sent = unsafe {
                libc::sendmmsg(socket.as_raw_fd(), headers, count, libc::MSG_DONTWAIT as _)
            };

            // The call stops at the first failure, such as a spoofed source address. Skip that
            // reply, so that the others are still sent.
            if sent < 1 {
                failures += 1;
                next += 1;
            } else {
                next += sent as usize;
            }
        }
        failures
    }
}

/// Sends one reply to a UDP client, outside a batch.
#[derive(Clone)]
pub(crate) struct UdpReplyPath {
    socket: Arc<Socket>,
    peer: Peer,
}

impl UdpReplyPath {
    pub(crate) fn new(socket: Arc<Socket>, peer: Peer) -> Self {
        Self { socket, peer }
    }

    /// Sends the reply without blocking, and returns whether the kernel accepted it.
    pub(crate) fn send(mut self, reply: &[u8]) -> bool {
        let mut iovec = iovec { iov_base: reply.as_ptr().cast_mut().cast(), iov_len: reply.len() };
        let header = self.peer.reply_header(&mut iovec);
        // SAFETY: the header points into `self.peer`, `iovec` and `reply`, which outlive the call
        // and are only read.
        unsafe { libc::sendmsg(self.socket.as_raw_fd(), &header.msg_hdr, libc::MSG_DONTWAIT) >= 0 }
    }
}

impl Peer {
    #[inline]
    pub(crate) fn ip(&self) -> IpAddr {
        // SAFETY: every byte of the union is initialised, and any bytes are valid for both fields.
        let v4 = unsafe { &self.address.v4 };
        // SAFETY: as above.
        let v6 = unsafe { &self.address.v6 };

        match i32::from(v4.sin_family) {
            libc::AF_INET => Ipv4Addr::from(v4.sin_addr.s_addr.to_ne_bytes()).into(),
            _ => Ipv6Addr::from(v6.sin6_addr.s6_addr).into(),
        }
    }

    #[inline]
    pub(crate) fn port(&self) -> u16 {
        // SAFETY: as in `ip`. Both fields have the port at the same offset.
        u16::from_be(unsafe { self.address.v4.sin_port })
    }

    #[inline]
    fn reply_header(&mut self, iovec: &mut iovec) -> mmsghdr {
        let control_len = if self.has_control { self.prepare_reply_control() } else { 0 };
        self.header(iovec, self.address_len, control_len)
    }

    #[inline]
    fn header(&mut self, iovec: &mut iovec, address_len: u32, control_len: usize) -> mmsghdr {
        // SAFETY: all zeroes is a valid `mmsghdr`. Some targets give it private padding fields.
        let mut header: mmsghdr = unsafe { zeroed() };
        header.msg_hdr.msg_name = (&raw mut self.address).cast();
        header.msg_hdr.msg_namelen = address_len;
        header.msg_hdr.msg_iov = iovec;
        header.msg_hdr.msg_iovlen = 1;
        header.msg_hdr.msg_control = (&raw mut self.control).cast();
        header.msg_hdr.msg_controllen = control_len as _;
        header
    }

    /// Reuses the control message so that the query's destination is the reply's source, and
    /// returns its length.
    ///
    /// Routing chooses the interface, because the return path may differ from the incoming one. A
    /// link-local peer's address already identifies its interface.
    fn prepare_reply_control(&mut self) -> usize {
        let ControlMessage { header, packet_info } = &mut self.control;
        match (header.cmsg_level, header.cmsg_type) {
            (libc::IPPROTO_IP, libc::IP_PKTINFO) => packet_info.v4.ipi_ifindex = 0,
            (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => packet_info.v6.ipi6_ifindex = 0,
            _ => return 0,
        }
        size_of::<ControlMessage>().min(header.cmsg_len as _)
    }
}
