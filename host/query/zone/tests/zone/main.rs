//! Tests of loading zone files.

mod bind;
mod exports;
mod files;
mod wildcards;

use std::path::Path;

use windrose_dns::Name;
use windrose_harness::TestDir;
use windrose_source::{Problems, SourceLocation};
use windrose_zone::{Draft, ServiceOverlay, Zone};

/// Loads the file `zone` as example.com. It also returns the errors and warnings, one on each line,
/// with paths relative to `dir`.
fn load(dir: &TestDir) -> (Zone, String) {
    load_with_services(dir, &[])
}

/// Loads `text` as [`load`] does, with services of these names.
fn load_text_with_services(text: &str, services: &[&str]) -> (Zone, String) {
    let dir = TestDir::default();
    dir.write("zone", text);
    load_with_services(&dir, services)
}

fn load_with_services(dir: &TestDir, services: &[&str]) -> (Zone, String) {
    let origin = Name::parse("example.com").unwrap();
    let path = dir.path().join("zone");
    let location = SourceLocation { file: &path, line: 0 };
    let mut problems = Problems::default();

    let draft = Draft::read(&origin, &path, &Default::default(), location, &mut problems);
    let names: Vec<_> = services.iter().map(|name| Name::parse(name).unwrap()).collect();
    let overlays = (0..).zip(&names).map(|(service, name)| ServiceOverlay {
        name,
        service,
        families: [true, true],
        may_be_cname: false,
        location: SourceLocation { file: Path::new("config"), line: service + 1 },
    });
    let zone = draft.unwrap().finish(&Vec::from_iter(overlays), &mut problems);

    problems.sort();
    let dir_prefix = format!("{}/", dir.path().display());
    (zone, problems.to_string().replace(&dir_prefix, ""))
}
