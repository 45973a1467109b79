//! Receives and sends datagrams in batches, with `recvmmsg` and `sendmmsg`.

use std::io;
use std::mem::zeroed;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr::null_mut;

use libc::{cmsghdr, in_pktinfo, in6_pktinfo, iovec, mmsghdr, sockaddr_in, sockaddr_in6};

/// A larger batch spreads the system calls thinner, but its first reply waits for its last.
const BATCH: usize = 64;
/// The largest `udp_payload`. A longer datagram is cut, and so is answered as malformed.
pub(crate) const DATAGRAM: usize = 4096;

#[repr(C)]
#[derive(Clone, Copy)]
union Peer {
    v4: sockaddr_in,
    v6: sockaddr_in6,
}

#[repr(C)]
#[derive(Clone, Copy)]
union Destination {
    v4: in_pktinfo,
    v6: in6_pktinfo,
}

/// The one control message that our sockets ask for.
#[repr(C)]
#[derive(Clone, Copy)]
struct Control {
    header: cmsghdr,
    destination: Destination,
}

/// Who has sent a datagram, and to which of our addresses.
#[repr(C)]
#[derive(Clone, Copy)]
pub(crate) struct Sender {
    peer: Peer,
    control: Control,
    peer_length: u32,
    has_control: bool,
}

/// A short query lies in the same page as its sender. The size is no power of two, so the slots of a batch do
/// not compete for cache sets.
#[repr(C, align(64))]
struct Slot {
    sender: Sender,
    vector: iovec,
    query: [u8; DATAGRAM],
}

pub(crate) struct Batch {
    slots: Box<[Slot]>,
    /// Each begins where the last has ended, so that a batch of short ones stays within a few pages.
    replies: Box<[u8]>,
    /// These point into `slots` and `replies`, and are made afresh before each system call.
    headers: Box<[mmsghdr]>,
    /// How many slots to offer the kernel: twice what the last batch used. A lone query then
    /// does not pay for preparing a whole batch.
    offered: usize,
}

impl Batch {
    pub(crate) fn new() -> Self {
        // SAFETY: both are plain C data, for which all zeroes is a valid value.
        let (slots, headers) = unsafe {
            (Box::new_zeroed_slice(BATCH).assume_init(), Box::new_zeroed_slice(BATCH).assume_init())
        };
        Self { slots, replies: vec![0; BATCH * DATAGRAM].into(), headers, offered: BATCH }
    }

    /// Takes the datagrams that are waiting, without blocking, and returns how many.
    pub(crate) fn receive(&mut self, socket: BorrowedFd) -> io::Result<usize> {
        for (slot, header) in self.slots.iter_mut().zip(&mut self.headers).take(self.offered) {
            slot.vector = iovec { iov_base: slot.query.as_mut_ptr().cast(), iov_len: DATAGRAM };
            *header = slot.sender.header(
                &mut slot.vector,
                size_of::<Peer>() as u32,
                size_of::<Control>(),
            );
        }
        let (headers, count) = (self.headers.as_mut_ptr(), self.offered as u32);
        // SAFETY: the first `count` headers describe memory in `slots`, which we hold mutably.
        let received = unsafe {
            libc::recvmmsg(socket.as_raw_fd(), headers, count, libc::MSG_DONTWAIT as _, null_mut())
        };
        let received = usize::try_from(received).map_err(|_| io::Error::last_os_error())?;
        self.offered = (2 * received).clamp(BATCH / 4, BATCH);
        Ok(received)
    }

