//! Accepts a policy either as a component or as the core module that a compiler emits.

use std::borrow::Cow;
use std::collections::BTreeSet;

use anyhow::Result;
use wasmparser::{Parser, Payload};
use wit_component::{ComponentEncoder, StringEncoding, embed_component_metadata};
use wit_parser::Resolve;

use crate::fault::printable;
use crate::{Rejection, limits, wit};

/// Wraps a core module in a component. A component is returned unchanged.
pub fn to_component(wasm: &[u8]) -> Result<Cow<'_, [u8]>, Rejection> {
    if wasm.len() > limits::MAX_MODULE_BYTES {
        return Err(Rejection::TooLarge);
    }

    let wrap = || ComponentEncoder::default().validate(true).module(&with_types(wasm)?)?.encode();
    match wasm {
        [0, b'a', b's', b'm', 1, 0, 0, 0, ..] => wrap()
            .map(Cow::Owned)
            .map_err(|error| Rejection::Invalid(printable(&format!("{error:#}")))),
        [0, b'a', b's', b'm', ..] => Ok(Cow::Borrowed(wasm)),
        _ => Err(Rejection::NotWasm),
    }
}

/// Adds a `component-type` section, unless `wit-bindgen` has already added one. The types are those
/// of the interfaces that the exports are named after, so a policy needs only a plain compiler.
fn with_types(module: &[u8]) -> Result<Cow<'_, [u8]>> {
    let mut exports = BTreeSet::new();
    for payload in Parser::new(0).parse_all(module) {
        match payload? {
            Payload::CustomSection(section) if section.name().starts_with("component-type") => {
                return Ok(module.into());
            }
            Payload::ExportSection(section) => {
                for export in section {
                    if let Some(interface) = interface_of(export?.name) {
                        exports.insert(format!("export {interface};"));
                    }
                }
            }
            _ => {}
        }
    }

    let host = wit::full_name("host", wit::VERSION);
    let exports = String::from_iter(exports);
    let source = format!("package bare:module; world policy {{ include {host}; {exports} }}");
    let mut resolve = Resolve::new();
    resolve.push_str("policy.wit", wit::SOURCE)?;
    let package = resolve.push_str("module.wit", &source)?;
    let world = resolve.select_world(&[package], None)?;

    let mut module = module.to_vec();
    embed_component_metadata(&mut module, &resolve, world, StringEncoding::UTF8)?;
    Ok(module.into())
}

/// Returns the policy interface that a core module's export belongs to, at this host's version.
fn interface_of(export: &str) -> Option<String> {
    let (name, _version) = export.strip_prefix(wit::PACKAGE)?.strip_prefix('/')?.split_once('@')?;
    Some(wit::full_name(name, wit::VERSION))
}
