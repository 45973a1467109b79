//! One attempt to reach an endpoint.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio_rustls::TlsConnector;
use windrose_config::{Address, Method};

use crate::http;

/// What a probe does, and to whom.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Target {
    pub address: Address,
    pub method: Arc<Method>,
}

pub(crate) enum Failure {
    /// The endpoint failed, for this reason.
    Endpoint(String),
    /// This machine had no socket to spare, which says nothing about the endpoint.
    Local,
}

impl From<String> for Failure {
    fn from(reason: String) -> Self {
        Self::Endpoint(reason)
    }
}

impl Target {
    /// Returns the response time.
    pub(crate) async fn attempt(
        &self,
        tls: Option<&Arc<ClientConfig>>,
    ) -> Result<Duration, Failure> {
        let (started, timeout) = (Instant::now(), self.method.timeout);
        // Boxed, so that a probe which is waiting for its turn holds none of this.
        let result = tokio::time::timeout(timeout, Box::pin(self.exchange(tls))).await;
        result.map_err(|_| format!("no answer within {timeout:?}"))??;
        Ok(started.elapsed())
    }

    async fn exchange(&self, tls: Option<&Arc<ClientConfig>>) -> Result<(), Failure> {
        let method = &self.method;
        let stream = match &self.address {
            Address::Ip(ip) => TcpStream::connect((*ip, method.port)).await,
            Address::Host(host) => {
                TcpStream::connect(&resolve(host.to_string(), method.port).await?[..]).await
            }
        };
        let stream = stream.map_err(|error| match error.raw_os_error() {
            Some(libc::EMFILE | libc::ENFILE | libc::ENOBUFS | libc::ENOMEM) => Failure::Local,
            _ => format!("cannot connect to port {}: {error}", method.port).into(),
        })?;
        let Some(request) = &method.http else { return Ok(()) };
        // The request follows the handshake at once, and must not wait for an acknowledgement.
        drop(stream.set_nodelay(true));
        let host = request.host.clone().unwrap_or_else(|| self.default_host());
        let Some(settings) = &method.tls else {
            return Ok(http::get(stream, request, &host).await?);
        };

        let name = settings.server_name.clone().unwrap_or_else(|| self.address.to_string());
        let name = ServerName::try_from(name.trim_matches(['[', ']']).to_owned())
            .map_err(|_| format!("{name} cannot be a TLS server name"))?;
        let config = tls.ok_or_else(|| "there is no certificate to trust".to_owned())?;
        let stream = TlsConnector::from(Arc::clone(config)).connect(name, stream).await;
        Ok(http::get(stream.map_err(|error| format!("TLS: {error}"))?, request, &host).await?)
    }

    /// The service's name would be the other choice, but then services could not share a probe.
    fn default_host(&self) -> String {
        let server_name = self.method.tls.as_ref().and_then(|tls| tls.server_name.clone());
        let host = server_name.unwrap_or_else(|| match &self.address {
            Address::Ip(IpAddr::V6(ip)) => format!("[{ip}]"),
            address => address.to_string(),
        });
        match (self.method.port, &self.method.tls) {
            (80, None) | (443, Some(_)) => host,
            (port, _) => format!("{host}:{port}"),
        }
    }
}

/// The system's resolver takes a thread and cannot be interrupted. While it is not answering,
/// look-ups must not take the threads that drains and reloads need.
async fn resolve(host: String, port: u16) -> Result<Vec<SocketAddr>, String> {
    static LOOKUPS: Semaphore = Semaphore::const_new(64);
    let permit = LOOKUPS.acquire().await;
    let lookup = tokio::task::spawn_blocking(move || {
        let _permit = permit;
        let found = (&*host, port).to_socket_addrs();
        found.map(Vec::from_iter).map_err(|error| format!("cannot resolve {host}: {error}"))
    });
    lookup.await.map_err(|error| error.to_string())?
}
