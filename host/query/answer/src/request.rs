//! A received message and its metadata.

use std::net::IpAddr;

/// The transport that the client used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Udp,
    Tcp,
}

/// How a request reached the responder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ingress {
    /// A client sent it to a DNS listener. Only these requests are rate limited, proxied to the
    /// owner of their partition, deferred, or offered recursion.
    Listener,
    /// A resolver sent it to a site's reflection collector address.
    Collector,
    /// It came from within Windrose, and must be answered here: another node proxied it, proxying
    /// it failed, or it is a dry run. If it is a client's query, RRL has already been applied.
    Internal,
}

/// A DNS message to respond to.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub message: &'a [u8],
    /// The client's address.
    pub source: IpAddr,
    pub transport: Transport,
    pub ingress: Ingress,
    /// The arrival time in milliseconds, from [`crate::Board::now`].
    pub now_ms: u64,
}
