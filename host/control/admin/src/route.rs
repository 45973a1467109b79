//! One route of the API: how its input is read, and how it is authorised and audited.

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
use tokio::sync::Semaphore;
use windrose_api::{AccessRole, ControlError, Identity, MAX_PUSHED_FILE_BYTES, parse_author};
use windrose_events::AuditEntry;
use windrose_policy::limits::MAX_MODULE_BYTES;
use windrose_probe::printable;
use windrose_source::cut_message;
use windrose_supervisor::blocking;

use crate::access::Peer;
use crate::admin::Admin;
use crate::connections::Phase;
use crate::handles::AdminHandles;
use crate::response::{ErrorResponse, failure};
use crate::tokens::ADMIN_TOKEN_NAME;

pub(crate) const API_PREFIX: &str = "/api/v1/";
pub(crate) const UPGRADE_PATH: &str = "upgrade";
pub(crate) const PUSH_PATH: &str = "push";
/// Fits the largest policy module in base64, and its parameters.
const MAX_BODY_BYTES: usize = MAX_MODULE_BYTES / 2 * 3;
/// Fits a push of the most zones, and the largest parameters. Parsed values take far more memory than
/// their text.
const MAX_BODY_VALUES: usize = 300_000;
/// This many requests to one GET route run at once. A report can be as large as the configuration,
/// and a flood of them must leave memory and processor time for changes.
const MAX_CONCURRENT_READS: usize = 2;

/// An entry of the route table.
pub(crate) struct Route {
    /// The path after [`API_PREFIX`].
    pub(crate) path: &'static str,
    pub(crate) summary: &'static str,
    /// The lowest role that may use it.
    pub(crate) role: AccessRole,
    pub(crate) input: Input,
    /// The schema of the response, or none for CSV.
    pub(crate) output: Option<SchemaFn>,
    is_audited: bool,
    reads: Semaphore,
    handler: BoxedHandler,
}

/// A route's path, its lowest role and its summary.
pub(crate) type Heading = (&'static str, AccessRole, &'static str);

pub(crate) type SchemaFn = fn(&mut SchemaGenerator) -> Schema;

/// Where a route's input comes from.
#[derive(Clone, Copy)]
pub(crate) enum Input {
    Query(SchemaFn),
    Json(SchemaFn),
    File,
}

/// What a handler is given besides its input.
pub(crate) struct Call {
    pub(crate) admin: Arc<Admin>,
    pub(crate) handles: Arc<AdminHandles>,
    pub(crate) identity: Identity,
    /// The name to record a change under.
    pub(crate) author: String,
}

/// A function from a call and its input `T` to the future `F` of its result.
pub(crate) trait Handler<T, F>: Fn(Call, T) -> F + Send + Sync + 'static {}
impl<T, F, H: Fn(Call, T) -> F + Send + Sync + 'static> Handler<T, F> for H {}

/// A handler that takes the query string or the body as bytes.
type BoxedHandler = Box<dyn Fn(Call, Bytes) -> Boxed<Result<Reply, ControlError>> + Send + Sync>;

/// A query without parameters.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct NoParameters {}

/// A handler's response, with what the audit log is to say about it.
struct Reply {
    response: Response,
    audited: AuditedReply,
}

/// The fields of a response that go into the audit log.
#[derive(Default, Deserialize)]
#[serde(default)]
struct AuditedReply {
    message: String,
    changes: Vec<String>,
}

/// The fields of a request that go into the audit log.
#[derive(Default, Deserialize)]
#[serde(default)]
struct AuditedRequest {
    service: Option<String>,
    by: Option<String>,
    /// It takes any type, so that a wrong one does not hide the other fields.
    rollback: Value,
}

impl Reply {
    fn unaudited(response: impl IntoResponse) -> Self {
        Self { response: response.into_response(), audited: AuditedReply::default() }
    }

    fn json(body: impl Serialize) -> Result<Self, ControlError> {
        let mut body = serde_json::to_value(body).map_err(anyhow::Error::from)?;
        if let Some(Value::String(message)) = body.get_mut("message") {
            *message = cut_message(message).into();
        }
        let audited = AuditedReply::deserialize(&body).unwrap_or_default();
        Ok(Self { response: Json(body).into_response(), audited })
    }
}

impl Route {
    /// Creates a GET route that returns JSON.
    pub(crate) fn get<Q, R, F>(heading: Heading, handler: impl Handler<Q, F>) -> Self
    where
        Q: DeserializeOwned + JsonSchema + 'static,
        R: Serialize + JsonSchema + Send + 'static,
        F: Future<Output = Result<R, ControlError>> + Send + 'static,
    {
        let handler = move |call, query: Bytes| -> Boxed<_> {
            let result = parse_query(&query).map(|query| handler(call, query));
            Box::pin(async {
                let report = result?.await?;
                Ok(blocking(move || Reply::unaudited(Json(report))).await)
            })
        };
        let output: SchemaFn = SchemaGenerator::subschema_for::<R>;
        Self::new(heading, Input::Query(Q::json_schema), Some(output), Box::new(handler))
    }

