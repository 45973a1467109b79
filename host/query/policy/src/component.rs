//! Accepts a policy as a component, or as the core module that a compiler leaves behind.

use std::borrow::Cow;
use std::collections::BTreeSet;

use anyhow::Result;
use wasmparser::{Parser, Payload};
use wit_component::{ComponentEncoder, StringEncoding, embed_component_metadata};
use wit_parser::Resolve;

use crate::fault::printable;
use crate::{Rejection, limits, wit};

/// Wraps a core module, and passes a component on.
pub fn to_component(wasm: &[u8]) -> Result<Cow<'_, [u8]>, Rejection> {
    if wasm.len() > limits::MODULE_BYTES {
        return Err(Rejection::TooLarge);
    }
    let wrap = || ComponentEncoder::default().validate(true).module(&typed(wasm)?)?.encode();
    match wasm {
        [0, b'a', b's', b'm', 1, 0, 0, 0, ..] => wrap()
            .map(Cow::Owned)
            .map_err(|error| Rejection::Invalid(printable(&format!("{error:#}")))),
        [0, b'a', b's', b'm', ..] => Ok(Cow::Borrowed(wasm)),
        _ => Err(Rejection::NotWasm),
    }
}

/// `wit-bindgen` leaves a section with the module's types. A module without one is given the
/// types of the interfaces that its exports are named after, so a bare compiler is enough.
fn typed(module: &[u8]) -> Result<Cow<'_, [u8]>> {
    let mut exports = BTreeSet::new();
    for payload in Parser::new(0).parse_all(module) {
        match payload? {
            Payload::CustomSection(it) if it.name().starts_with("component-type") => {
                return Ok(module.into());
            }
            Payload::ExportSection(section) => {
                for export in section {
                    exports.extend(interface_of(export?.name).map(|it| format!("export {it};")));
                }
            }
            _ => {}
        }
    }
    let (host, exports) = (wit::full_name("host", wit::VERSION), String::from_iter(exports));
    let world = format!("package bare:module; world policy {{ include {host}; {exports} }}");
    let mut resolve = Resolve::new();
    resolve.push_str("policy.wit", wit::SOURCE)?;
    let package = resolve.push_str("module.wit", &world)?;
    let (mut module, world) = (module.to_vec(), resolve.select_world(&[package], None)?);
    embed_component_metadata(&mut module, &resolve, world, StringEncoding::UTF8)?;
    Ok(module.into())
}

/// The interface of ours that a core export belongs to, in this host's version.
fn interface_of(export: &str) -> Option<String> {
    let name = export.strip_prefix(wit::PACKAGE)?.strip_prefix('/')?.split_once('@')?.0;
    Some(wit::full_name(name, wit::VERSION))
}
