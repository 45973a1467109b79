//! The error for one entry of a zone file.

use std::borrow::Cow;

/// The most bytes of a file's text that a message quotes.
const MAX_QUOTED_BYTES: usize = 80;

/// An error message and its suggested fix. The caller adds the entry's file and line.
#[derive(Debug)]
pub struct ParseError {
    pub message: String,
    pub fix: Cow<'static, str>,
}

pub(crate) type Result<T = ()> = std::result::Result<T, Box<ParseError>>;

pub(crate) fn parse_error(
    message: impl Into<String>,
    fix: impl Into<Cow<'static, str>>,
) -> Box<ParseError> {
    Box::new(ParseError { message: message.into(), fix: fix.into() })
}

/// Quotes text from a file for use in a message, and truncates it if it is long.
pub(crate) fn quote(text: &[u8]) -> String {
    let shown = &text[..text.len().min(MAX_QUOTED_BYTES)];
    let ellipsis = if shown.len() < text.len() { "…" } else { "" };
    format!("`{}{ellipsis}`", String::from_utf8_lossy(shown))
}
