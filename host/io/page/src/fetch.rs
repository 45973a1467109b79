//! Fetches one URL over a connection of its own, and times each phase.

use std::net::SocketAddr;
use std::pin::pin;
use std::time::Instant;

use http_body_util::{BodyExt, Empty};
use hyper::body::Bytes;
use hyper::header::{ACCEPT, CONNECTION, CONTENT_TYPE, HOST, LOCATION, USER_AGENT};
use hyper::{Request, client::conn::http1};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use url::{Position, Url};
use windrose_probe::{Trust, describe_http_error as describe};

use crate::resolve::resolve;
use crate::{Errand, Fetched, LINKS, links};

const BODY_BYTES: u64 = 32 << 20;
/// How far into a page its parts are looked for.
const HTML_BYTES: usize = 2 << 20;
const HEADER_BYTES: usize = 64 << 10;

/// Writes a phase's time when it ends, in whatever way.
struct Phase<'a>(&'a mut f64, Instant);

impl Drop for Phase<'_> {
    fn drop(&mut self) {
        *self.0 = self.1.elapsed().as_secs_f64() * 1000.0;
    }
}

async fn timed<T>(milliseconds: &mut f64, work: impl Future<Output = T>) -> T {
    let _phase = Phase(milliseconds, Instant::now());
    work.await
}

pub(crate) async fn fetch(
    url: &str,
    errand: &Errand,
    trust: &Trust,
    fetched: &mut Fetched,
) -> Result<(), String> {
    let url = Url::parse(url).map_err(|it| it.to_string())?;
    let host = errand.hosts.iter().find(|it| Some(&*it.name) == url.host_str());
    let (host, port) = host.zip(url.port_or_known_default()).ok_or("it is outside the services")?;
    let ip = timed(&mut fetched.timings.dns, resolve(host, errand.name_server)).await?;
    let address = *fetched.address.insert(SocketAddr::new(ip, port));
    let stream = timed(&mut fetched.timings.connect, TcpStream::connect(address)).await;
    let stream = stream.map_err(|error| format!("cannot connect to {address}: {error}"))?;
    drop(stream.set_nodelay(true));
    if url.scheme() != "https" {
        return get(stream, &url, errand.wants_links, fetched).await;
    }
    let name = ServerName::try_from(host.name.trim_matches(['[', ']']).to_owned());
    let name = name.map_err(|_| format!("{} cannot be a TLS server name", host.name))?;
    let connector =
        TlsConnector::from(trust.config(&host.tls).ok_or("there is no certificate to trust")?);
    let stream = timed(&mut fetched.timings.tls, connector.connect(name, stream)).await;
    get(stream.map_err(|error| format!("TLS: {error}"))?, &url, errand.wants_links, fetched).await
}

async fn get(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    url: &Url,
    wants_links: bool,
    fetched: &mut Fetched,
) -> Result<(), String> {
    let request = Request::get(&url[Position::BeforePath..Position::AfterQuery])
        .header(HOST, &url[Position::BeforeHost..Position::AfterPort])
        .header(USER_AGENT, concat!("windrose/", env!("CARGO_PKG_VERSION")))
        .header(ACCEPT, "*/*")
        .header(CONNECTION, "close")
        .body(Empty::<Bytes>::new())
        .map_err(|it| describe(&it))?;
    let handshake =
        http1::Builder::new().max_buf_size(HEADER_BYTES).handshake(TokioIo::new(stream));
    let (mut sender, connection) = handshake.await.map_err(|it| describe(&it))?;
    let mut exchange = pin!(async {
        let response = timed(&mut fetched.timings.first_byte, sender.send_request(request)).await;
        let (head, mut body) = response.map_err(|it| describe(&it))?.into_parts();
        let header = |name| head.headers.get(name).map(|it| String::from_utf8_lossy(it.as_bytes()));
        fetched.status = Some(head.status.as_u16());
        fetched.location = header(LOCATION)
            .filter(|_| head.status.is_redirection())
            .and_then(|it| url.join(&it).ok())
            .map(Into::into);
        let is_html =
            wants_links && header(CONTENT_TYPE).is_none_or(|it| it.to_lowercase().contains("html"));
        let mut html = Vec::new();
        let download = async {
            while let Some(frame) = body.frame().await {
                let Ok(data) = frame.map_err(|it| describe(&it))?.into_data() else { continue };
                fetched.bytes += data.len() as u64;
                if fetched.bytes > BODY_BYTES {
                    return Err(format!("it is longer than {} MiB", BODY_BYTES >> 20));
                } else if is_html && html.len() < HTML_BYTES {
                    html.extend_from_slice(&data);
                }
            }
            Ok(())
        };
        timed(&mut fetched.timings.download, download).await?;
        let url = url.clone();
        let parts = move || {
            links(&html, Some(&url))
                .into_iter()
                .filter(|it| it.is_part)
                .take(LINKS)
                .map(|it| it.url.into())
                .collect()
        };
        fetched.links = tokio::task::spawn_blocking(parts).await.unwrap_or_default();
        Ok(())
    });
    // The connection may end first, and its errors reach the exchange too.
    tokio::select! {
        result = &mut exchange => result,
        _ = connection => exchange.await,
    }
}
