//! Bytes that are never printed.

use crate::value::{NOT_READ, Value};

/// `form` says what `decode` takes.
pub(crate) fn read<T>(value: Value, form: &str, decode: impl Fn(&[u8]) -> Option<T>) -> Option<T> {
    let text = value.secret().filter(|it| it != NOT_READ)?;
    let decoded = decode(text.trim().as_bytes());
    if decoded.is_none() {
        value.error(format!("`{}` has the wrong form", value.key), format!("write {form}"));
    }
    decoded
}
