//! A table of routes, from which both the router and the OpenAPI description are made.

use std::sync::Arc;

use axum::body::{Bytes, to_bytes};
use axum::extract::{Request, State};
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, on};
use axum::{Extension, Json, Router};
use futures_lite::future::Boxed;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use windrose_policy::limits::MODULE_BYTES;
use windrose_probe::printable;

use super::access::{self, Peer};
use super::failure::failure;
use crate::api::{AccessRole, Identity};
use crate::fleet::FILE_BYTES;
use crate::history::Audit;
use crate::policy_request::read_author;
use crate::tokens::OWN_TOKEN;
use crate::{Control, Refusal};

pub(super) const PREFIX: &str = "/api/v1/";
pub(super) const UPGRADE: &str = "upgrade";
/// The largest module in base64, and its parameters.
const BODY_BYTES: usize = MODULE_BYTES / 2 * 3;

/// What a handler is given besides its request.
pub(super) struct Call {
    pub(super) control: Arc<Control>,
    pub(super) who: Identity,
    /// Who to name for a change.
    pub(super) by: String,
}

pub(super) type Describe = fn(&mut SchemaGenerator) -> Schema;
/// Takes the query or the body. A change returns its message too.
type Handler = Box<dyn Fn(Call, Bytes) -> Boxed<Result<(Response, String), Refusal>> + Send + Sync>;

pub(super) trait Handle<T, F>: Fn(Call, T) -> F + Send + Sync + 'static {}
impl<T, F, H: Fn(Call, T) -> F + Send + Sync + 'static> Handle<T, F> for H {}

#[derive(Clone, Copy)]
pub(super) enum Input {
    Query(Describe),
    Json(Describe),
    File,
}

pub(super) struct Route {
    /// After [`PREFIX`].
    pub(super) path: &'static str,
    pub(super) summary: &'static str,
    pub(super) role: AccessRole,
    pub(super) input: Input,
    /// None for CSV.
    pub(super) output: Option<Describe>,
    is_audited: bool,
    handler: Handler,
}

/// The path, the least role and the summary.
pub(super) type Heading = (&'static str, AccessRole, &'static str);

/// A query without parameters.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Nothing {}

/// What the bodies of changes have in common.
#[derive(Default, Deserialize)]
struct Common {
    service: Option<String>,
    by: Option<String>,
}

impl Route {
    pub(super) fn get<Q, R, F>(heading: Heading, handler: impl Handle<Q, F>) -> Self
    where
        Q: DeserializeOwned + JsonSchema + 'static,
        R: Serialize + JsonSchema,
        F: Future<Output = Result<R, Refusal>> + Send + 'static,
    {
        let handler = move |call, query: Bytes| -> Boxed<_> {
            let reply = read_query(&query).map(|it| handler(call, it));
            Box::pin(async { Ok((Json(reply?.await?).into_response(), String::new())) })
        };
        Self::new(
            heading,
            Input::Query(Q::json_schema),
            Some(SchemaGenerator::subschema_for::<R>),
            Box::new(handler),
        )
    }

    pub(super) fn get_csv<Q, F>(heading: Heading, handler: impl Handle<Q, F>) -> Self
    where
        Q: DeserializeOwned + JsonSchema + 'static,
        F: Future<Output = Result<String, Refusal>> + Send + 'static,
    {
        let handler = move |call, query: Bytes| -> Boxed<_> {
            let reply = read_query(&query).map(|it| handler(call, it));
            let headers =
                [(CONTENT_TYPE, "text/csv; charset=utf-8"), (CONTENT_DISPOSITION, "attachment")];
            Box::pin(async { Ok(((headers, reply?.await?).into_response(), String::new())) })
        };
        Self::new(heading, Input::Query(Q::json_schema), None, Box::new(handler))
    }

    /// It goes into the audit log, whether it is made or refused.
    pub(super) fn change<B, R, F>(heading: Heading, handler: impl Handle<B, F>) -> Self
    where
        B: DeserializeOwned + JsonSchema + 'static,
        R: Serialize + JsonSchema,
        F: Future<Output = Result<R, Refusal>> + Send + 'static,
    {
        Self { is_audited: true, ..Self::post(heading, handler) }
    }

    /// An empty body stands for `{}`.
    pub(super) fn post<B, R, F>(heading: Heading, handler: impl Handle<B, F>) -> Self
    where
        B: DeserializeOwned + JsonSchema + 'static,
        R: Serialize + JsonSchema,
        F: Future<Output = Result<R, Refusal>> + Send + 'static,
    {
        let handler = move |call, body: Bytes| -> Boxed<_> {
            let request =
                serde_json::from_slice(if body.trim_ascii().is_empty() { b"{}" } else { &body });
            let request = request.map_err(|it| {
                Refusal::Malformed(format!("the body is not the JSON expected: {it}"))
            });
            let reply = request.map(|it| handler(call, it));
            Box::pin(async { with_message(reply?.await?) })
        };
        let input = Input::Json(SchemaGenerator::subschema_for::<B>);
        Self::new(heading, input, Some(SchemaGenerator::subschema_for::<R>), Box::new(handler))
    }

