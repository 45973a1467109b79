//! Reads secrets, which are written inline or kept in a file. No message quotes one.

use std::path::{Component, Path};

use windrose_model::Secret;
use windrose_model::constraints::Predicate;
use windrose_source::{Files, read_text};

use crate::document::resolve_path;
use crate::value::Value;

/// The placeholder for a secret in a file that only the nodes of a fleet have.
const NOT_READ: &str = "not read here";
const MAX_FILE_BYTES: usize = 1 << 20;

/// Reads key material, which `decode` converts from its text form. Returns none, with no error, for
/// a file that only the nodes of a fleet have.
pub(crate) fn read_key(
    value: Value,
    predicate: Predicate<[u8]>,
    decode: impl Fn(&[u8]) -> Option<Vec<u8>>,
) -> Option<Secret> {
    let text = read(value).filter(|text| text != NOT_READ)?;
    let key = decode(text.trim().as_bytes()).filter(|key| predicate.allows(key));
    if key.is_none() {
        value.error(
            format!("`{}` has the wrong form", value.key),
            format!("write {}", predicate.expected),
        );
    }
    key.map(Secret)
}

/// Reads text, or `{ file = "PATH" }` for a secret that each machine stores for itself.
pub(crate) fn read(value: Value) -> Option<String> {
    if value.toml.is_str() {
        return value.exact_text().map(Into::into);
    }
    if !value.is_table() {
        let fix = "write it in quotes, or as { file = \"PATH\" }";
        value.error(format!("`{}` is not text", value.key), fix);
        return None;
    }

    let secret = value.table("")?.require("file", "\"PATH\"").and_then(read_file);
    if secret.is_none() {
        value.mark_invalid();
    }
    secret
}

/// Returns the content of the file whose path is the value, without trailing line breaks.
pub(crate) fn read_file(value: Value) -> Option<String> {
    let document = value.document;
    let path = value.text()?;

    // Otherwise, anyone who can push could have any file on any node sent to an endpoint.
    if !matches!(document.files, Files::Disk) && !is_in_secrets_directory(Path::new(path)) {
        return value.expected(
            "a path in the directory secrets/, the only one that pushed files may read from",
        );
    }

    let Some(base) = &document.secrets_base else { return Some(NOT_READ.into()) };
    let path = resolve_path(base, path);
    document.record_input(&path);

    let report = |error| {
        let message = format!("cannot read {}: {error}", path.display());
        value.error(message, "put the secret there, for the server's user to read");
    };
    let text = document
        .include(|| read_text(&path, MAX_FILE_BYTES))
        .and_then(|bytes| String::from_utf8(bytes).map_err(std::io::Error::other));
    Some(text.map_err(report).ok()?.trim_end_matches('\n').into())
}

fn is_in_secrets_directory(path: &Path) -> bool {
    let mut components = path.components().skip_while(|component| *component == Component::CurDir);
    components.next() == Some(Component::Normal("secrets".as_ref()))
        && components.all(|component| matches!(component, Component::Normal(_)))
}
