//! Reads, compares and records the files in `tests/fixtures/released`.

use std::collections::BTreeSet;

use crate::rig::ROOT;

const DIRECTORY: &str = "tests/fixtures/released";

/// One part of the interface, with one fact in each line.
pub type Lines = BTreeSet<String>;

pub fn is_recording() -> bool {
    std::env::var_os("RECORD_INTERFACE").is_some()
}

fn path(name: &str) -> String {
    format!("{ROOT}/{DIRECTORY}/{name}.txt")
}

/// Returns the lines of a fixture that are not among those `found`.
pub fn missing(name: &str, found: &Lines) -> Vec<String> {
    let released = std::fs::read_to_string(path(name)).unwrap();
    assert!(!released.is_empty(), "{} is empty", path(name));
    released.lines().filter(|line| !found.contains(*line)).map(String::from).collect()
}

/// Asserts that every line of a fixture is `found`. When recording, it first rewrites the fixture.
#[track_caller]
pub fn assert_kept(name: &str, found: &Lines) {
    if is_recording() {
        let text: String = found.iter().map(|line| format!("{line}\n")).collect();
        std::fs::create_dir_all(format!("{ROOT}/{DIRECTORY}")).unwrap();
        std::fs::write(path(name), text).unwrap();
    }

    let missing = missing(name, found);
    assert!(missing.is_empty(), "these were released, and are gone:\n{}", missing.join("\n"));
}
