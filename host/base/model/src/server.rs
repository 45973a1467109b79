//! The name server's own process: the `[server]` section.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZero;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use strum::{IntoStaticStr, VariantArray};

use crate::limits;

/// The default address of the admin API.
pub const DEFAULT_ADMIN: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 8053);

/// The default EDNS payload size. It fits an IPv6 packet of 1280 bytes, which no path fragments.
const DEFAULT_UDP_PAYLOAD: u16 = 1232;

/// How the workers wait for their sockets.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, IntoStaticStr, VariantArray,
)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum IoBackend {
    /// io_uring if the kernel allows it, and otherwise plain threads.
    Auto,
    #[strum(serialize = "io-uring")]
    Uring,
    Threads,
}

/// The sockets, threads and limits of a name server.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Server {
    pub listen: Vec<SocketAddr>,
    /// The addresses at which others reach its DNS port, as far as they are known.
    pub public: Vec<SocketAddr>,
    pub threads: usize,
    /// The address of the admin API. None means [`DEFAULT_ADMIN`], or any free port if that is
    /// taken.
    pub admin: Option<SocketAddr>,
    /// The PEM files of the admin API's certificate and key.
    pub admin_tls: Option<[PathBuf; 2]>,
    /// The address to which agents connect.
    pub agents: Option<SocketAddr>,
    pub state_dir: PathBuf,
    /// The user to run as once the DNS sockets are open.
    pub user: Option<String>,
    /// The name of the site that the server is at.
    pub site: Option<String>,
    pub io: IoBackend,
    pub udp_payload: u16,
    /// The name server identifier (RFC 5001).
    pub nsid: String,
    pub tcp_connections: usize,
    pub tcp_idle_timeout: Duration,
    /// The size of the affinity table, which all services with persistence share.
    pub persist_entries: usize,
    /// Whether `/metrics` has series for each endpoint.
    pub endpoint_metrics: bool,
}

impl Server {
    /// Returns the default settings, which listen on no address.
    pub fn new(state_dir: PathBuf) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        Self {
            listen: Vec::new(),
            public: Vec::new(),
            threads: cores.min(limits::THREADS as usize),
            admin: None,
            admin_tls: None,
            agents: None,
            state_dir,
            user: None,
            site: None,
            io: IoBackend::Auto,
            udp_payload: DEFAULT_UDP_PAYLOAD,
            nsid: String::new(),
            tcp_connections: 4096,
            tcp_idle_timeout: Duration::from_secs(10),
            persist_entries: 1_000_000,
            endpoint_metrics: true,
        }
    }
}