    pub(super) fn upload<R, F>(heading: Heading, handler: impl Handle<Bytes, F>) -> Self
    where
        R: Serialize + JsonSchema,
        F: Future<Output = Result<R, Refusal>> + Send + 'static,
    {
        let handler = move |call, body| -> Boxed<_> {
            let reply = handler(call, body);
            Box::pin(async { with_message(reply.await?) })
        };
        Self::new(
            heading,
            Input::File,
            Some(SchemaGenerator::subschema_for::<R>),
            Box::new(handler),
        )
    }

    fn new(
        (path, role, summary): Heading,
        input: Input,
        output: Option<Describe>,
        handler: Handler,
    ) -> Self {
        Self { path, summary, role, input, output, is_audited: false, handler }
    }

    pub(super) fn method(&self) -> Method {
        if matches!(self.input, Input::Query(_)) { Method::GET } else { Method::POST }
    }

    pub(super) fn add_to(&'static self, router: Router<Arc<Control>>) -> Router<Arc<Control>> {
        let serve = move |State(control): State<Arc<Control>>,
                          Extension(peer): Extension<Peer>,
                          request: Request| async move {
            let (head, body) = request.into_parts();
            let who = access::identify(&control, &peer, &head)?;
            let limit = if matches!(self.input, Input::File) && who.role == AccessRole::Admin {
                FILE_BYTES
            } else {
                BODY_BYTES
            };
            let input = match self.input {
                Input::Query(_) => {
                    Bytes::copy_from_slice(head.uri.query().unwrap_or_default().as_bytes())
                }
                _ => match to_bytes(body, limit).await {
                    Ok(bytes) => bytes,
                    Err(_) => {
                        let message = format!(
                            "the body is cut short, or larger than the limit of {} MiB",
                            limit >> 20
                        );
                        return Ok(failure(StatusCode::PAYLOAD_TOO_LARGE, message));
                    }
                },
            };
            // In a task of its own, so that a client which hangs up cannot leave a change half made.
            let ended = tokio::spawn(self.run(control, peer, who, input)).await;
            ended.unwrap_or_else(|panic| Err(Refusal::Internal(panic.into())))
        };
        let filter =
            if self.method() == Method::GET { MethodFilter::GET } else { MethodFilter::POST };
        router.route(&format!("{PREFIX}{}", self.path), on(filter, serve))
    }

    async fn run(
        &self,
        control: Arc<Control>,
        peer: Peer,
        who: Identity,
        input: Bytes,
    ) -> Result<Response, Refusal> {
        let common = self.is_audited.then(|| serde_json::from_slice(&input).ok());
        let (Common { service, by }, token) =
            (common.flatten().unwrap_or_default(), who.name.clone());
        // All who can read the state folder share its token, so with that one the name is the client's word.
        let by = token
            .clone()
            .filter(|it| it != OWN_TOKEN)
            .map_or_else(|| read_author(by.as_deref()), Ok);
        let author = by.as_deref().unwrap_or(OWN_TOKEN).to_owned();
        let result = async {
            who.need(self.role)?;
            let is_held_up = self.is_audited && self.path != UPGRADE;
            let _change = is_held_up.then(|| control.succession.admit_change()).transpose()?;
            (self.handler)(Call { control: Arc::clone(&control), who, by: by? }, input).await
        };
        let result = result.await;
        if self.is_audited {
            control.audit(Audit {
                by: &author,
                token: token.as_deref(),
                from: Some(peer.address),
                action: self.path,
                service: service.as_deref().map(printable).as_deref(),
                refused: result.is_err(),
                message: &result
                    .as_ref()
                    .map_or_else(|it| printable(&it.to_string()), |it| it.1.clone()),
            });
        }
        result.map(|it| it.0)
    }
}

fn read_query<Q: DeserializeOwned>(query: &[u8]) -> Result<Q, Refusal> {
    serde_urlencoded::from_bytes(query)
        .map_err(|it| Refusal::Malformed(format!("the query is not the one expected: {it}")))
}

fn with_message(reply: impl Serialize) -> Result<(Response, String), Refusal> {
    let reply = serde_json::to_value(reply).map_err(anyhow::Error::from)?;
    let message = reply.get("message").and_then(Value::as_str).unwrap_or_default().into();
    Ok((Json(reply).into_response(), message))
}
