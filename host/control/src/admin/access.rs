//! Who may use the API.

use std::net::IpAddr;
use std::sync::Arc;

use axum::Extension;
use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, HOST, WWW_AUTHENTICATE};
use axum::http::uri::Authority;
use axum::http::{HeaderName, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use subtle::ConstantTimeEq;
use tokio::sync::Semaphore;

use super::routes::failure;
use crate::{Control, TOKEN_FILE};

#[derive(Clone)]
pub(super) struct Peer {
    pub(super) is_local: bool,
    /// Shared by all peers on the same side of loopback.
    pub(super) pages: Arc<Semaphore>,
}

/// Runs before the body is read.
pub(super) async fn guard(
    State(control): State<Arc<Control>>,
    Extension(peer): Extension<Peer>,
    request: Request,
    next: Next,
) -> Response {
    if !peer.is_local {
        let message = "off loopback the API needs TLS, which this release lacks; use it on loopback, or through an SSH tunnel";
        return failure(StatusCode::FORBIDDEN, message);
    }
    let headers = request.headers();
    let header = |name: HeaderName| headers.get(name).and_then(|it| it.to_str().ok());
    let token = header(AUTHORIZATION).and_then(|value| value.split_once(' '));
    let token = token.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    let has_token =
        token.is_some_and(|(_, it)| it.trim().as_bytes().ct_eq(control.token.as_bytes()).into());
    if has_token || request.method().is_safe() && header(HOST).is_none_or(names_this_machine) {
        return next.run(request).await;
    }
    let problem = if token.is_some() { "the token is wrong" } else { "this needs the token" };
    let message = format!(
        "{problem}; send the one in the state folder's {TOKEN_FILE} as `Authorization: Bearer TOKEN`"
    );
    ([(WWW_AUTHENTICATE, "Bearer")], failure(StatusCode::UNAUTHORIZED, message)).into_response()
}

/// A web page can point its own name at loopback, and would then read the API through a
/// browser on this machine. It cannot choose the Host header.
fn names_this_machine(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok()
    })
}
