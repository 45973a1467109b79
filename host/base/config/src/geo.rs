//! Reads the `[geo]` section.

use std::path::{Path, PathBuf};

use windrose_model::FieldPath;

use crate::table::Table;
use crate::value::Value;

/// Returns the locations of the databases on disk.
pub(crate) fn read(root: &mut Table) -> Vec<PathBuf> {
    let Some(mut table) = root.section("geo") else { return Vec::new() };
    let list = table.require("database", "\"GeoLite2-City.mmdb\"");

    let mut paths = Vec::new();
    for item in list.into_iter().flat_map(Value::non_empty_items) {
        let Some(path) = locate_database(item) else { continue };
        root.document.record_line(&FieldPath::geo_database(paths.len()), item.line());
        paths.push(path);
    }
    paths
}

/// A database with an absolute path is kept up to date on each machine, and so is not pushed.
fn locate_database(value: Value) -> Option<PathBuf> {
    if Path::new(value.text()?).is_absolute() {
        return value.path();
    }
    value.file().map(|(_, found)| found)
}
