//! Measures the round trip to a resolver, by whichever method first gets a reply.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};
use std::time::{Duration, Instant};

use hickory_proto::rr::{Name, RecordType};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use tokio::io::Interest;
use windrose_clients::Reach;
use windrose_model::LatencyMethod;

use crate::attempt::udp_to;
use crate::dns;
use crate::icmp::Pinger;

const PATIENCE: Duration = Duration::from_secs(1);
/// A method that works is tried this often, and the lowest time counts.
const TRIES: usize = 3;
/// One that has had no reply to this many tries is given up.
const SILENT_TRIES: usize = 2;
/// Where traceroute begins, so nothing listens there.
const CLOSED_PORT: u16 = 33_434;
const HOPS_A_STEP: usize = 4;
const MOST_HOPS: u32 = 32;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct RoundTrip {
    pub(crate) time: Duration,
    pub(crate) reach: Reach,
    pub(crate) method: LatencyMethod,
}

pub(crate) async fn measure(address: IpAddr, methods: &[LatencyMethod]) -> Option<RoundTrip> {
    for &method in methods {
        let measured = match method {
            LatencyMethod::Ping => lowest(|| ping(address)).await,
            LatencyMethod::Dns => lowest(|| ask_for_its_name(address)).await,
            LatencyMethod::Udp => lowest(|| knock(address, None)).await,
            LatencyMethod::Trace => trace(address).await,
        };
        if let Some((time, reach)) = measured {
            return Some(RoundTrip { time, reach, method });
        }
    }
    None
}

async fn lowest<F: Future<Output = io::Result<Reach>>>(
    attempt: impl Fn() -> F,
) -> Option<(Duration, Reach)> {
    let mut best: Option<(Duration, Reach)> = None;
    for tried in 0..TRIES {
        if best.is_none() && tried == SILENT_TRIES {
            break;
        }
        let started = Instant::now();
        if let Ok(Ok(reach)) = tokio::time::timeout(PATIENCE, attempt()).await {
            let time = started.elapsed();
            best = best.filter(|&(best, _)| best < time).or(Some((time, reach)));
        }
    }
    best
}

async fn ping(address: IpAddr) -> io::Result<Reach> {
    let pinger = Pinger::new(address)?;
    pinger.send(0).await?;
    pinger.receive().await.map(|_| Reach::Full)
}

/// Any reply will do, a refusal too. Without recursion the resolver need not ask anyone.
async fn ask_for_its_name(address: IpAddr) -> io::Result<Reach> {
    dns::ask((address, 53).into(), Name::from(address), RecordType::PTR, dns::Asking::Plainly)
        .await?;
    Ok(Reach::Full)
}

/// Goes further a few hops at a time, and takes the last router that replies. Routers may stay
/// silent, so one silent step does not end it.
async fn trace(address: IpAddr) -> Option<(Duration, Reach)> {
    let (mut last, mut silent) = (None, 0);
    for hops in (HOPS_A_STEP as u32..=MOST_HOPS).step_by(HOPS_A_STEP) {
        let step = lowest(|| knock(address, Some(hops))).await;
        (last, silent) = if step.is_some() { (step, 0) } else { (last, silent + 1) };
        if silent == 2 || matches!(last, Some((_, Reach::Full))) {
            break;
        }
    }
    last
}

/// Sends a datagram to a closed port, and waits for the ICMP error. With a limit on the hops that
/// may come from a router.
async fn knock(address: IpAddr, hops: Option<u32>) -> io::Result<Reach> {
    let socket = udp_to(SocketAddr::new(address, CLOSED_PORT)).await?;
    if address.is_ipv4() {
        setsockopt(&socket, sockopt::Ipv4RecvErr, &true)?;
        hops.into_iter().try_for_each(|it| socket.set_ttl(it))?;
    } else {
        setsockopt(&socket, sockopt::Ipv6RecvErr, &true)?;
        hops.into_iter()
            .try_for_each(|it| socket2::SockRef::from(&socket).set_unicast_hops_v6(it))?;
    }
    socket.send(b"windrose").await?;
    match socket.async_io(Interest::ERROR, || take_error(socket.as_raw_fd())).await? {
        (sender, _) if sender == address => Ok(Reach::Full),
        (_, true) => Ok(Reach::Partial),
        // It may be our own firewall's refusal, which would make every resolver seem next door.
        (_, false) => Err(ErrorKind::PermissionDenied.into()),
    }
}

/// Who has sent an ICMP error, and whether that says that the hops ran out.
fn take_error(socket: RawFd) -> io::Result<(IpAddr, bool)> {
    let mut control = nix::cmsg_space!(libc::sock_extended_err, libc::sockaddr_in6);
    let flags = MsgFlags::MSG_ERRQUEUE | MsgFlags::MSG_DONTWAIT;
    let message = recvmsg::<()>(socket, &mut [], Some(&mut control), flags)?;
    let found = message.cmsgs()?.find_map(|it| match it {
        ControlMessageOwned::Ipv4RecvErr(error, Some(from)) => {
            Some((from.sin_addr.s_addr.to_ne_bytes().into(), error.ee_type == 11))
        }
        ControlMessageOwned::Ipv6RecvErr(error, Some(from)) => {
            Some((from.sin6_addr.s6_addr.into(), error.ee_type == 3))
        }
        _ => None,
    });
    found.ok_or(ErrorKind::InvalidData.into())
}
