//! Measures the RTT to a resolver.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};
use std::time::{Duration, Instant};

use hickory_proto::rr::{Name, RecordType};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use tokio::io::Interest;
use windrose_clients::Reach;
use windrose_model::LatencyMethod;

use crate::dns::{QueryMode, query_dns};
use crate::icmp;
use crate::socket::connect_udp;

const REPLY_TIMEOUT: Duration = Duration::from_secs(1);
/// A method that works is tried this many times, and the lowest RTT counts.
const ATTEMPTS: usize = 3;
/// A method is abandoned if this many attempts get no reply.
const MAX_UNANSWERED_ATTEMPTS: usize = 2;
/// This is traceroute's first port, so nothing listens on it.
const CLOSED_PORT: u16 = 33_434;
const HOPS_PER_STEP: usize = 4;
const MAX_HOPS: u32 = 32;
/// Some routers never reply, so a traceroute ends only after this many unanswered steps in a row.
const MAX_UNANSWERED_STEPS: u32 = 2;

const TIME_EXCEEDED_V4: u8 = 11;
const TIME_EXCEEDED_V6: u8 = 3;

/// An RTT, and how it was obtained.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Measurement {
    pub(crate) rtt: Duration,
    pub(crate) reach: Reach,
    pub(crate) method: LatencyMethod,
}

struct IcmpError {
    sender: IpAddr,
    is_time_exceeded: bool,
}

/// Tries the methods in order, until one gets a reply.
pub(crate) async fn measure(address: IpAddr, methods: &[LatencyMethod]) -> Option<Measurement> {
    for &method in methods {
        let result = match method {
            LatencyMethod::Ping => lowest_rtt(|| probe_ping(address)).await,
            LatencyMethod::Dns => lowest_rtt(|| probe_dns(address)).await,
            LatencyMethod::Udp => lowest_rtt(|| probe_closed_port(address, None)).await,
            LatencyMethod::Trace => traceroute(address).await,
        };
        if let Some((rtt, reach)) = result {
            return Some(Measurement { rtt, reach, method });
        }
    }
    None
}

async fn lowest_rtt<F: Future<Output = io::Result<Reach>>>(
    probe: impl Fn() -> F,
) -> Option<(Duration, Reach)> {
    let mut best: Option<(Duration, Reach)> = None;
    for attempt in 0..ATTEMPTS {
        if best.is_none() && attempt == MAX_UNANSWERED_ATTEMPTS {
            break;
        }

        let started = Instant::now();
        if let Ok(Ok(reach)) = tokio::time::timeout(REPLY_TIMEOUT, probe()).await {
            let rtt = started.elapsed();
            if best.is_none_or(|(lowest, _)| rtt <= lowest) {
                best = Some((rtt, reach));
            }
        }
    }
    best
}

async fn probe_ping(address: IpAddr) -> io::Result<Reach> {
    icmp::ping(address).await?;
    Ok(Reach::Full)
}

/// Queries the resolver for its own PTR record. Any reply counts, even REFUSED. RD is clear, so the
/// resolver need not query anyone else.
async fn probe_dns(address: IpAddr) -> io::Result<Reach> {
    query_dns((address, 53).into(), Name::from(address), RecordType::PTR, QueryMode::Plain).await?;
    Ok(Reach::Full)
}

/// Raises the hop limit in steps, and returns the RTT to the last hop that replies.
async fn traceroute(address: IpAddr) -> Option<(Duration, Reach)> {
    let mut furthest = None;
    let mut unanswered_steps = 0;
    for hop_limit in (HOPS_PER_STEP as u32..=MAX_HOPS).step_by(HOPS_PER_STEP) {
        let reply = lowest_rtt(|| probe_closed_port(address, Some(hop_limit))).await;
        if reply.is_some() {
            furthest = reply;
            unanswered_steps = 0;
        } else {
            unanswered_steps += 1;
        }

        if unanswered_steps == MAX_UNANSWERED_STEPS || matches!(furthest, Some((_, Reach::Full))) {
            break;
        }
    }
    furthest
}

/// Sends a datagram to a closed port, and waits for the ICMP error. With a hop limit, the error may
/// come from a router.
async fn probe_closed_port(address: IpAddr, hop_limit: Option<u32>) -> io::Result<Reach> {
    let socket = connect_udp(SocketAddr::new(address, CLOSED_PORT)).await?;
    if address.is_ipv4() {
        setsockopt(&socket, sockopt::Ipv4RecvErr, &true)?;
        if let Some(hop_limit) = hop_limit {
            socket.set_ttl(hop_limit)?;
        }
    } else {
        setsockopt(&socket, sockopt::Ipv6RecvErr, &true)?;
        if let Some(hop_limit) = hop_limit {
            socket2::SockRef::from(&socket).set_unicast_hops_v6(hop_limit)?;
        }
    }

    socket.send(b"windrose").await?;
    let error = socket.async_io(Interest::ERROR, || read_icmp_error(socket.as_raw_fd())).await?;

    if error.sender == address {
        Ok(Reach::Full)
    } else if error.is_time_exceeded {
        Ok(Reach::Partial)
    } else {
        // Our own firewall may have rejected the datagram, and every resolver would then seem near.
        Err(ErrorKind::PermissionDenied.into())
    }
}

/// Takes the next entry from the socket's error queue.
fn read_icmp_error(socket: RawFd) -> io::Result<IcmpError> {
    let mut control = nix::cmsg_space!(libc::sock_extended_err, libc::sockaddr_in6);
    let flags = MsgFlags::MSG_ERRQUEUE | MsgFlags::MSG_DONTWAIT;
    let message = recvmsg::<()>(socket, &mut [], Some(&mut control), flags)?;

    let error = message.cmsgs()?.find_map(|cmsg| match cmsg {
        ControlMessageOwned::Ipv4RecvErr(error, Some(sender)) => Some(IcmpError {
            sender: sender.sin_addr.s_addr.to_ne_bytes().into(),
            is_time_exceeded: error.ee_type == TIME_EXCEEDED_V4,
        }),
        ControlMessageOwned::Ipv6RecvErr(error, Some(sender)) => Some(IcmpError {
            sender: sender.sin6_addr.s6_addr.into(),
            is_time_exceeded: error.ee_type == TIME_EXCEEDED_V6,
        }),
        _ => None,
    });
    error.ok_or(ErrorKind::InvalidData.into())
}