    /// Creates a GET route that returns CSV.
    pub(crate) fn get_csv<Q, F>(heading: Heading, handler: impl Handler<Q, F>) -> Self
    where
        Q: DeserializeOwned + JsonSchema + 'static,
        F: Future<Output = Result<String, ControlError>> + Send + 'static,
    {
        let handler = move |call, query: Bytes| -> Boxed<_> {
            let result = parse_query(&query).map(|query| handler(call, query));
            let headers =
                [(CONTENT_TYPE, "text/csv; charset=utf-8"), (CONTENT_DISPOSITION, "attachment")];
            Box::pin(async { Ok(Reply::unaudited((headers, result?.await?))) })
        };
        Self::new(heading, Input::Query(Q::json_schema), None, Box::new(handler))
    }

    /// Creates a POST route that takes JSON.
    pub(crate) fn post<B, R, F>(heading: Heading, handler: impl Handler<B, F>) -> Self
    where
        B: DeserializeOwned + JsonSchema + 'static,
        R: Serialize + JsonSchema,
        F: Future<Output = Result<R, ControlError>> + Send + 'static,
    {
        let handler = move |call, body: Bytes| -> Boxed<_> {
            let result = parse_body(&body).map(|request| handler(call, request));
            Box::pin(async { Reply::json(result?.await?) })
        };
        let input = Input::Json(SchemaGenerator::subschema_for::<B>);
        let output: SchemaFn = SchemaGenerator::subschema_for::<R>;
        Self::new(heading, input, Some(output), Box::new(handler))
    }

    /// Creates a POST route whose requests go into the audit log, even if they are refused.
    pub(crate) fn change<B, R, F>(heading: Heading, handler: impl Handler<B, F>) -> Self
    where
        B: DeserializeOwned + JsonSchema + 'static,
        R: Serialize + JsonSchema,
        F: Future<Output = Result<R, ControlError>> + Send + 'static,
    {
        Self { is_audited: true, ..Self::post(heading, handler) }
    }

    /// Creates a POST route that takes a file.
    pub(crate) fn upload<R, F>(heading: Heading, handler: impl Handler<Bytes, F>) -> Self
    where
        R: Serialize + JsonSchema,
        F: Future<Output = Result<R, ControlError>> + Send + 'static,
    {
        let handler = move |call, body| -> Boxed<_> {
            let result = handler(call, body);
            Box::pin(async { Reply::json(result.await?) })
        };
        let output: SchemaFn = SchemaGenerator::subschema_for::<R>;
        Self::new(heading, Input::File, Some(output), Box::new(handler))
    }

    fn new(
        (path, role, summary): Heading,
        input: Input,
        output: Option<SchemaFn>,
        handler: BoxedHandler,
    ) -> Self {
        Self {
            path,
            summary,
            role,
            input,
            output,
            is_audited: false,
            reads: Semaphore::new(MAX_CONCURRENT_READS),
            handler,
        }
    }

    pub(crate) fn method(&self) -> Method {
        if matches!(self.input, Input::Query(_)) { Method::GET } else { Method::POST }
    }

    pub(crate) fn add_to(&'static self, router: Router<Arc<Admin>>) -> Router<Arc<Admin>> {
        let serve = move |State(admin): State<Arc<Admin>>,
                          Extension(peer): Extension<Peer>,
                          request: Request| self.serve(admin, peer, request);
        let method =
            if self.method() == Method::GET { MethodFilter::GET } else { MethodFilter::POST };
        router.route(&format!("{API_PREFIX}{}", self.path), on(method, serve))
    }

    /// Identifies the sender, reads the input, and runs the handler.
    async fn serve(
        &'static self,
        admin: Arc<Admin>,
        peer: Peer,
        request: Request,
    ) -> Result<Response, ErrorResponse> {
        let (head, body) = request.into_parts();
        let identity = admin.authenticator.identify(&peer, &head)?;

        let input = if matches!(self.input, Input::Query(_)) {
            Bytes::copy_from_slice(head.uri.query().unwrap_or_default().as_bytes())
        } else {
            let limit = self.max_body_bytes(&identity);
            let Ok(bytes) = to_bytes(body, limit).await else {
                let mebibytes = limit >> 20;
                let message =
                    format!("the body is truncated, or larger than the limit of {mebibytes} MiB");
                return Ok(failure(StatusCode::PAYLOAD_TOO_LARGE, message));
            };
            bytes
        };

        if matches!(self.input, Input::Json(_)) {
            check_value_count(&input)?;
        }

        peer.activity.enter(Phase::Working);
        let is_read = self.method() == Method::GET;
        let permit = if is_read { self.reads.acquire().await.ok() } else { None };

        // It has a task of its own, so that a client that disconnects cannot leave a change half
        // made.
        let joined = tokio::spawn(async move {
            let _permit = permit;
            self.run_and_audit(admin, peer, identity, input).await
        })
        .await;
        let result = joined.unwrap_or_else(|panic| Err(ControlError::Internal(panic.into())));
        Ok(result?)
    }

