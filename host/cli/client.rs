//! A client for a running server's admin API.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use http_body_util::{BodyExt, Full};
use hyper::body::Bytes;
use hyper::header::{AUTHORIZATION, CONTENT_TYPE, HOST};
use hyper::http::request::Builder;
use hyper::http::uri::Authority;
use hyper::{Request, StatusCode, client::conn::http1};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use windrose_agents::on_this_machine;
use windrose_api::Done;
use windrose_link::ByteStream;
use windrose_model::limits::CA_FILE_BYTES;
use windrose_model::{DEFAULT_ADMIN, Server, TlsOptions};
use windrose_probe::TrustStore;
use windrose_source::read_text;
use windrose_state::{ADMIN_ADDRESS_FILE, TOKEN_FILE};

use crate::arguments::ConnectionArguments;
use crate::output::DetailedError;

const READ_TIMEOUT: Duration = Duration::from_secs(30);
/// This is long because a reload reads every zone, and waits for the first results of new checks.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(600);
/// This limits the size of the token file and of the admin address file.
const MAX_FILE_BYTES: usize = 1 << 20;

/// A client for one server. It opens a new connection for each request, uses no proxy, and follows
/// no redirect.
pub struct Client {
    /// The server's host and port.
    authority: String,
    is_on_loopback: bool,
    tls: Option<(TlsConnector, ServerName<'static>)>,
    token_file: Option<PathBuf>,
}

impl Client {
    /// Creates a client that uses plain HTTP.
    pub fn new(address: SocketAddr, token_file: Option<PathBuf>) -> Self {
        let address = on_this_machine(address);
        Self {
            authority: address.to_string(),
            is_on_loopback: address.ip().is_loopback(),
            tls: None,
            token_file,
        }
    }

    /// Creates a client from the command line, and takes what that lacks from the configuration.
    pub fn from_arguments(arguments: &ConnectionArguments) -> Result<Self> {
        let load_settings = || windrose_config::load_server_leniently(&arguments.config);
        let token_file = arguments.token_file.clone();

        if let Some(admin) = &arguments.admin {
            if let Some(authority) = admin.strip_prefix("https://") {
                return Self::with_tls(authority.trim_end_matches('/'), arguments);
            }
            let default_token_file = || Some(load_settings().ok()?.state_dir.join(TOKEN_FILE));
            return Ok(Self::new(parse_address(admin)?, token_file.or_else(default_token_file)));
        }

        let settings = load_settings()
            .map_err(|problems| anyhow!(problems.to_string().replacen(": error:", ":", 1)))?;
        // The default address is not tried, since whatever listens there is another server.
        let Some(address) = running_address(&settings, &arguments.config).or(settings.admin) else {
            bail!(
                "no server is running with {}; start one with `windrose serve`, or pass --admin",
                arguments.config.display()
            );
        };
        let token_file = token_file.unwrap_or_else(|| settings.state_dir.join(TOKEN_FILE));
        Ok(Self::new(address, Some(token_file)))
    }

    /// Creates a client that uses HTTPS. It has a token only if `--token-file` is given, so that
    /// this machine's own token is never sent to another.
    fn with_tls(text: &str, arguments: &ConnectionArguments) -> Result<Self> {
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
        if let Some(path) = &arguments.ca_file {
            let pem = read_text(path, CA_FILE_BYTES)
                .with_context(|| format!("cannot read {}", path.display()))?;
            options.ca_file = Some((path.clone(), pem));
        }
        let mut trust = TrustStore::default();
        trust.load(&options).map_err(anyhow::Error::msg)?;

        Ok(Self {
            authority: format!("{host}:{port}"),
            is_on_loopback: false,
            tls: trust.client_config(&options).map(|config| (config.into(), server_name)),
            token_file: arguments.token_file.clone(),
        })
    }

    /// Reads a route. On loopback the token is optional.
    pub async fn get<T: DeserializeOwned>(&self, route: &str) -> Result<T> {
        let mut request = Request::get(format!("/api/v1/{route}"));
        match self.authorization() {
            Ok(value) => request = request.header(AUTHORIZATION, value),
            Err(error) if !self.is_on_loopback => return Err(error),
            Err(_) => {}
        }
        self.send(request, Vec::new(), READ_TIMEOUT).await
    }

    /// Posts a change as JSON.
    pub async fn post(&self, route: &str, body: &impl Serialize) -> Result<Done> {
        self.post_json(route, body).await
    }

    /// Posts JSON to a route that has its own response type.
    pub async fn post_json<T: DeserializeOwned>(
        &self,
        route: &str,
        body: &impl Serialize,
    ) -> Result<T> {
        self.post_bytes(route, "application/json", serde_json::to_vec(body)?).await
    }

