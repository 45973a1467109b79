//! One HTTP/1.1 request, and whether its response passes.

use std::error::Error;
use std::pin::pin;

use http_body_util::{BodyExt, Empty};
use hyper::body::{Bytes, Incoming};
use hyper::header::{CONNECTION, HOST, USER_AGENT};
use hyper::{Request, client::conn::http1};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use windrose_model::HttpCheck;

/// How far into a body `expect` is looked for.
const BODY_BYTES: usize = 1 << 20;
const HEADER_BYTES: usize = 64 << 10;

/// `read` judges the body of a response whose status passes.
pub(crate) async fn get<T, F: Future<Output = Result<T, String>>>(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    check: &HttpCheck,
    host: &str,
    read: impl FnOnce(Incoming) -> F,
) -> Result<T, String> {
    let request = Request::get(&check.path)
        .header(HOST, host)
        .header(USER_AGENT, concat!("windrose/", env!("CARGO_PKG_VERSION")))
        .header(CONNECTION, "close")
        .body(Empty::<Bytes>::new())
        .map_err(|error| describe(&error))?;
    let handshake = http1::Builder::new()
        .title_case_headers(true)
        .max_buf_size(HEADER_BYTES)
        .handshake(TokioIo::new(stream));
    let (mut sender, connection) = handshake.await.map_err(|error| describe(&error))?;
    let mut exchange = pin!(async {
        let response = sender.send_request(request).await.map_err(|error| describe(&error))?;
        let status = response.status();
        let listed = check.statuses.contains(&status.as_u16());
        if !(listed || check.statuses.is_empty() && status.is_success()) {
            return Err(format!("the status is {status}"));
        }
        read(response.into_body()).await
    });
    // The connection may end first, and its errors reach the exchange too.
    tokio::select! {
        result = &mut exchange => result,
        _ = connection => exchange.await,
    }
}

/// Keeps only as much of the body as a match could span.
pub(crate) async fn look_for(text: &str, mut body: Incoming) -> Result<(), String> {
    if text.is_empty() {
        return Ok(());
    }
    let (mut window, mut read) = (Vec::new(), 0);
    while read < BODY_BYTES
        && let Some(frame) = body.frame().await
    {
        let Ok(data) = frame.map_err(|error| describe(&error))?.into_data() else { continue };
        read += data.len();
        window.drain(..window.len().saturating_sub(text.len()));
        window.extend_from_slice(&data);
        if window.windows(text.len()).any(|candidate| candidate == text.as_bytes()) {
            return Ok(());
        }
    }
    Err(format!("the body does not contain {text:?}"))
}

pub fn describe(error: &dyn Error) -> String {
    let causes = std::iter::successors(error.source(), |&cause| cause.source());
    causes.fold(format!("HTTP: {error}"), |text, cause| format!("{text}: {cause}"))
}
