//! Why a request was refused.

use windrose_source::{Problems, closest_match};

const MAX_AUTHOR_BYTES: usize = 255;

/// Why an operation changed nothing.
#[derive(Debug, thiserror::Error)]
pub enum ControlError {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Malformed(String),
    /// There is no token, or it is not known.
    #[error("{0}")]
    Unauthorised(String),
    #[error("{0}")]
    Forbidden(String),
    /// The configuration or a file that it names has errors.
    #[error("{0}")]
    Files(Problems),
    #[error("the server is still starting; try again in a moment")]
    Starting,
    #[error("the server is being upgraded; try again in a moment")]
    Upgrading,
    /// The fleet cannot be reached.
    #[error("{0}")]
    CutOff(String),
    #[error("{0:#}")]
    Internal(anyhow::Error),
}

impl ControlError {
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::Invalid(message.into())
    }

    /// Says that there is no `kind` of this name, and suggests the closest of the `known` names.
    pub fn unknown<S: AsRef<str>>(
        kind: &str,
        name: &str,
        known: impl IntoIterator<Item = S>,
    ) -> Self {
        let fix = match closest_match(name, known) {
            Some(closest) => format!("did you mean {}?", closest.as_ref()),
            None if kind == "token" => "`windrose token list` lists them".into(),
            None => "`windrose status` lists them".into(),
        };
        Self::NotFound(format!("there is no {kind} {name:?}; {fix}"))
    }
}

impl From<anyhow::Error> for ControlError {
    fn from(error: anyhow::Error) -> Self {
        Self::Internal(error)
    }
}

/// Checks the `by` field of a request, and returns the name to record the change under.
pub fn parse_author(by: Option<&str>) -> Result<String, ControlError> {
    let Some(by) = by else { return Ok("(the API)".into()) };
    if by.is_empty() || by.len() > MAX_AUTHOR_BYTES || by.contains(char::is_control) {
        let message = format!("`by` has 1 to {MAX_AUTHOR_BYTES} printable characters");
        return Err(ControlError::Invalid(message));
    }
    Ok(by.into())
}
