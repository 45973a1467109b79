//! Talks to a running server's admin API.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use http_body_util::{BodyExt, Full};
use hyper::body::Bytes;
use hyper::header::{AUTHORIZATION, CONTENT_TYPE, HOST};
use hyper::http::request::Builder;
use hyper::http::uri::Authority;
use hyper::{Request, client::conn::http1};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use windrose_control::api::Done;
use windrose_control::{ADMIN_ADDRESS_FILE, TOKEN_FILE, on_this_machine};
use windrose_link::Carriage;
use windrose_model::limits::CA_FILE_BYTES;
use windrose_model::{DEFAULT_ADMIN, Server, TlsOptions};
use windrose_probe::Trust;
use windrose_source::read_text;

use crate::arguments::ServerArguments;
use crate::output::Reported;

const READ_TIMEOUT: Duration = Duration::from_secs(30);
/// A reload reads every zone, and waits for the first round of new checks.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(600);

pub struct Client {
    /// The host and the port.
    authority: String,
    is_on_loopback: bool,
    tls: Option<(TlsConnector, ServerName<'static>)>,
    token_file: Option<PathBuf>,
}

impl Client {
    pub fn new(address: SocketAddr, token_file: Option<PathBuf>) -> Self {
        let address = on_this_machine(address);
        Self {
            authority: address.to_string(),
            is_on_loopback: address.ip().is_loopback(),
            tls: None,
            token_file,
        }
    }

    /// Takes what the arguments lack from the configuration.
    pub fn find(arguments: &ServerArguments) -> Result<Self> {
        let needs_file = arguments.admin.is_none() || arguments.token_file.is_none();
        let server = needs_file.then(|| windrose_config::load_server_leniently(&arguments.config));
        let address = match (&arguments.admin, &server) {
            (Some(text), _) => match text.strip_prefix("https://") {
                Some(authority) => {
                    return Self::over_tls(authority.trim_end_matches('/'), arguments);
                }
                None => parse_address(text)?,
            },
            (None, Some(Ok(server))) => {
                match running_address(server, &arguments.config).or(server.admin) {
                    Some(address) => address,
                    // Whoever has the default address is another server.
                    None => bail!(
                        "no server is running with {}; start one with `windrose serve`, or pass --admin",
                        arguments.config.display()
                    ),
                }
            }
            (None, Some(Err(problems))) => {
                bail!("{}", problems.to_string().replacen(": error:", ":", 1))
            }
            (None, None) => DEFAULT_ADMIN,
        };
        let from_file = || Some(server?.ok()?.state_dir.join(TOKEN_FILE));
        Ok(Self::new(address, arguments.token_file.clone().or_else(from_file)))
    }

    /// This machine's own token is never sent to another.
    fn over_tls(text: &str, arguments: &ServerArguments) -> Result<Self> {
        let unfit = || {
            format!(
                "{text:?} is not a host and port; write one such as https://ns1.example.com:8053"
            )
        };
        let authority: Authority = text.parse().with_context(unfit)?;
        let name = ServerName::try_from(authority.host().trim_matches(['[', ']']).to_owned())
            .with_context(unfit)?;
        let read = |path: &PathBuf| {
            read_text(path, CA_FILE_BYTES)
                .map(|pem| (path.clone(), pem))
                .with_context(|| format!("cannot read {}", path.display()))
        };
        let (mut trust, tls) = (
            Trust::default(),
            TlsOptions {
                server_name: None,
                ca_file: arguments.ca_file.as_ref().map(read).transpose()?,
            },
        );
        trust.admit(&tls).map_err(anyhow::Error::msg)?;
        Ok(Self {
            authority: format!(
                "{}:{}",
                authority.host(),
                authority.port_u16().unwrap_or(DEFAULT_ADMIN.port())
            ),
            is_on_loopback: false,
            tls: trust.config(&tls).map(|it| (it.into(), name)),
            token_file: arguments.token_file.clone(),
        })
    }

    /// Reading on loopback works without a token too.
    pub async fn get<T: DeserializeOwned>(&self, route: &str) -> Result<T> {
        let mut request = Request::get(format!("/api/v1/{route}"));
        match self.authorisation() {
            Ok(value) => request = request.header(AUTHORIZATION, value),
            Err(error) if !self.is_on_loopback => return Err(error),
            Err(_) => {}
        }
        self.send(request, Vec::new(), READ_TIMEOUT).await
    }

