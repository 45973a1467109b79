//! Fetches URLs for a page check, from this server or through an agent.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;
use windrose_model::Server;
use windrose_page::{FETCH_TIMEOUT, FetchResult, PageFetchRequest};

use crate::AgentRegistry;

/// The time for one round of fetches, and for the messages to a site and back.
pub const FETCH_ROUND_TIMEOUT: Duration = FETCH_TIMEOUT.saturating_add(Duration::from_secs(5));

/// Runs page fetches at the sites that this server reaches without help from another.
#[derive(Clone)]
pub struct PageFetcher {
    registry: Arc<AgentRegistry>,
    own_site: Option<String>,
    listen: Option<SocketAddr>,
    public: Option<SocketAddr>,
}

impl PageFetcher {
    pub fn new(registry: &Arc<AgentRegistry>, server: &Server) -> Self {
        Self {
            registry: Arc::clone(registry),
            own_site: server.site.clone(),
            listen: server.listen.first().copied(),
            public: server.public.first().copied(),
        }
    }

    /// Returns none if neither this server nor a connected agent is at the site.
    pub async fn fetch_from(
        &self,
        site: Option<&str>,
        mut request: PageFetchRequest,
    ) -> Option<Result<Vec<FetchResult>, String>> {
        if site == self.own_site.as_deref() {
            request.name_server = self.listen.map(on_this_machine);
            return Some(Ok(request.run().await));
        }

        request.name_server = self.public.or(self.listen);
        let results = self.registry.request_fetch(site?, request)?;
        Some(match timeout(FETCH_ROUND_TIMEOUT, results).await {
            Ok(Ok(results)) => Ok(results),
            _ => {
                Err("its agent has not replied; upgrade it if it is older than this server".into())
            }
        })
    }
}

/// Returns where a socket that listens on `address` is reached from the same machine.
pub fn on_this_machine(mut address: SocketAddr) -> SocketAddr {
    match address.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    address
}
