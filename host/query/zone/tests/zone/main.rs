//! Tests of loading zone files.

mod bind;
mod files;

use windrose_dns::Name;
use windrose_harness::TestDir;
use windrose_source::{Problems, SourceLocation};
use windrose_zone::{Draft, Zone};

/// Loads the file `zone` as example.com. It also returns the errors and warnings, one on each line,
/// with paths relative to `dir`.
fn load(dir: &TestDir) -> (Zone, String) {
    let origin = Name::parse("example.com").unwrap();
    let path = dir.path().join("zone");
    let location = SourceLocation { file: &path, line: 0 };
    let mut problems = Problems::default();

    let draft = Draft::read(&origin, &path, &Default::default(), location, &mut problems);
    let zone = draft.unwrap().finish(&[], &mut problems);

    problems.sort();
    let dir_prefix = format!("{}/", dir.path().display());
    (zone, problems.to_string().replace(&dir_prefix, ""))
}
