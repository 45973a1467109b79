//! The HTTP/1.1 request of the `http`, `https` and `prometheus` checks.

use std::error::Error;
use std::io;
use std::pin::pin;

use http_body_util::{BodyExt, Empty};
use hyper::body::{Bytes, Incoming};
use hyper::header::{CONNECTION, HOST, USER_AGENT};
use hyper::{Request, client::conn::http1};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use windrose_model::HttpCheck;

use crate::attempt::AttemptError;

/// Only this much of a body is searched for `expect`.
const MAX_BODY_BYTES: usize = 1 << 20;
const MAX_HEADER_BYTES: usize = 64 << 10;

/// Sends the check's request. If the status is acceptable, `read_body` decides the result.
pub(crate) async fn get<T, F: Future<Output = Result<T, AttemptError>>>(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    check: &HttpCheck,
    host: &str,
    read_body: impl FnOnce(Incoming) -> F,
) -> Result<T, AttemptError> {
    let request = Request::get(&check.path)
        .header(HOST, host)
        .header(USER_AGENT, concat!("windrose/", env!("CARGO_PKG_VERSION")))
        .header(CONNECTION, "close")
        .body(Empty::<Bytes>::new())
        .map_err(http_failure)?;

    let handshake = http1::Builder::new()
        .title_case_headers(true)
        .max_buf_size(MAX_HEADER_BYTES)
        .handshake(TokioIo::new(stream));
    let (mut sender, connection) = handshake.await.map_err(http_failure)?;

    let mut exchange = pin!(async {
        let response = sender.send_request(request).await.map_err(http_failure)?;
        let status = response.status();
        let is_acceptable = if check.statuses.is_empty() {
            status.is_success()
        } else {
            check.statuses.contains(&status.as_u16())
        };
        if !is_acceptable {
            return Err(format!("the status is {status}").into());
        }
        read_body(response.into_body()).await
    });

    // If the connection ends first, the exchange receives its error.
    tokio::select! {
        result = &mut exchange => result,
        _ = connection => exchange.await,
    }
}

/// Fails unless the body contains `text`. Only as much is buffered as a match could span.
pub(crate) async fn expect_in_body(text: &str, mut body: Incoming) -> Result<(), AttemptError> {
    if text.is_empty() {
        return Ok(());
    }

    let mut window = Vec::new();
    let mut bytes_read = 0;
    while bytes_read < MAX_BODY_BYTES
        && let Some(frame) = body.frame().await
    {
        let Ok(data) = frame.map_err(http_failure)?.into_data() else {
            continue;
        };
        bytes_read += data.len();

        window.drain(..window.len().saturating_sub(text.len()));
        window.extend_from_slice(&data);
        if window.windows(text.len()).any(|candidate| candidate == text.as_bytes()) {
            return Ok(());
        }
    }
    Err(format!("the body does not contain {text:?}").into())
}

pub(crate) fn http_failure(error: impl Error + 'static) -> AttemptError {
    AttemptError::classify(&error, describe_http_error(&error))
}

/// Formats an HTTP error with its chain of causes.
pub fn describe_http_error(error: &dyn Error) -> String {
    let causes = std::iter::successors(error.source(), |&cause| cause.source());
    causes.fold(format!("HTTP: {error}"), |text, cause| {
        // In TLS 1.3, a server's refusal arrives only after the request has been sent.
        let tls_error = cause.downcast_ref().and_then(io::Error::get_ref);
        match tls_error.and_then(|error| error.downcast_ref()) {
            Some(error) => format!("TLS: {}", windrose_tls::describe_error(error)),
            None => format!("{text}: {cause}"),
        }
    })
}
