//! Turns errors into HTTP responses.

use axum::Json;
use axum::http::StatusCode;
use axum::http::header::WWW_AUTHENTICATE;
use axum::response::{IntoResponse, Response};
use windrose_api::{ControlError, Failure};
use windrose_source::cut_message;

/// A [`ControlError`] that a handler can return.
pub(crate) struct ErrorResponse(ControlError);

impl From<ControlError> for ErrorResponse {
    fn from(error: ControlError) -> Self {
        Self(error)
    }
}

impl IntoResponse for ErrorResponse {
    fn into_response(self) -> Response {
        let status = match self.0 {
            ControlError::Files(problems) => {
                let error = "the files have errors, so the last good state keeps serving".into();
                let body = Json(Failure { error, problems: Some(problems) });
                return (StatusCode::UNPROCESSABLE_ENTITY, body).into_response();
            }
            ControlError::Unauthorised(message) => {
                let response = failure(StatusCode::UNAUTHORIZED, message);
                return ([(WWW_AUTHENTICATE, "Bearer")], response).into_response();
            }
            ControlError::Malformed(_) => StatusCode::BAD_REQUEST,
            ControlError::Forbidden(_) => StatusCode::FORBIDDEN,
            ControlError::Invalid(_) => StatusCode::UNPROCESSABLE_ENTITY,
            ControlError::NotFound(_) => StatusCode::NOT_FOUND,
            ControlError::Starting | ControlError::Upgrading | ControlError::CutOff(_) => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            ControlError::Internal(_) => StatusCode::INTERNAL_SERVER_ERROR,
        };
        failure(status, self.0.to_string())
    }
}

/// Returns a response whose body is a [`Failure`]. The message is cut, as it may quote the request.
pub(crate) fn failure(status: StatusCode, message: impl AsRef<str>) -> Response {
    let error = cut_message(message.as_ref()).into();
    (status, Json(Failure { error, problems: None })).into_response()
}