    fn max_body_bytes(&self, identity: &Identity) -> usize {
        if matches!(self.input, Input::File) && identity.role == AccessRole::Admin {
            MAX_PUSHED_FILE_BYTES
        } else {
            MAX_BODY_BYTES
        }
    }

    async fn run_and_audit(
        &self,
        admin: Arc<Admin>,
        peer: Peer,
        identity: Identity,
        input: Bytes,
    ) -> Result<Response, ControlError> {
        let request: AuditedRequest = if self.is_audited {
            serde_json::from_slice(&input).unwrap_or_default()
        } else {
            AuditedRequest::default()
        };
        let token = identity.name.clone();
        let author = find_author(token.as_deref(), request.by.as_deref());
        let audited_author = author.as_deref().unwrap_or(ADMIN_TOKEN_NAME).to_owned();

        let result = windrose_supervisor::catch_panic(self.run(&admin, identity, author, input))
            .await
            .unwrap_or_else(|panic| Err(ControlError::Internal(anyhow::Error::msg(panic))));

        if self.is_audited {
            let (message, changes) = match &result {
                Ok(reply) => (reply.audited.message.clone(), reply.audited.changes.as_slice()),
                Err(error) => (printable(&error.to_string()), [].as_slice()),
            };
            admin.handles.events.audit(AuditEntry {
                by: &audited_author,
                token: token.as_deref(),
                from: Some(peer.address),
                action: audit_action(self.path, &request),
                service: request.service.as_deref().map(printable).as_deref(),
                refused: result.is_err(),
                message: &message,
                changes,
            });
        }
        result.map(|reply| reply.response)
    }

    async fn run(
        &self,
        admin: &Arc<Admin>,
        identity: Identity,
        author: Result<String, ControlError>,
        input: Bytes,
    ) -> Result<Reply, ControlError> {
        identity.require_role(self.role)?;

        // An upgrade waits for the changes under way, so it must not count as one.
        let _change = if self.is_audited && self.path != UPGRADE_PATH {
            Some(admin.handles.lifecycle.admit_change().ok_or(ControlError::Upgrading)?)
        } else {
            None
        };

        let author = author?;
        let handles = Arc::clone(&admin.handles);
        let call = Call { admin: Arc::clone(admin), handles, identity, author };
        (self.handler)(call, input).await
    }
}

/// Returns the name to record a change under. Everyone who can read the state directory shares its
/// token, so with that one the name comes from the request.
fn find_author(token: Option<&str>, claimed: Option<&str>) -> Result<String, ControlError> {
    match token {
        Some(name) if name != ADMIN_TOKEN_NAME => Ok(name.into()),
        _ => parse_author(claimed),
    }
}

fn audit_action(path: &'static str, request: &AuditedRequest) -> &'static str {
    let is_rollback = request.rollback.as_bool() == Some(true);
    if path == PUSH_PATH && is_rollback { "push/rollback" } else { path }
}

fn parse_query<Q: DeserializeOwned>(query: &[u8]) -> Result<Q, ControlError> {
    serde_urlencoded::from_bytes(query)
        .map_err(|error| ControlError::Malformed(format!("the query string is not valid: {error}")))
}

/// Refuses JSON that has too many values, before any is parsed.
fn check_value_count(body: &[u8]) -> Result<(), ControlError> {
    let separators = body.iter().filter(|byte| matches!(byte, b',' | b'[' | b'{'));
    if separators.count() > MAX_BODY_VALUES {
        let message = format!("the body has more than {MAX_BODY_VALUES} commas and brackets");
        return Err(ControlError::Malformed(message));
    }
    Ok(())
}

/// An empty body stands for `{}`.
fn parse_body<B: DeserializeOwned>(body: &[u8]) -> Result<B, ControlError> {
    let json = if body.trim_ascii().is_empty() { b"{}".as_slice() } else { body };
    serde_json::from_slice(json).map_err(|error| {
        ControlError::Malformed(format!("the body is not the JSON expected: {error}"))
    })
}

#[cfg(test)]
mod tests {
    use windrose_api::Done;

    use super::*;

    #[test]
    fn only_the_state_directory_s_token_may_name_the_author() {
        assert_eq!(find_author(Some(ADMIN_TOKEN_NAME), Some("ann")).unwrap(), "ann");
        assert_eq!(find_author(Some("deploy"), Some("ann")).unwrap(), "deploy");
    }

    #[test]
    fn a_rollback_of_a_push_has_an_action_of_its_own() {
        let action = |path, body: &str| audit_action(path, &serde_json::from_str(body).unwrap());
        assert_eq!(action(PUSH_PATH, r#"{"rollback": true}"#), "push/rollback");
        assert_eq!(action(PUSH_PATH, r#"{"rollback": false}"#), "push");
        assert_eq!(action("reload", r#"{"rollback": true}"#), "reload");
    }

    #[test]
    fn the_audit_log_gets_a_reply_s_message_and_changes() {
        let done = Done { changes: vec!["add a service".into()], ..Done::new("reloaded".into()) };
        let audited = Reply::json(done).unwrap().audited;
        assert_eq!(audited.message, "reloaded");
        assert_eq!(audited.changes, ["add a service"]);
    }
}
