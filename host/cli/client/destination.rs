//! Where a client's requests go, and how it connects.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use hyper::http::uri::Authority;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use windrose_link::ByteStream;
use windrose_model::limits::CA_FILE_BYTES;
use windrose_model::{DEFAULT_ADMIN, TlsOptions};
use windrose_probe::TrustStore;
use windrose_source::read_once;

use super::local_server::LocalServer;

/// The server that a client talks to.
pub(super) enum Destination {
    /// The configuration's server, wherever it listens.
    Local(Box<LocalServer>),
    /// An address for plain HTTP, which may be that of the configuration's server.
    Plain(SocketAddr, Option<Box<LocalServer>>),
    Tls {
        authority: String,
        connector: TlsConnector,
        server_name: ServerName<'static>,
    },
}

/// The error of a server on this machine that may only have been started just now.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct NotListening(String);

impl Destination {
    pub(super) fn tls(text: &str, ca_file: Option<&Path>) -> Result<Self> {
        let invalid = || {
            format!(
                "{text:?} is not a host and port; write one such as https://ns1.example.com:8053"
            )
        };
        let authority: Authority = text.parse().with_context(invalid)?;
        let host = authority.host();
        let port = authority.port_u16().unwrap_or(DEFAULT_ADMIN.port());
        let server_name =
            ServerName::try_from(host.trim_matches(['[', ']']).to_owned()).with_context(invalid)?;

        let mut options = TlsOptions { server_name: None, ca_file: None };
        if let Some(path) = ca_file {
            let pem = read_once(path, CA_FILE_BYTES)
                .with_context(|| format!("cannot read {}", path.display()))?;
            options.ca_file = Some((path.into(), pem));
        }
        let mut trust = TrustStore::default();
        trust.load(&options).map_err(anyhow::Error::msg)?;
        let config = trust.client_config(&options).context("no trusted certificates are loaded")?;

        Ok(Self::Tls { authority: format!("{host}:{port}"), connector: config.into(), server_name })
    }

    /// Returns the host and port.
    pub(super) fn authority(&self) -> Result<String, NotListening> {
        match self {
            Self::Local(server) => server.address().map(|address| address.to_string()).ok_or_else(|| {
                NotListening(format!(
                    "no server is running with {}; start one with `windrose serve`, or pass --admin",
                    server.config.display()
                ))
            }),
            Self::Plain(address, _) => Ok(address.to_string()),
            Self::Tls { authority, .. } => Ok(authority.clone()),
        }
    }

    /// Returns whether requests go over plain HTTP on loopback.
    pub(super) fn is_on_loopback(&self) -> bool {
        match self {
            Self::Local(_) => true,
            Self::Plain(address, _) => address.ip().is_loopback(),
            Self::Tls { .. } => false,
        }
    }

    /// Returns the configuration's server, if that is where requests go.
    pub(super) fn local_server(&self) -> Option<&LocalServer> {
        match self {
            Self::Local(server) => Some(server),
            Self::Plain(address, Some(server)) if server.address() == Some(*address) => {
                Some(server)
            }
            _ => None,
        }
    }

    /// Connects, and returns the stream with its host and port.
    pub(super) async fn connect(&self) -> Result<(String, Box<dyn ByteStream>)> {
        let address = self.authority()?;
        let stream = TcpStream::connect(&address).await.map_err(|error| {
            let hint = "start it with `windrose serve`, or pass --admin";
            let message = format!("cannot reach the server at {address}: {error}; {hint}");
            if self.is_on_loopback() && error.kind() == ErrorKind::ConnectionRefused {
                return NotListening(message).into();
            }
            anyhow!(message)
        })?;
        let Self::Tls { connector, server_name, .. } = self else {
            return Ok((address, Box::new(stream)));
        };

        let stream = connector.connect(server_name.clone(), stream).await.map_err(|error| {
            let hint = "set `admin_tls` on the server, and pass its certificate's CA as --ca-file";
            let error = windrose_tls::describe_io_error(&error);
            anyhow!("the TLS handshake with {address} failed: {error}; {hint}")
        })?;
        Ok((address, Box::new(stream)))
    }
}

/// Parses an IP address or `localhost`, with an optional `http://` and an optional port.
pub(super) fn parse_address(text: &str) -> Result<SocketAddr> {
    let bare =
        text.trim_start_matches("http://").trim_end_matches('/').replace("localhost", "127.0.0.1");
    let with_default_port = |_| bare.parse().map(|ip| SocketAddr::new(ip, DEFAULT_ADMIN.port()));

    bare.parse::<SocketAddr>()
        .or_else(with_default_port)
        .map_err(|_| anyhow!("{text:?} is not an admin address; write one such as {DEFAULT_ADMIN}"))
}
