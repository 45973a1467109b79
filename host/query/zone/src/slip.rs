//! What is wrong with one entry of a zone file.

use std::borrow::Cow;

/// A message and its fix, to be reported with the entry's file and line.
#[derive(Debug)]
pub struct Slip {
    pub message: String,
    pub fix: Cow<'static, str>,
}

pub(crate) type Result<T = ()> = std::result::Result<T, Box<Slip>>;

pub(crate) fn slip(message: impl Into<String>, fix: impl Into<Cow<'static, str>>) -> Box<Slip> {
    Box::new(Slip { message: message.into(), fix: fix.into() })
}

/// Text from the file, fit to quote in a message.
pub(crate) fn quote(text: &[u8]) -> String {
    let ellipsis = if text.len() > 80 { "…" } else { "" };
    format!("`{}{ellipsis}`", String::from_utf8_lossy(&text[..text.len().min(80)]))
}
