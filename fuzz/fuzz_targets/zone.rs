//! Any bytes make a zone or a list of problems, and every name in the zone can be looked up.

#![no_main]

use windrose_dns::Name;
use windrose_harness::TestDir;
use windrose_source::{Problems, SourceLocation};
use windrose_zone::{Draft, Found};

thread_local! {
    static FOLDER: TestDir = TestDir::default();
}

libfuzzer_sys::fuzz_target!(|text: &[u8]| {
    // `$INCLUDE` would read whatever file of this machine the fuzzer happened to spell.
    let letters: Vec<u8> = text.iter().filter(|&&it| it != 0).map(u8::to_ascii_lowercase).collect();
    if letters.windows(8).any(|it| it == b"$include") {
        return;
    }
    let (path, mut problems) = (FOLDER.with(|it| it.write("zone", text)), Problems::default());
    let origin = Name::parse("example.com").unwrap();
    match Draft::read(
        &origin,
        &path,
        &Default::default(),
        SourceLocation { file: &path, line: 0 },
        &mut problems,
    ) {
        None => assert!(problems.errors > 0),
        Some(draft) => {
            let zone = draft.finish(&[], &mut problems);
            assert!(zone.nodes().all(|node| !matches!(zone.find(node.name()), Found::Missing)));
            assert!(problems.errors > 0 || zone.timers().is_some());
        }
    }
});