    pub async fn post(&self, route: &str, body: &impl Serialize) -> Result<Done> {
        self.post_for(route, body).await
    }

    pub async fn post_for<T: DeserializeOwned>(
        &self,
        route: &str,
        body: &impl Serialize,
    ) -> Result<T> {
        self.post_bytes(route, "application/json", serde_json::to_vec(body)?).await
    }

    pub async fn post_bytes<T: DeserializeOwned>(
        &self,
        route: &str,
        kind: &str,
        body: Vec<u8>,
    ) -> Result<T> {
        let request = Request::post(format!("/api/v1/{route}"))
            .header(AUTHORIZATION, self.authorisation()?)
            .header(CONTENT_TYPE, kind);
        self.send(request, body, CHANGE_TIMEOUT).await
    }

    fn authorisation(&self) -> Result<String> {
        if !self.is_on_loopback && self.tls.is_none() {
            bail!(
                "a token is sent only over loopback or TLS; pass --admin https://{}",
                self.authority
            );
        }
        let path = self.token_file.as_ref().context("this needs a token; pass --token-file")?;
        let token = read_line(path).map_err(|error| {
            let fix = "run this as the server's user once it has started, or pass --token-file";
            anyhow!("cannot read the admin token in {}: {error}; {fix}", path.display())
        })?;
        Ok(format!("Bearer {token}"))
    }

    async fn connect(&self) -> Result<Box<dyn Carriage>> {
        let address = &self.authority;
        let stream = TcpStream::connect(address).await.map_err(|error| {
            anyhow!("cannot reach the server at {address}: {error}; start it with `windrose serve`, or pass --admin")
        })?;
        let Some((connector, name)) = &self.tls else { return Ok(Box::new(stream)) };
        let stream = connector.connect(name.clone(), stream).await.map_err(|error| {
            anyhow!("no TLS with {address}: {error}; set `admin_tls` on the server, and pass its certificate's CA as --ca-file")
        })?;
        Ok(Box::new(stream))
    }

    async fn send<T: DeserializeOwned>(
        &self,
        request: Builder,
        body: Vec<u8>,
        limit: Duration,
    ) -> Result<T> {
        let address = &self.authority;
        let request = request.header(HOST, address).body(Full::new(Bytes::from(body)));
        let request = request.context("the token file holds no token")?;
        let exchange = async {
            let (mut sender, connection) =
                http1::handshake(TokioIo::new(self.connect().await?)).await?;
            tokio::spawn(connection);
            let response = sender
                .send_request(request)
                .await
                .with_context(|| format!("{address} did not answer"))?;
            anyhow::Ok((response.status(), response.collect().await?.to_bytes()))
        };
        let (status, body) = timeout(limit, exchange)
            .await
            .map_err(|_| anyhow!("{address} did not answer within {limit:?}"))??;
        let foreign =
            || format!("{address} answered {status}, but not as Windrose does; pass --admin");
        if !status.is_success() {
            return Err(Reported(serde_json::from_slice(&body).with_context(foreign)?).into());
        }
        serde_json::from_slice(&body).with_context(foreign)
    }
}

/// Where the server that was started with `config` is, whatever that file says by now. Another
/// configuration may share the state folder, so one that names its own address keeps it.
fn running_address(server: &Server, config: &Path) -> Option<SocketAddr> {
    let text = read_line(&server.state_dir.join(ADMIN_ADDRESS_FILE)).ok()?;
    let (address, started_with) = text.split_once('\n')?;
    let is_ours = config.canonicalize().is_ok_and(|it| it == Path::new(started_with));
    address.parse().ok().filter(|_| is_ours || server.admin.is_none_or(|it| it.port() == 0))
}

fn parse_address(text: &str) -> Result<SocketAddr> {
    let bare =
        text.trim_start_matches("http://").trim_end_matches('/').replace("localhost", "127.0.0.1");
    let with_port = || bare.parse().map(|ip| SocketAddr::new(ip, DEFAULT_ADMIN.port()));
    let address = bare.parse().or_else(|_| with_port());
    address
        .map_err(|_| anyhow!("{text:?} is not an admin address; write one such as {DEFAULT_ADMIN}"))
}

fn read_line(path: &Path) -> std::io::Result<String> {
    read_text(path, 1 << 20).map(|text| String::from_utf8_lossy(&text).trim().into())
}
