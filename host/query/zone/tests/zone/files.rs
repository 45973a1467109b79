//! How zone files are parsed, and how their errors are reported.

use windrose_dns::{Name, RecordType};
use windrose_harness::{TestDir, ZONE_HEAD, assert_contains};
use windrose_zone::Zone;

use crate::load;

fn load_text(text: impl AsRef<[u8]>) -> (Zone, String) {
    let dir = TestDir::default();
    dir.write("zone", text);
    load(&dir)
}

/// Returns the TTL and the RDATA of the first record of an RRset. `name` is relative to the apex.
pub(crate) fn record<'a>(zone: &'a Zone, name: &str, record_type: RecordType) -> (u32, &'a [u8]) {
    let owner = Name::parse(format!("{name}.example.com").trim_start_matches('.')).unwrap();
    let rrset = zone.get(&owner).and_then(|node| node.rrset(record_type));
    let rrset = rrset.unwrap_or_else(|| panic!("{name} is missing"));
    (rrset.ttl, rrset.first())
}

#[test]
fn syntax_that_other_parsers_misread_is_parsed_correctly() {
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
    for (name, record_type, ttl, rdata) in expected {
        assert_eq!(record(&zone, name, record_type), (ttl, rdata), "{name}");
    }
}

#[test]
fn encodings_and_line_endings_make_no_difference() {
    let text = format!("{ZONE_HEAD}t TXT ( \"é\" ; remark\n b )").replace('\n', "\r\n");
    let with_bom = format!("\u{feff}{text}");
    let utf16 = with_bom.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin1_comment = [b"; caf\xe9\n", text.as_bytes()].concat();

    for bytes in [with_bom.into_bytes(), utf16, latin1_comment] {
        let (zone, problems) = load_text(bytes);
        assert_eq!(problems, "");
        assert_eq!(record(&zone, "t", RecordType::TXT).1, b"\x02\xc3\xa9\x01b");
    }

    let (_, problems) = load_text([ZONE_HEAD.as_bytes(), b"t TXT \"caf\xe9\""].concat());
    assert!(
        problems.starts_with("zone:5: warning: `caf\u{fffd}` contains bytes that are not UTF-8"),
        "{problems}"
    );
}

/// Each case in the fixture is some lines of a zone, and then the expected messages after `=> `.
#[test]
fn errors_are_reported_with_their_line_and_fix() {
    let cases = include_str!("../../../../../tests/fixtures/zone-problems.txt");
    for case in cases.split("\n\n") {
        let (expected, records): (Vec<_>, Vec<_>) =
            case.lines().partition(|line| line.starts_with("=> "));

        let (_, problems) = load_text(format!("{ZONE_HEAD}{}\n", records.join("\n")));
        let reported: Vec<_> = problems.lines().map(|line| format!("=> {line}")).collect();
        assert_eq!(reported, expected, "{records:?}");
    }

    let (_, problems) = load_text("");
    assert_contains!(problems, "has no SOA record", "has no NS record");
}

#[test]
fn an_include_has_its_own_origin_and_line_numbers() {
    let dir = TestDir::default();
    dir.write("zone", format!("{ZONE_HEAD}$INCLUDE parts/one sub\nafter TXT x"));
    dir.write("parts/one", "own TXT x\n$ORIGIN deeper\n$INCLUDE two\n$INCLUDE parts/three");
    dir.write("parts/two", "@ TXT x\nbad A x\n$INCLUDE ../zone");
    dir.write("parts/three", "last TXT x");

    let (zone, problems) = load(&dir);
    for name in ["own.sub", "deeper.sub", "last.deeper.sub", "after"] {
        assert_eq!(record(&zone, name, RecordType::TXT).1, b"\x01x");
    }

    let lines: Vec<_> = problems.lines().collect();
    assert!(lines[0].starts_with("parts/two:2: error"), "{problems}");
    assert_contains!(lines[1], "includes itself");
}

#[test]
fn the_depth_and_the_number_of_includes_are_limited() {
    let cases = [(20, 1, "nested more than 16 deep"), (10, 9, "more than 10000 files")];
    for (depth, fan_out, message) in cases {
        let dir = TestDir::default();
        dir.write("zone", format!("{ZONE_HEAD}$INCLUDE 0"));
        for level in 0..depth {
            dir.write(&level.to_string(), format!("$INCLUDE {}\n", level + 1).repeat(fan_out));
        }
        dir.write(&depth.to_string(), "");

        let (_, problems) = load(&dir);
        assert_contains!(problems, message);
        assert_eq!(problems.lines().count(), 1, "{problems}");
    }
}

#[test]
fn the_number_of_errors_and_of_fields_is_limited() {
    let (_, problems) = load_text("x A x\n".repeat(50_000));
    assert_eq!(problems.lines().count(), 1001);
    assert_eq!(problems.lines().last(), Some("and 9000 more"));

    let (_, problems) = load_text(format!("x TXT {}", "a ".repeat(200_000)));
    assert_contains!(problems, "too many fields");
}

#[test]
fn a_record_that_resolvers_would_refuse_is_left_out_with_a_warning() {
    let records = [
        "SVCB 1 . dohpath",
        "HTTPS 1 . key7=/query",
        "NAPTR 1 1 u x \"!(a!b!\" .",
        "X25 12a4",
        "ZONEMD 1 1 1 00",
        "NSEC a",
        "NSEC3 1 0 0 - 00000000000000000000000000000000 A",
        "RRSIG TYPE0 13 3 1 1 1 1 example.com. AAAA",
        "TYPE66 \\# 1 00",
        "WKS \\# 0",
    ];
    for record in records {
        let (zone, problems) = load_text(format!("{ZONE_HEAD}x-y {record}\n"));
        assert!(
            problems.starts_with("zone:5: warning: x-y.example.com: the "),
            "{record}: {problems}"
        );
        assert_contains!(problems, "so it is not served");

        let node = zone.get(&Name::parse("x-y.example.com").unwrap()).unwrap();
        assert_eq!(node.rrsets().count(), 0, "{record}");
    }
}

#[test]
fn only_the_first_resinfo_record_is_served() {
    let (zone, problems) = load_text(format!("{ZONE_HEAD}r RESINFO a\nr RESINFO b\n"));
    assert_contains!(problems, "zone:6: warning: r.example.com has a second RESINFO record");

    let node = zone.get(&Name::parse("r.example.com").unwrap()).unwrap();
    assert_eq!(Vec::from_iter(node.rrset(RecordType::RESINFO).unwrap().records()), [b"\x01a"]);
}
