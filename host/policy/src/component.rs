//! Accepts a policy as a component, or as the core module that a compiler leaves behind.

use std::borrow::Cow;

use wit_component::ComponentEncoder;

use crate::fault::printable;
use crate::{Rejection, limits};

/// Wraps a core module that carries `wit-bindgen`'s type information; passes a component on.
pub fn to_component(wasm: &[u8]) -> Result<Cow<'_, [u8]>, Rejection> {
    if wasm.len() > limits::MODULE_BYTES {
        return Err(Rejection::TooLarge);
    }
    match wasm {
        [0, b'a', b's', b'm', 1, 0, 0, 0, ..] => ComponentEncoder::default()
            .validate(true)
            .module(wasm)
            .and_then(|encoder| encoder.encode())
            .map(Cow::Owned)
            .map_err(|error| Rejection::Invalid(printable(&format!("{error:#}")))),
        [0, b'a', b's', b'm', ..] => Ok(Cow::Borrowed(wasm)),
        _ => Err(Rejection::NotWasm),
    }
}