    /// Posts a body of any type.
    pub async fn post_bytes<T: DeserializeOwned>(
        &self,
        route: &str,
        content_type: &str,
        body: Vec<u8>,
    ) -> Result<T> {
        let request = Request::post(format!("/api/v1/{route}"))
            .header(AUTHORIZATION, self.authorization()?)
            .header(CONTENT_TYPE, content_type);
        self.send(request, body, CHANGE_TIMEOUT).await
    }

    /// Returns the value of the `Authorization` header.
    fn authorization(&self) -> Result<String> {
        if !self.is_on_loopback && self.tls.is_none() {
            bail!(
                "a token is sent only over loopback or TLS; pass --admin https://{}",
                self.authority
            );
        }

        let path = self.token_file.as_ref().context("this needs a token; pass --token-file")?;
        let token = read_trimmed(path).map_err(|error| {
            let hint = "run this as the server's user once it has started, or pass --token-file";
            anyhow!("cannot read the admin token in {}: {error}; {hint}", path.display())
        })?;
        Ok(format!("Bearer {token}"))
    }

    async fn send<T: DeserializeOwned>(
        &self,
        request: Builder,
        body: Vec<u8>,
        time_limit: Duration,
    ) -> Result<T> {
        let address = &self.authority;
        let request = request
            .header(HOST, address)
            .body(Full::new(Bytes::from(body)))
            .context("the token file does not contain a valid token")?;
        let (status, body) = timeout(time_limit, self.exchange(request))
            .await
            .map_err(|_| anyhow!("{address} did not answer within {time_limit:?}"))??;

        let not_our_api =
            || format!("{address} answered {status}, but not with the Windrose API; pass --admin");
        if !status.is_success() {
            return Err(
                DetailedError(serde_json::from_slice(&body).with_context(not_our_api)?).into()
            );
        }
        serde_json::from_slice(&body).with_context(not_our_api)
    }

    async fn exchange(&self, request: Request<Full<Bytes>>) -> Result<(StatusCode, Bytes)> {
        let (mut sender, connection) =
            http1::handshake(TokioIo::new(self.connect().await?)).await?;
        tokio::spawn(connection);

        let response = sender
            .send_request(request)
            .await
            .with_context(|| format!("{} did not answer", self.authority))?;
        Ok((response.status(), response.collect().await?.to_bytes()))
    }

    async fn connect(&self) -> Result<Box<dyn ByteStream>> {
        let address = &self.authority;
        let stream = TcpStream::connect(address).await.map_err(|error| {
            let hint = "start it with `windrose serve`, or pass --admin";
            anyhow!("cannot reach the server at {address}: {error}; {hint}")
        })?;
        let Some((connector, server_name)) = &self.tls else { return Ok(Box::new(stream)) };

        let stream = connector.connect(server_name.clone(), stream).await.map_err(|error| {
            let hint = "set `admin_tls` on the server, and pass its certificate's CA as --ca-file";
            let error = windrose_tls::describe_io_error(&error);
            anyhow!("the TLS handshake with {address} failed: {error}; {hint}")
        })?;
        Ok(Box::new(stream))
    }
}

/// Returns the admin address that the running server recorded in the state directory, since
/// `config` may have been edited after it started.
///
/// Another configuration may share the state directory. If the server was started with that one,
/// its address is used only when `config` sets no fixed address.
fn running_address(settings: &Server, config: &Path) -> Option<SocketAddr> {
    let text = read_trimmed(&settings.state_dir.join(ADMIN_ADDRESS_FILE)).ok()?;
    let (address, started_with) = text.split_once('\n')?;

    let is_same_config = config.canonicalize().is_ok_and(|path| path == Path::new(started_with));
    let has_fixed_address = settings.admin.is_some_and(|admin| admin.port() != 0);
    if is_same_config || !has_fixed_address { address.parse().ok() } else { None }
}

/// Parses an IP address or `localhost`, with an optional `http://` and an optional port.
fn parse_address(text: &str) -> Result<SocketAddr> {
    let bare =
        text.trim_start_matches("http://").trim_end_matches('/').replace("localhost", "127.0.0.1");
    let with_default_port = |_| bare.parse().map(|ip| SocketAddr::new(ip, DEFAULT_ADMIN.port()));

    bare.parse::<SocketAddr>()
        .or_else(with_default_port)
        .map_err(|_| anyhow!("{text:?} is not an admin address; write one such as {DEFAULT_ADMIN}"))
}

fn read_trimmed(path: &Path) -> std::io::Result<String> {
    read_text(path, MAX_FILE_BYTES).map(|bytes| String::from_utf8_lossy(&bytes).trim().into())
}
