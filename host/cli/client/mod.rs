//! A client for a running server's admin API.

mod destination;
mod local_server;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use http_body_util::{BodyExt, Full};
use hyper::body::Bytes;
use hyper::header::{AUTHORIZATION, CONTENT_TYPE, HOST};
use hyper::{Request, StatusCode, client::conn::http1};
use hyper_util::rt::TokioIo;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::{sleep, timeout};
use windrose_agents::on_this_machine;
use windrose_api::{ControlError, Done};
use windrose_link::ByteStream;
use windrose_source::{decode_text, read_once};

use self::destination::{Destination, NotListening, parse_address};
use self::local_server::LocalServer;
use crate::arguments::ConnectionArguments;
use crate::output::DetailedError;

const READ_TIMEOUT: Duration = Duration::from_secs(30);
/// This is long because a reload reads every zone, and waits for the first results of new checks.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(600);
/// How long a command waits for a server on this machine to listen, as after `windrose serve &`.
const LISTEN_WAIT: Duration = Duration::from_secs(3);
/// How long it waits in all for a server that says that it is starting.
const START_WAIT: Duration = Duration::from_secs(10);
const START_POLL_INTERVAL: Duration = Duration::from_millis(25);
const MAX_TOKEN_FILE_BYTES: usize = 1 << 20;

/// A client for one server. It opens a new connection for each request, uses no proxy, and follows
/// no redirect.
pub struct Client {
    destination: Destination,
    /// The file that the user has named.
    token_file: Option<PathBuf>,
    /// The token is read only once, because its file may be a pipe.
    token: OnceLock<String>,
}

impl Client {
    /// Creates a client that uses plain HTTP.
    pub fn new(address: SocketAddr, token_file: Option<PathBuf>) -> Self {
        let destination = Destination::Plain(on_this_machine(address), None);
        Self { destination, token_file, token: OnceLock::new() }
    }

    /// Creates a client from the command line, and takes what that lacks from the configuration.
    pub fn from_arguments(arguments: &ConnectionArguments) -> Result<Self> {
        let local = || LocalServer::of(&arguments.config).map(Box::new);
        let destination = match &arguments.admin {
            None => Destination::Local(local()?),
            Some(admin) => match admin.strip_prefix("https://") {
                Some(authority) => {
                    Destination::tls(authority.trim_end_matches('/'), arguments.ca_file.as_deref())?
                }
                None => Destination::Plain(on_this_machine(parse_address(admin)?), local().ok()),
            },
        };
        Ok(Self { destination, token_file: arguments.token_file.clone(), token: OnceLock::new() })
    }

    /// Reads a route. On loopback the token is optional.
    pub async fn get<T: DeserializeOwned>(&self, route: &str) -> Result<T> {
        self.call(route, None).await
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
        self.call(route, Some((content_type, body.into()))).await
    }

    /// Sends a request. If the server was not up yet it has done nothing, so the request is sent
    /// again once it is.
    async fn call<T: DeserializeOwned>(
        &self,
        route: &str,
        content: Option<(&str, Bytes)>,
    ) -> Result<T> {
        match self.send(route, content.clone()).await {
            Err(error) if error.is::<NotListening>() || is_starting(&error) => {
                self.wait_for_start().await;
                self.send(route, content).await
            }
            result => result,
        }
    }

    /// Returns when the server has started, or has had its time.
    async fn wait_for_start(&self) {
        let started = Instant::now();
        loop {
            let readiness = async {
                let (authority, stream) = self.destination.connect().await?;
                exchange(
                    stream,
                    Request::get("/readyz").header(HOST, authority).body(Full::default())?,
                )
                .await
            };
            let limit = match timeout(START_WAIT, readiness).await {
                Ok(Ok((_, body))) if body.trim_ascii() == b"starting" => START_WAIT,
                Ok(Err(error)) if error.is::<NotListening>() => LISTEN_WAIT,
                _ => return,
            };
            if started.elapsed() >= limit {
                return;
            }
            sleep(START_POLL_INTERVAL).await;
        }
    }

    async fn send<T: DeserializeOwned>(
        &self,
        route: &str,
        content: Option<(&str, Bytes)>,
    ) -> Result<T> {
        let address = self.destination.authority()?;
        let is_change = content.is_some();
        let time_limit = if is_change { CHANGE_TIMEOUT } else { READ_TIMEOUT };

        // A named file may be a pipe that a person must first unlock, so it is read before the
        // connection is made. The local server's file may not exist until that server listens.
        let is_local = self.token_file.is_none() && self.destination.is_on_loopback();
        let named_token = if is_local { None } else { Some(self.token()?) };

        let attempt = async {
            let (authority, stream) = self.destination.connect().await?;
            let token = match named_token {
                None if is_change => Some(self.token()?),
                None => self.token().ok(),
                token => token,
            };

            let mut request = Request::get(format!("/api/v1/{route}")).header(HOST, authority);
            if let Some(token) = token {
                request = request.header(AUTHORIZATION, format!("Bearer {token}"));
            }
            let request = match content {
                Some((content_type, body)) => {
                    request.method("POST").header(CONTENT_TYPE, content_type).body(Full::new(body))
                }
                None => request.body(Full::default()),
            };
            exchange(stream, request?).await.with_context(|| format!("{address} did not answer"))
        };
        let (status, body) = timeout(time_limit, attempt)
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

    /// Returns the token that the user has named, or else that of the configuration's server if the
    /// request is for that server.
    fn token(&self) -> Result<&str> {
        if let Some(token) = self.token.get() {
            return Ok(token);
        }

        let address = self.destination.authority()?;
        if !self.destination.is_on_loopback()
            && !matches!(self.destination, Destination::Tls { .. })
        {
            bail!("a token is sent only over loopback or TLS; pass --admin https://{address}");
        }
        let (path, hint) = match (&self.token_file, self.destination.local_server()) {
            (Some(path), _) => (path.clone(), "correct --token-file"),
            (None, Some(server)) => (
                server.token_file(),
                "run this as the server's user, or pass --token-file; if the file is missing, the server's log says why",
            ),
            (None, None) => {
                bail!("this needs a token of the server at {address}; pass --token-file")
            }
        };

        let token = read_token(&path).map_err(|error| {
            anyhow!("cannot read the admin token in {}: {error}; {hint}", path.display())
        })?;
        Ok(self.token.get_or_init(|| token))
    }
}

async fn exchange(
    stream: Box<dyn ByteStream>,
    request: Request<Full<Bytes>>,
) -> Result<(StatusCode, Bytes)> {
    let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);

    let response = sender.send_request(request).await?;
    Ok((response.status(), response.collect().await?.to_bytes()))
}

fn is_starting(error: &anyhow::Error) -> bool {
    let failure = error.downcast_ref::<DetailedError>();
    failure.is_some_and(|failure| failure.0.error == ControlError::Starting.to_string())
}

fn read_token(path: &Path) -> Result<String> {
    let text = read_once(path, MAX_TOKEN_FILE_BYTES).and_then(decode_text)?;
    let token = String::from_utf8_lossy(&text).trim().to_owned();
    ensure!(!token.is_empty(), "it is empty");
    ensure!(token.bytes().all(|byte| byte.is_ascii_graphic()), "it holds more than a token");
    Ok(token)
}
