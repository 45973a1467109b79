//! Tests of the conversion's notes and errors. `tests/e2e` compares the answers with gdnsd's own.

use windrose_harness::{TestDir, assert_contains, city, mmdb};
use windrose_import::{Conversion, from_gdnsd};

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../../tests/fixtures/gdnsd");

/// Returns a directory with a copy of the example configuration in `gdnsd`.
fn example() -> TestDir {
    let dir = TestDir::default();
    dir.copy_dir("gdnsd", FIXTURE);
    dir.edit("gdnsd/config", "DNS_PORT", "5353");
    dir.edit("gdnsd/config", "WEB_PORT", "80");

    let cities = [
        city("EU", "DE", [52.0, 13.0]),
        city("EU", "FR", [48.0, 2.0]),
        city("NA", "US", [40.0, -74.0]),
    ];
    let networks = ["80.0.0.0/8", "81.0.0.0/8", "82.0.0.0/8"].map(|cidr| cidr.parse().unwrap());
    dir.write("gdnsd/geoip/city.mmdb", mmdb(&cities, networks.into_iter().zip(0..)));
    dir
}

/// Converts the configuration. An error is the text that the command would print.
fn convert(dir: &TestDir) -> Result<Conversion, String> {
    from_gdnsd(&dir.path().join("gdnsd")).map_err(|error| format!("{error:#}"))
}

#[test]
fn whatever_is_not_converted_is_noted() {
    let notes = convert(&example()).unwrap().notes.join("\n");

    assert_contains!(
        notes,
        "me.example.com: THE NAME IS LEFT OUT",
        "weighted!groups: each reply has one address",
        "option run_dir"
    );
}

#[test]
fn zone_files_keep_their_comments() {
    let zones = convert(&example()).unwrap().zones;

    let (_, text) = zones.iter().find(|(path, _)| path == "zones/example.com.zone").unwrap();
    assert_contains!(String::from_utf8_lossy(text), "; Kept as it is.", "; timers");
}

#[test]
fn a_name_whose_resources_form_a_cycle_is_left_out() {
    let dir = example();
    dir.edit("gdnsd/plugins.d/meta", "%simplefo!dead", "%metafo!nested");

    assert_contains!(
        convert(&dir).unwrap().notes.join("\n"),
        "nested.example.com: THE NAME IS LEFT OUT: its resources refer to each other"
    );
}

#[test]
fn an_invalid_configuration_is_rejected_with_its_line() {
    let cases = [
        (
            "gdnsd/plugins.d/weighted",
            "a => [ 127.0.0.2, 50 ]",
            "a [ 127.0.0.2 ]",
            "weighted:3: `=>` is missing after a",
        ),
        ("gdnsd/config", "$include{plugins.d}", "$include{config}", "nested more than 64 deep"),
        (
            "gdnsd/config",
            "$include{plugins.d}",
            "$include{none}",
            "config:21: there is no none to include",
        ),
        (
            "gdnsd/zones/example.com",
            "60/60 DYNA multifo",
            "60/x DYNA multifo",
            "example.com:11: invalid TTL",
        ),
        ("gdnsd/zones/parts/inner", "$TTL 77", "$INCLUDE inner", "includes itself"),
    ];
    for (file, valid, invalid, message) in cases {
        let dir = example();
        dir.edit(file, valid, invalid);

        assert_contains!(convert(&dir).err().unwrap(), message);
    }
}