    /// Has `answer` write a reply to each of the `received` datagrams and return its length, 0
    /// for none, then sends them. Returns how many the kernel would not take.
    #[inline]
    pub(crate) fn reply(
        &mut self,
        socket: BorrowedFd,
        received: usize,
        mut answer: impl FnMut(&[u8], &Sender, &mut [u8]) -> usize,
    ) -> u64 {
        let (mut replies, mut room) = (0, &mut self.replies[..]);
        for (index, slot) in self.slots.iter_mut().enumerate().take(received) {
            let mmsghdr { msg_hdr, msg_len } = self.headers[index];
            (slot.sender.peer_length, slot.sender.has_control) =
                (msg_hdr.msg_namelen, msg_hdr.msg_controllen > 0);
            let length = answer(
                &slot.query[..DATAGRAM.min(msg_len as usize)],
                &slot.sender,
                &mut room[..DATAGRAM],
            );
            if length > 0 {
                let reply;
                (reply, room) = std::mem::take(&mut room).split_at_mut(length.min(DATAGRAM));
                slot.vector = iovec { iov_base: reply.as_mut_ptr().cast(), iov_len: reply.len() };
                self.headers[replies] = slot.sender.reply_header(&mut slot.vector);
                replies += 1;
            }
        }

        let (mut done, mut refused) = (0, 0);
        while done < replies {
            let (headers, count) = (self.headers[done..].as_mut_ptr(), (replies - done) as u32);
            // SAFETY: these `count` headers were just made from `slots` and `replies`, which are unchanged since.
            let sent = unsafe {
                libc::sendmmsg(socket.as_raw_fd(), headers, count, libc::MSG_DONTWAIT as _)
            };
            // The call stops at the first failure, such as a forged source, which must not cost
            // the others their replies.
            refused += u64::from(sent < 1);
            done += sent.max(1) as usize;
        }
        refused
    }
}

impl Sender {
    /// Sends one reply by itself, and returns whether the kernel has taken it.
    pub(crate) fn reply(mut self, socket: BorrowedFd, reply: &[u8]) -> bool {
        let mut vector = iovec { iov_base: reply.as_ptr().cast_mut().cast(), iov_len: reply.len() };
        let header = self.reply_header(&mut vector);
        // SAFETY: the header points into `self`, `vector` and `reply`, which outlive the call and are only read.
        unsafe { libc::sendmsg(socket.as_raw_fd(), &header.msg_hdr, libc::MSG_DONTWAIT) >= 0 }
    }

    #[inline]
    fn reply_header(&mut self, vector: &mut iovec) -> mmsghdr {
        let control = if self.has_control { self.turn_control_round() } else { 0 };
        self.header(vector, self.peer_length, control)
    }

    #[inline]
    fn header(&mut self, vector: &mut iovec, peer_length: u32, control_length: usize) -> mmsghdr {
        // SAFETY: all zeroes is a valid `mmsghdr`. Some targets give it private padding.
        let mut header: mmsghdr = unsafe { zeroed() };
        header.msg_hdr.msg_name = (&raw mut self.peer).cast();
        header.msg_hdr.msg_namelen = peer_length;
        header.msg_hdr.msg_iov = vector;
        header.msg_hdr.msg_iovlen = 1;
        header.msg_hdr.msg_control = (&raw mut self.control).cast();
        header.msg_hdr.msg_controllen = control_length as _;
        header
    }

    #[inline]
    pub(crate) fn source(&self) -> IpAddr {
        // SAFETY: every byte of the union is initialised, and any bytes are valid for both forms.
        let (v4, v6) = unsafe { (&self.peer.v4, &self.peer.v6) };
        match i32::from(v4.sin_family) {
            libc::AF_INET => Ipv4Addr::from(v4.sin_addr.s_addr.to_ne_bytes()).into(),
            _ => Ipv6Addr::from(v6.sin6_addr.s6_addr).into(),
        }
    }

    #[inline]
    pub(crate) fn port(&self) -> u16 {
        // SAFETY: as above. Both forms have the port in the same place.
        u16::from_be(unsafe { self.peer.v4.sin_port })
    }

    /// Makes the query's destination the reply's source, and returns the message's length. The
    /// interface is left to routing, as the way back may differ from the way in. A link-local
    /// peer's address names its interface by itself.
    fn turn_control_round(&mut self) -> usize {
        let Control { header, destination } = &mut self.control;
        match (header.cmsg_level, header.cmsg_type) {
            (libc::IPPROTO_IP, libc::IP_PKTINFO) => destination.v4.ipi_ifindex = 0,
            (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => destination.v6.ipi6_ifindex = 0,
            _ => return 0,
        }
        size_of::<Control>().min(header.cmsg_len as _)
    }
}
