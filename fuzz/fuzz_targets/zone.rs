//! Checks that any input yields a zone or an error, and that every name in the zone can be found.

#![no_main]

use windrose_dns::Name;
use windrose_harness::TestDir;
use windrose_source::{Problems, SourceLocation};
use windrose_zone::{Draft, LookupResult};

thread_local! {
    static DIRECTORY: TestDir = TestDir::default();
}

libfuzzer_sys::fuzz_target!(|text: &[u8]| {
    // Skip `$INCLUDE`, which would read any local file whose path the fuzzer generates.
    let lowercase: Vec<u8> =
        text.iter().filter(|&&byte| byte != 0).map(u8::to_ascii_lowercase).collect();
    if lowercase.windows(8).any(|window| window == b"$include") {
        return;
    }

    let path = DIRECTORY.with(|directory| directory.write("zone", text));
    let origin = Name::parse("example.com").unwrap();
    let location = SourceLocation { file: &path, line: 0 };
    let mut problems = Problems::default();

    match Draft::read(&origin, &path, &Default::default(), location, &mut problems) {
        None => assert!(problems.errors > 0),
        Some(draft) => {
            let zone = draft.finish(&[], &mut problems);
            assert!(
                zone.nodes().all(|node| !matches!(zone.find(node.name()), LookupResult::NxDomain))
            );
            assert!(problems.errors > 0 || zone.timers().is_some());
        }
    }
});
