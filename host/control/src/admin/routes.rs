//! The routes of the admin address.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::rejection::BytesRejection;
use axum::extract::{DefaultBodyLimit, RawQuery, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Json, Router, middleware};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::{Mutex, OwnedSemaphorePermit};
use windrose_policy::limits::MODULE_BYTES;

use super::access;
use crate::api::{ClusterQuery, Failure, Reload};
use crate::fleet::FILE_BYTES;
use crate::{Control, Refusal};

/// The largest module in base64, and its parameters.
const BODY_BYTES: usize = MODULE_BYTES / 2 * 3;

type Shared = State<Arc<Control>>;
type Body = Result<Bytes, BytesRejection>;

pub(super) fn router(control: &Arc<Control>) -> Router {
    Router::new()
        .route("/api/v1/status", get(async |State(it): Shared| it.status().await.map(Json)))
        .route(
            "/api/v1/policies",
            get(async |State(it): Shared| it.policy_list().await.map(Json)).post(load_policy),
        )
        .route("/api/v1/policies/promote", post(promote))
        .route("/api/v1/policies/rollback", post(rollback))
        .route("/api/v1/explain", get(explain))
        .route("/api/v1/clusters", get(async |State(it): Shared| it.cluster_list().await.map(Json)))
        .route("/api/v1/clusters/prefixes", get(cluster_prefixes))
        .route("/api/v1/reload", post(reload))
        .route("/api/v1/push", post(push))
        .route("/api/v1/push/missing", post(missing_files))
        .route("/api/v1/push/files", post(take_file).layer(DefaultBodyLimit::max(FILE_BYTES)))
        .route(
            "/api/v1/drain",
            post(async |it: Shared, body: Body| set_drained(it, body, true).await),
        )
        .route(
            "/api/v1/undrain",
            post(async |it: Shared, body: Body| set_drained(it, body, false).await),
        )
        .method_not_allowed_fallback(async || {
            failure(StatusCode::METHOD_NOT_ALLOWED, "read with GET, and change with POST")
        })
        .route_layer(middleware::from_fn_with_state(Arc::clone(control), access::guard))
        .route("/metrics", get(metrics))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .fallback(async || {
            failure(
                StatusCode::NOT_FOUND,
                "no such route; try /api/v1/status, /metrics, /healthz or /readyz",
            )
        })
        .layer(DefaultBodyLimit::max(BODY_BYTES))
        .with_state(Arc::clone(control))
}

async fn cluster_prefixes(
    State(control): Shared,
    RawQuery(query): RawQuery,
) -> Result<impl IntoResponse, Refusal> {
    let query = serde_urlencoded::from_str(&query.unwrap_or_default());
    let ClusterQuery { client } =
        query.map_err(|it| Refusal::Invalid(format!("the query is not understood: {it}")))?;
    control.cluster_prefixes(client).await.map(Json)
}

async fn ready(State(control): Shared) -> (StatusCode, &'static str) {
    match control.io.get() {
        Some(_) if control.board.snapshot.load().catalog.zones().next().is_none() => {
            (StatusCode::SERVICE_UNAVAILABLE, "waiting for the fleet's files\n")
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
    Extension(peer): Extension<access::Peer>,
) -> Result<impl IntoResponse, Refusal> {
    // One page at a time is made, so that scrapes cannot take more than one CPU.
    static TURN: Mutex<()> = Mutex::const_new(());
    let permit = peer.pages.acquire_owned().await.map_err(anyhow::Error::from)?;
    let turn = TURN.lock().await;
    let current = control.current().await.ok();
    let reload_ok = control.reload_error.lock().await.is_none();
    let page = control.blocking(move |control| {
        let _turn = turn;
        Page { text: control.render_metrics(current.as_ref(), reload_ok), _permit: permit }
    });
    let page = Bytes::from_owner(page.await?);
    Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], page))
}

async fn reload(State(control): Shared, body: Body) -> Response {
    let body = body.map(|it| if it.trim_ascii().is_empty() { "null".into() } else { it });
    with_request(body, |it: Option<Reload>| async move {
        control.reload(it.unwrap_or_default().local).await
    })
    .await
}

async fn push(State(control): Shared, body: Body) -> Response {
    with_request(body, |request| async move { control.need_fleet()?.push(request).await }).await
}

async fn missing_files(State(control): Shared, body: Body) -> Response {
    with_request(
        body,
        |manifest| async move { control.need_fleet()?.missing_files(manifest).await },
    )
    .await
}

async fn take_file(State(control): Shared, body: Body) -> Response {
    match body {
        Ok(bytes) => change(async move { control.need_fleet()?.take_file(bytes).await }).await,
        Err(error) => failure(error.status(), error.body_text()),
    }
}

async fn load_policy(State(control): Shared, body: Body) -> Response {
    with_request(body, |request| async move { control.load_policy(request).await }).await
}

async fn promote(State(control): Shared, body: Body) -> Response {
    with_request(body, |step| async move { control.promote(step).await }).await
}

async fn rollback(State(control): Shared, body: Body) -> Response {
    with_request(body, |step| async move { control.rollback(step).await }).await
}

async fn explain(State(control): Shared, RawQuery(query): RawQuery) -> Response {
    match serde_urlencoded::from_str(&query.unwrap_or_default()) {
        Ok(asked) => control.explain(asked).await.map(Json).into_response(),
        Err(error) => {
            failure(StatusCode::BAD_REQUEST, format!("the query is not the one expected: {error}"))
        }
    }
}

async fn set_drained(State(control): Shared, body: Body, drained: bool) -> Response {
    with_request(body, |request| async move { control.set_drained(request, drained).await }).await
}

async fn with_request<T: DeserializeOwned, R: Serialize + Send + 'static, F>(
    body: Body,
    operation: impl FnOnce(T) -> F,
) -> Response
where
    F: Future<Output = Result<R, Refusal>> + Send + 'static,
{
    match body.map(|bytes| serde_json::from_slice(&bytes)) {
        Ok(Ok(request)) => change(operation(request)).await,
        Ok(Err(error)) => {
            failure(StatusCode::BAD_REQUEST, format!("the body is not the JSON expected: {error}"))
        }
        Err(error) if error.status() == StatusCode::PAYLOAD_TOO_LARGE => failure(
            error.status(),
            format!("the body is larger than the limit of {} MiB", BODY_BYTES >> 20),
        ),
        Err(error) => failure(error.status(), error.body_text()),
    }
}

/// Runs in a task of its own, so that a client which hangs up cannot leave a change half made.
async fn change<R: Serialize + Send + 'static>(
    operation: impl Future<Output = Result<R, Refusal>> + Send + 'static,
) -> Response {
    let ended = tokio::spawn(operation).await;
    ended.unwrap_or_else(|panic| Err(Refusal::Internal(panic.into()))).map(Json).into_response()
}

pub(super) fn failure(status: StatusCode, message: impl Into<String>) -> Response {
    (status, Json(Failure { error: message.into(), problems: None })).into_response()
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status = match self {
            Self::Files(problems) => {
                let error = "the files have errors, so the last good state keeps serving".into();
                let body = Json(Failure { error, problems: Some(problems) });
                return (StatusCode::UNPROCESSABLE_ENTITY, body).into_response();
            }
            Self::Invalid(_) => StatusCode::UNPROCESSABLE_ENTITY,
            Self::NotFound(_) => StatusCode::NOT_FOUND,
            Self::Starting | Self::CutOff(_) => StatusCode::SERVICE_UNAVAILABLE,
            Self::Internal(_) => StatusCode::INTERNAL_SERVER_ERROR,
        };
        failure(status, self.to_string())
    }
}
