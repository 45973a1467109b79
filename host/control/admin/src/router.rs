//! The router of the admin address: the API, the dashboard's files, metrics and health.

use std::sync::Arc;

use axum::extract::State;
use axum::http::header::{
    ACCEPT_ENCODING, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_SECURITY_POLICY, CONTENT_TYPE,
    REFERRER_POLICY, VARY, X_CONTENT_TYPE_OPTIONS,
};
use axum::http::{HeaderMap, HeaderValue, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Router, middleware};
use windrose_api::ControlError;

use crate::access::Peer;
use crate::admin::Admin;
use crate::connections::Phase;
use crate::response::{ErrorResponse, failure};
use crate::routes::ROUTES;

/// Even if a browser ever took a name for markup, it could run nothing and send nothing.
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'; require-trusted-types-for 'script'";

pub(crate) fn router(admin: &Arc<Admin>) -> Router {
    let api = ROUTES.iter().fold(Router::new(), |router, route| route.add_to(router));
    api.method_not_allowed_fallback(wrong_method)
        .route("/metrics", get(metrics))
        .route("/healthz", get(health))
        .route("/readyz", get(readiness))
        .fallback(dashboard)
        .layer(middleware::map_response(add_security_headers))
        .with_state(Arc::clone(admin))
}

async fn add_security_headers(mut response: Response) -> Response {
    let headers = [
        (CONTENT_SECURITY_POLICY, CONTENT_POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (REFERRER_POLICY, "no-referrer"),
        (CACHE_CONTROL, "no-store"),
    ];
    for (name, value) in headers {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

async fn wrong_method() -> Response {
    failure(StatusCode::METHOD_NOT_ALLOWED, "read with GET, and change with POST")
}

/// Serves the dashboard's files. They need no token: they hold no data, and must load for anyone
/// to sign in.
async fn dashboard(
    Extension(peer): Extension<Peer>,
    uri: Uri,
) -> Result<impl IntoResponse, ErrorResponse> {
    let Some((content_type, bytes)) = windrose_dashboard::file(uri.path()) else {
        let message = "no such route; /api/v1/openapi.json lists them";
        return Err(ControlError::NotFound(message.into()).into());
    };
    peer.require_privacy()?;
    Ok(([(CONTENT_TYPE, content_type)], bytes))
}

async fn health(State(admin): State<Arc<Admin>>) -> (StatusCode, String) {
    let errors = admin.handles.supervisor.errors();
    if errors.is_empty() {
        (StatusCode::OK, "ok\n".into())
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, errors.join("\n") + "\n")
    }
}

async fn readiness(State(admin): State<Arc<Admin>>) -> (StatusCode, &'static str) {
    if admin.handles.lifecycle.io_backend().is_none() {
        return (StatusCode::SERVICE_UNAVAILABLE, "starting\n");
    }

    if admin.handles.replication.lacks_pushed_files() {
        return (StatusCode::SERVICE_UNAVAILABLE, "waiting for the fleet's files\n");
    }

    let snapshot = admin.handles.publisher.shared().snapshot.load();
    if snapshot.forwarder.is_none() {
        if snapshot.catalog.zones().next().is_none() {
            return (StatusCode::SERVICE_UNAVAILABLE, "waiting for the fleet's files\n");
        }
        if snapshot.catalog.zones().all(|zone| zone.is_unavailable()) {
            return (StatusCode::SERVICE_UNAVAILABLE, "waiting for a transfer\n");
        }
    }
    (StatusCode::OK, "ready\n")
}

async fn metrics(
    State(admin): State<Arc<Admin>>,
    Extension(peer): Extension<Peer>,
    headers: HeaderMap,
) -> Result<Response, ErrorResponse> {
    peer.activity.enter(Phase::Working);
    let is_compressed = accepts_gzip(&headers);
    let body = admin.metrics.scrape(is_compressed).await.map_err(ControlError::Internal)?;

    let headers =
        [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8"), (VARY, "accept-encoding")];
    let encoding = is_compressed.then_some([(CONTENT_ENCODING, "gzip")]);
    Ok((headers, encoding, body).into_response())
}

/// Returns whether `Accept-Encoding` names gzip with a weight above zero (RFC 9110, 12.5.3).
fn accepts_gzip(headers: &HeaderMap) -> bool {
    let values = headers.get_all(ACCEPT_ENCODING).iter().filter_map(|value| value.to_str().ok());
    values.flat_map(|value| value.split(',')).any(|item| {
        let (coding, parameter) = item.split_once(';').unwrap_or((item, ""));
        let weight = parameter.split_once('=').and_then(|(_, weight)| weight.trim().parse().ok());
        coding.trim().eq_ignore_ascii_case("gzip") && weight != Some(0.0)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_is_compressed_only_for_a_client_that_asks() {
        let accepts = |value| {
            accepts_gzip(&HeaderMap::from_iter([(
                ACCEPT_ENCODING,
                HeaderValue::from_static(value),
            )]))
        };
        assert!(["gzip", "zstd, GZIP", "br;q=1.0, gzip ; q=0.5"].into_iter().all(accepts));
        assert!(!["", "identity", "gzip;q=0", "gzip; q=0.000, br"].into_iter().any(accepts));
    }
}
