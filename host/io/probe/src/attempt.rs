//! One attempt to reach an endpoint.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_lite::FutureExt;
use hyper::body::Incoming;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, UdpSocket};
use tokio::sync::Semaphore;
use tokio_rustls::TlsConnector;
use windrose_model::{Address, CheckMethod, HttpCheck, Protocol};

use crate::counter::Counter;
use crate::{dns, http, icmp, machine, prometheus, snmp, text};

/// What a probe does, and to whom.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Target {
    pub address: Address,
    pub method: Arc<CheckMethod>,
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

impl Failure {
    /// `doing` completes "cannot".
    pub(crate) fn of_io(doing: impl std::fmt::Display, error: io::Error) -> Self {
        match error.raw_os_error() {
            Some(libc::EMFILE | libc::ENFILE | libc::ENOBUFS | libc::ENOMEM) => Self::Local,
            _ => format!("cannot {doing}: {error}").into(),
        }
    }
}

pub(crate) enum Reading {
    Time(Duration),
    /// None while a rate has only one sample to go by.
    Value(Option<f64>),
}

/// What a probe keeps from one attempt to the next.
#[derive(Default)]
pub(crate) struct Memory {
    counter: Counter,
    snmp: Option<Box<snmp::Session>>,
    pings: icmp::Window,
}

impl Target {
    pub(crate) async fn attempt(
        &self,
        tls: Option<&Arc<ClientConfig>>,
        memory: &mut Memory,
    ) -> Result<Reading, Failure> {
        let (started, timeout) = (Instant::now(), self.method.timeout);
        // Boxed, so that a probe which is waiting for its turn holds none of this. Libraries parse
        // the replies, and their panic must not end the probe.
        let exchange = AssertUnwindSafe(Box::pin(self.exchange(tls, memory))).catch_unwind();
        let result = tokio::time::timeout(timeout, exchange).await;
        let result = result.map_err(|_| format!("no answer within {timeout:?}"))?;
        let value = result.map_err(|_| "the reply is malformed".to_owned())??;
        Ok(if self.method.protocol.measures_response_time() {
            Reading::Time(started.elapsed())
        } else {
            Reading::Value(value)
        })
    }

    async fn exchange(
        &self,
        tls: Option<&Arc<ClientConfig>>,
        memory: &mut Memory,
    ) -> Result<Option<f64>, Failure> {
        match &self.method.protocol {
            Protocol::Tcp => drop(self.connect().await?),
            Protocol::Http(request) => {
                let expect = request.expect.as_deref().unwrap_or_default();
                self.get(request, tls, |body| http::look_for(expect, body)).await?;
            }
            Protocol::Ftp(check) => text::ftp(self.connect().await?, check).await?,
            Protocol::Rtsp(path) => {
                text::rtsp(self.connect().await?, &self.default_host(), path.as_deref()).await?
            }
            Protocol::Dns(check) => dns::check(self.first_address().await?, check).await?,
            Protocol::Icmp => icmp::check(self.first_address().await?.ip()).await?,
            Protocol::Snmp(check) => {
                let address = self.first_address().await?;
                return snmp::read(address, check, &mut memory.snmp, &mut memory.counter).await;
            }
            Protocol::Prometheus(request, series) => {
                let sum = self.get(request, tls, |body| prometheus::sum(series, body)).await?;
                return Ok(if series.rate {
                    memory.counter.rate_of_sum(sum, Instant::now())
                } else {
                    Some(sum)
                });
            }
            Protocol::Agent => return Ok(Some(machine::load())),
            Protocol::Loss => {
                let (address, patience) =
                    (self.first_address().await?.ip(), self.method.timeout / 2);
                return memory.pings.measure(address, patience).await.map(Some);
            }
        }
        Ok(None)
    }

    async fn addresses(&self) -> Result<Vec<SocketAddr>, String> {
        match &self.address {
            Address::Ip(ip) => Ok(vec![(*ip, self.method.port).into()]),
            Address::Host(host) => resolve(host.to_string(), self.method.port).await,
        }
    }

    async fn first_address(&self) -> Result<SocketAddr, String> {
        self.addresses()
            .await?
            .first()
            .copied()
            .ok_or_else(|| format!("{} has no address", self.address))
    }

    async fn connect(&self) -> Result<TcpStream, Failure> {
        let stream = TcpStream::connect(&self.addresses().await?[..]).await;
        let stream = stream
            .map_err(|it| Failure::of_io(format!("connect to port {}", self.method.port), it))?;
        // A request follows the handshake at once, and must not wait for an acknowledgement.
        drop(stream.set_nodelay(true));
        Ok(stream)
    }

    async fn get<T, F: Future<Output = Result<T, String>>>(
        &self,
        request: &HttpCheck,
        tls: Option<&Arc<ClientConfig>>,
        read: impl FnOnce(Incoming) -> F,
    ) -> Result<T, Failure> {
        let stream = self.connect().await?;
        let host = request.host.clone().unwrap_or_else(|| self.default_host());
        let Some(settings) = &self.method.tls else {
            return Ok(http::get(stream, request, &host, read).await?);
        };

        let name = settings.server_name.clone().unwrap_or_else(|| self.address.to_string());
        let name = ServerName::try_from(name.trim_matches(['[', ']']).to_owned())
            .map_err(|_| format!("{name} cannot be a TLS server name"))?;
        let config = tls.ok_or_else(|| "there is no certificate to trust".to_owned())?;
        let stream = TlsConnector::from(Arc::clone(config)).connect(name, stream).await;
        Ok(http::get(stream.map_err(|error| format!("TLS: {error}"))?, request, &host, read)
            .await?)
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

/// A socket that takes datagrams, and errors, from this address only.
pub(crate) async fn udp_to(address: SocketAddr) -> io::Result<UdpSocket> {
    let any: IpAddr =
        if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).await?;
    socket.connect(address).await.map(|()| socket)
}

/// The system's resolver takes a thread and cannot be interrupted. While it is not answering,
/// look-ups must not take the threads that drains and reloads need.
pub async fn resolve(host: String, port: u16) -> Result<Vec<SocketAddr>, String> {
    static LOOKUPS: Semaphore = Semaphore::const_new(64);
    let permit = LOOKUPS.acquire().await;
    let lookup = tokio::task::spawn_blocking(move || {
        let _permit = permit;
        let found = (&*host, port).to_socket_addrs();
        found.map(Vec::from_iter).map_err(|error| format!("cannot resolve {host}: {error}"))
    });
    lookup.await.map_err(|error| error.to_string())?
}
