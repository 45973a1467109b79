//! The router of the admin address: the API, the dashboard's files, metrics and health.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::State;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use axum::http::{HeaderValue, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Router, middleware};
use tokio::sync::{Mutex, OwnedSemaphorePermit};

use super::access::Peer;
use super::api_routes::ROUTES;
use super::failure::failure;
use crate::{Control, Refusal};

/// Even if a name were ever taken for markup, it could run nothing and send nothing.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

type Shared = State<Arc<Control>>;

pub(super) fn router(control: &Arc<Control>) -> Router {
    ROUTES
        .iter()
        .fold(Router::new(), |router, route| route.add_to(router))
        .method_not_allowed_fallback(async || {
            failure(StatusCode::METHOD_NOT_ALLOWED, "read with GET, and change with POST")
        })
        .route("/metrics", get(metrics))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .fallback(dashboard)
        .layer(middleware::map_response(harden))
        .with_state(Arc::clone(control))
}

async fn harden(mut response: Response) -> Response {
    let headers = [
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (REFERRER_POLICY, "no-referrer"),
        (CACHE_CONTROL, "no-store"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

/// The files hold no data, and must load for anyone to sign in.
async fn dashboard(
    Extension(peer): Extension<Peer>,
    uri: Uri,
) -> Result<impl IntoResponse, Refusal> {
    let missing = || Refusal::NotFound("no such route; /api/v1/openapi.json lists them".into());
    let (kind, bytes) = windrose_dashboard::file(uri.path()).ok_or_else(missing)?;
    peer.need_privacy().map(|()| ([(CONTENT_TYPE, kind)], bytes))
}

async fn ready(State(control): Shared) -> (StatusCode, &'static str) {
    let snapshot = control.board.snapshot.load();
    match control.io.get() {
        Some(_) if snapshot.catalog.zones().next().is_none() && snapshot.forward.is_none() => {
            (StatusCode::SERVICE_UNAVAILABLE, "waiting for the fleet's files\n")
        }
        Some(_)
            if snapshot.catalog.zones().all(|it| it.is_void()) && snapshot.forward.is_none() =>
        {
            (StatusCode::SERVICE_UNAVAILABLE, "waiting for a transfer\n")
        }
        Some(_) => (StatusCode::OK, "ready\n"),
        None => (StatusCode::SERVICE_UNAVAILABLE, "starting\n"),
    }
}

/// Anyone may ask, so a page holds its permit from before it is made until it has been sent.
struct Page {
    text: String,
    _permit: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Page {
    fn as_ref(&self) -> &[u8] {
        self.text.as_bytes()
    }
}

async fn metrics(
    State(control): Shared,
    Extension(peer): Extension<Peer>,
) -> Result<impl IntoResponse, Refusal> {
    // One page at a time is made, so that scrapes cannot take more than one CPU.
    static TURN: Mutex<()> = Mutex::const_new(());
    let permit = peer.pages.acquire_owned().await.map_err(anyhow::Error::from)?;
    let turn = TURN.lock().await;
    let current = control.current().await.ok();
    let reload_ok = control.reload_error.lock().await.is_none();
    let cache = control.cache_status().await.ok();
    let page = control.blocking(move |control| {
        let _turn = turn;
        Page { text: control.render_metrics(current.as_ref(), reload_ok, cache), _permit: permit }
    });
    let page = Bytes::from_owner(page.await?);
    Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], page))
}
