//! `[server]`

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub const DEFAULT_ADMIN: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 8053);

/// How the cores wait for their sockets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum IoBackend {
    /// io_uring where the kernel allows it, else plain threads.
    Auto,
    Uring,
    Threads,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Server {
    pub listen: Vec<SocketAddr>,
    /// Where others reach its DNS port, as far as that is known.
    pub public: Vec<SocketAddr>,
    pub threads: usize,
    /// None stands for [`DEFAULT_ADMIN`], or any free port if that is taken.
    pub admin: Option<SocketAddr>,
    /// The PEM files of its certificate and key.
    pub admin_tls: Option<[PathBuf; 2]>,
    /// Where agents connect.
    pub agents: Option<SocketAddr>,
    pub state_dir: PathBuf,
    /// Who to run as once the DNS sockets are open.
    pub user: Option<String>,
    pub site: Option<String>,
    pub io: IoBackend,
    pub udp_payload: u16,
    pub nsid: String,
    pub tcp_connections: usize,
    pub tcp_idle_timeout: Duration,
    /// The size of the table that all persistent services share.
    pub persist_entries: usize,
}
