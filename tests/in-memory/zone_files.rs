//! What zone files mean, and what is said about the faulty ones.

use windrose_dns::{Name, RecordType};
use windrose_harness::{TestDir, ZONE_HEAD};
use windrose_source::{Problems, SourceLocation};
use windrose_zone::{Draft, Zone};

/// Loads the file `zone` as example.com. Problems come one a line, without the folder's path.
pub fn load(folder: &TestDir) -> (Zone, String) {
    let (path, mut problems) = (folder.path().join("zone"), Problems::default());
    let draft = Draft::read(
        &Name::parse("example.com").unwrap(),
        &path,
        &Default::default(),
        SourceLocation { file: &path, line: 0 },
        &mut problems,
    );
    let zone = draft.unwrap().finish(&[], &mut problems);
    problems.sort();
    (zone, problems.to_string().replace(&format!("{}/", folder.path().display()), ""))
}

fn load_text(text: impl AsRef<[u8]>) -> (Zone, String) {
    let folder = TestDir::default();
    folder.write("zone", text);
    load(&folder)
}

/// The TTL and the data of a name's first record of a type.
fn record<'a>(zone: &'a Zone, name: &str, record_type: RecordType) -> (u32, &'a [u8]) {
    let node =
        zone.get(&Name::parse(format!("{name}.example.com").trim_start_matches('.')).unwrap());
    let set =
        node.and_then(|node| node.set(record_type)).unwrap_or_else(|| panic!("{name} is missing"));
    (set.ttl, set.first())
}

#[test]
fn files_that_other_parsers_misread_come_out_right() {
    let (zone, problems) = load_text(
        r#"$TTL 3600
@ SOA a. b. 1 6h 1H 1w 1d
  IN 20 NS a.
a 10 IN TXT x
b IN TXT y
k TXT ( "v=DKIM1; k=rsa; "
        "p=abc" )
t TXT "caf\195\169"
h HTTPS 1 svc alpn=h2
svc A 192.0.2.9
u TYPE999 \# 2 abcd
$GENERATE 1-3 h$ A 192.0.2.$
d DNAME example.net.
0/25 ns A.
"#,
    );
    assert_eq!(problems, "");
    let timers = [1_u32, 21_600, 3600, 604_800, 86_400].map(u32::to_be_bytes).concat();
    assert!(record(&zone, "", RecordType::SOA).1.ends_with(&timers));
    let expected: [(&str, RecordType, u32, &[u8]); 10] = [
        ("", RecordType::NS, 20, b"\x01a\0"),
        ("a", RecordType::TXT, 10, b"\x01x"),
        ("b", RecordType::TXT, 3600, b"\x01y"),
        ("k", RecordType::TXT, 3600, b"\x10v=DKIM1; k=rsa; \x05p=abc"),
        ("t", RecordType::TXT, 3600, b"\x05caf\xc3\xa9"),
        ("h", RecordType::HTTPS, 3600, b"\0\x01\x03svc\x07example\x03com\0\0\x01\0\x03\x02h2"),
        ("u", RecordType(999), 3600, b"\xab\xcd"),
        ("h3", RecordType::A, 3600, &[192, 0, 2, 3]),
        ("d", RecordType::DNAME, 3600, b"\x07example\x03net\0"),
        ("0/25", RecordType::NS, 3600, b"\x01a\0"),
    ];
    for (name, record_type, ttl, data) in expected {
        assert_eq!(record(&zone, name, record_type), (ttl, data), "{name}");
    }
}

#[test]
fn the_way_a_file_was_saved_makes_no_difference() {
    let text = format!("{ZONE_HEAD}t TXT ( \"é\" ; remark\n b )").replace('\n', "\r\n");
    let utf16 =
        "\u{feff}".encode_utf16().chain(text.encode_utf16()).flat_map(u16::to_le_bytes).collect();
    let legacy_comment = [b"; caf\xe9\n", text.as_bytes()].concat();
    for bytes in [format!("\u{feff}{text}").into_bytes(), utf16, legacy_comment] {
        let (zone, problems) = load_text(bytes);
        assert_eq!(
            (record(&zone, "t", RecordType::TXT).1, &*problems),
            (&b"\x02\xc3\xa9\x01b"[..], "")
        );
    }
    let (_, problems) = load_text([ZONE_HEAD.as_bytes(), b"t TXT \"caf\xe9\""].concat());
    assert!(
        problems.starts_with("zone:5: warning: `caf\u{fffd}` holds bytes that are not UTF-8"),
        "{problems}"
    );
}

/// Each case in the file is some lines of a zone, then what is said about them after `=> `.
#[test]
fn faults_are_reported_with_their_line_and_fix() {
    for case in include_str!("../fixtures/zone-problems.txt").split("\n\n") {
        let (said, records): (Vec<_>, Vec<_>) =
            case.lines().partition(|line| line.starts_with("=> "));
        let (_, problems) = load_text(format!("{ZONE_HEAD}{}\n", records.join("\n")));
        assert_eq!(
            problems.lines().map(|line| format!("=> {line}")).collect::<Vec<_>>(),
            said,
            "{records:?}"
        );
    }
    let (_, problems) = load_text("");
    assert!(problems.contains("has no SOA record") && problems.contains("has no NS record"));
}

#[test]
fn an_include_has_its_own_origin_and_its_own_lines() {
    let folder = TestDir::default();
    folder.write("zone", format!("{ZONE_HEAD}$INCLUDE parts/one sub\nafter TXT x"));
    folder.write("parts/one", "own TXT x\n$ORIGIN deeper\n$INCLUDE two\n$INCLUDE parts/three");
    folder.write("parts/two", "@ TXT x\nbad A x\n$INCLUDE ../zone");
    folder.write("parts/three", "last TXT x");
    let (zone, problems) = load(&folder);
    for name in ["own.sub", "deeper.sub", "last.deeper.sub", "after"] {
        assert_eq!(record(&zone, name, RecordType::TXT).1, b"\x01x");
    }
    let lines: Vec<_> = problems.lines().collect();
    assert!(
        lines[0].starts_with("parts/two:2: error") && lines[1].contains("includes itself"),
        "{problems}"
    );
}

#[test]
fn includes_cannot_nest_or_multiply_without_end() {
    for (depth, copies, limit) in
        [(20, 1, "nested more than 16 deep"), (10, 9, "more than 10000 files")]
    {
        let folder = TestDir::default();
        folder.write("zone", format!("{ZONE_HEAD}$INCLUDE 0"));
        for level in 0..=depth {
            let copies = if level < depth { copies } else { 0 };
            folder.write(&level.to_string(), format!("$INCLUDE {}\n", level + 1).repeat(copies));
        }
        let (_, problems) = load(&folder);
        assert!(problems.contains(limit) && problems.lines().count() == 1, "{problems}");
    }
}

#[test]
fn a_flood_of_errors_or_fields_is_cut_short() {
    let (_, problems) = load_text("x A x\n".repeat(50_000));
    assert_eq!((problems.lines().count(), problems.lines().last()), (1001, Some("and 9000 more")));
    assert!(load_text(format!("x TXT {}", "a ".repeat(200_000))).1.contains("too many fields"));
}
