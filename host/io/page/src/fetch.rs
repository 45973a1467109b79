//! Fetches one URL over a new connection, and times each phase.

use std::net::SocketAddr;
use std::pin::pin;
use std::time::Instant;

use http_body_util::{BodyExt, Empty};
use hyper::body::{Bytes, Incoming};
use hyper::header::{ACCEPT, CONNECTION, CONTENT_TYPE, HOST, LOCATION, USER_AGENT};
use hyper::{Request, client::conn::http1};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use url::{Position, Url};
use windrose_probe::{TrustStore, describe_http_error};

use crate::links::extract_links;
use crate::request::{FetchResult, MAX_RESOURCES, PageFetchRequest};
use crate::resolve::resolve;

const MAX_BODY_BYTES: u64 = 32 << 20;
/// Only this much of a page is searched for resources.
const MAX_HTML_BYTES: usize = 2 << 20;
const MAX_HEADER_BYTES: usize = 64 << 10;

/// Records a phase's duration when it is dropped, so that a cancelled phase is timed too.
struct PhaseTimer<'a> {
    milliseconds: &'a mut f64,
    started: Instant,
}

impl Drop for PhaseTimer<'_> {
    fn drop(&mut self) {
        *self.milliseconds = self.started.elapsed().as_secs_f64() * 1000.0;
    }
}

async fn timed<T>(milliseconds: &mut f64, phase: impl Future<Output = T>) -> T {
    let _timer = PhaseTimer { milliseconds, started: Instant::now() };
    phase.await
}

/// Fetches `url`. It fills in `result` as it goes, so that a failure keeps the earlier phases.
pub(crate) async fn fetch(
    url: &str,
    request: &PageFetchRequest,
    trust: &TrustStore,
    result: &mut FetchResult,
) -> Result<(), String> {
    let url = Url::parse(url).map_err(|error| error.to_string())?;
    let host = request.hosts.iter().find(|host| Some(&*host.name) == url.host_str());
    let (Some(host), Some(port)) = (host, url.port_or_known_default()) else {
        return Err("the host is not a service or an endpoint".into());
    };

    let ip = timed(&mut result.timings.dns, resolve(host, request.name_server)).await?;
    let address = SocketAddr::new(ip, port);
    result.address = Some(address);

    let stream = timed(&mut result.timings.connect, TcpStream::connect(address))
        .await
        .map_err(|error| format!("cannot connect to {address}: {error}"))?;
    drop(stream.set_nodelay(true));
    if url.scheme() != "https" {
        return get(stream, &url, request.wants_links, result).await;
    }

    let name = ServerName::try_from(host.name.trim_matches(['[', ']']).to_owned())
        .map_err(|_| format!("{} is not a valid TLS server name", host.name))?;
    let config = trust.client_config(&host.tls).ok_or("no trusted certificates are loaded")?;
    let stream = timed(&mut result.timings.tls, TlsConnector::from(config).connect(name, stream))
        .await
        .map_err(|error| format!("TLS: {}", windrose_tls::describe_io_error(&error)))?;
    get(stream, &url, request.wants_links, result).await
}

async fn get(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    url: &Url,
    wants_links: bool,
    result: &mut FetchResult,
) -> Result<(), String> {
    let request = Request::get(&url[Position::BeforePath..Position::AfterQuery])
        .header(HOST, &url[Position::BeforeHost..Position::AfterPort])
        .header(USER_AGENT, concat!("windrose/", env!("CARGO_PKG_VERSION")))
        .header(ACCEPT, "*/*")
        .header(CONNECTION, "close")
        .body(Empty::<Bytes>::new())
        .map_err(|error| describe_http_error(&error))?;

    let handshake =
        http1::Builder::new().max_buf_size(MAX_HEADER_BYTES).handshake(TokioIo::new(stream));
    let (mut sender, connection) = handshake.await.map_err(|error| describe_http_error(&error))?;

    let mut exchange = pin!(async {
        let response = timed(&mut result.timings.first_byte, sender.send_request(request))
            .await
            .map_err(|error| describe_http_error(&error))?;
        let (head, body) = response.into_parts();
        let header =
            |name| head.headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()));

        result.status = Some(head.status.as_u16());
        if head.status.is_redirection()
            && let Some(location) = header(LOCATION)
        {
            result.location = url.join(&location).ok().map(Into::into);
        }

        let is_html =
            header(CONTENT_TYPE).is_none_or(|value| value.to_lowercase().contains("html"));
        let download = read_body(body, wants_links && is_html, &mut result.bytes);
        let html = timed(&mut result.timings.download, download).await?;

        let base = url.clone();
        let parsing = tokio::task::spawn_blocking(move || resource_urls(&html, &base));
        result.links = parsing.await.unwrap_or_default();
        Ok(())
    });

    // If the connection ends first, the exchange receives its error.
    tokio::select! {
        outcome = &mut exchange => outcome,
        _ = connection => exchange.await,
    }
}

/// Reads the whole body, counting it in `bytes_read`. Returns its start if `keep_html` is set.
async fn read_body(
    mut body: Incoming,
    keep_html: bool,
    bytes_read: &mut u64,
) -> Result<Vec<u8>, String> {
    let mut html = Vec::new();
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|error| describe_http_error(&error))?;
        let Ok(data) = frame.into_data() else { continue };

        *bytes_read += data.len() as u64;
        if *bytes_read > MAX_BODY_BYTES {
            return Err(format!("the body is larger than {} MiB", MAX_BODY_BYTES >> 20));
        }
        if keep_html && html.len() < MAX_HTML_BYTES {
            html.extend_from_slice(&data);
        }
    }
    Ok(html)
}

fn resource_urls(html: &[u8], base: &Url) -> Vec<String> {
    let resources = extract_links(html, Some(base)).into_iter().filter(|link| link.is_resource);
    resources.take(MAX_RESOURCES).map(|link| link.url.into()).collect()
}
