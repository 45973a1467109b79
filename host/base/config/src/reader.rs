//! Reads other TOML files in the configuration's syntax, with the same error reporting.

use std::path::Path;

use windrose_source::Problems;

pub use crate::client::read_all as read_clients;
pub use crate::demand::read as read_demand;
use crate::document::Document;
pub use crate::policy::{read_select, read_ttl};
pub use crate::service::read_service_keys;
pub use crate::site::{Sites, read_all as read_sites};
pub use crate::table::Table;
pub use crate::value::Value;

/// Parses the file and passes its root table to `read`. Returns none if the file has any error.
///
/// `what` names the file in an error message, and `if_missing` is the fix for a missing file.
pub fn read_file<T>(
    path: &Path,
    what: &str,
    if_missing: &str,
    problems: &mut Problems,
    read: impl FnOnce(Table) -> Option<T>,
) -> Option<T> {
    let document = Document::read(path, what, if_missing, problems)?;
    let root = document.parse(problems)?;
    let result = read(Table::root(&document, &root)).filter(|_| document.errors() == 0);
    document.report(problems);
    result
}
