//! Refusals as responses.

use axum::Json;
use axum::http::StatusCode;
use axum::http::header::WWW_AUTHENTICATE;
use axum::response::{IntoResponse, Response};

use crate::Refusal;
use crate::api::Failure;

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
            Self::Unauthorised(message) => {
                return (
                    [(WWW_AUTHENTICATE, "Bearer")],
                    failure(StatusCode::UNAUTHORIZED, message),
                )
                    .into_response();
            }
            Self::Malformed(_) => StatusCode::BAD_REQUEST,
            Self::Forbidden(_) => StatusCode::FORBIDDEN,
            Self::Invalid(_) => StatusCode::UNPROCESSABLE_ENTITY,
            Self::NotFound(_) => StatusCode::NOT_FOUND,
            Self::Starting | Self::Upgrading | Self::CutOff(_) => StatusCode::SERVICE_UNAVAILABLE,
            Self::Internal(_) => StatusCode::INTERNAL_SERVER_ERROR,
        };
        failure(status, self.to_string())
    }
}
