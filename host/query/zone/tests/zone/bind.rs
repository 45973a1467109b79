//! Compares the zone file parser with BIND's `named-compilezone`, on randomly generated zones.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::process::Command;

use fastrand::Rng;
use windrose_dns::name;
use windrose_harness::TestDir;
use windrose_zone::Zone;

use crate::load;

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct ComparedRecord {
    owner: String,
    record_type: u16,
    ttl: u32,
    rdata: Vec<u8>,
}

impl ComparedRecord {
    /// BIND keeps the case of names in RDATA and Windrose does not, so such RDATA is lower-cased.
    fn new(owner: &str, record_type: u16, ttl: u32, rdata: &[u8]) -> Self {
        let mut rdata = rdata.to_vec();
        if TYPES_WITH_NAMES.contains(&record_type) {
            rdata.make_ascii_lowercase();
        }
        Self { owner: owner.into(), record_type, ttl, rdata }
    }
}

/// The record types whose RDATA contains domain names.
const TYPES_WITH_NAMES: &[u16] =
    &[2, 5, 6, 12, 14, 15, 17, 18, 21, 26, 33, 36, 39, 45, 46, 47, 64, 65];

/// Record types with their RDATA. `%` and the character after it stand for a [`random_field`].
const TEMPLATES: &[&str] = &[
    "A %4",
    "AAAA %6",
    "CNAME %n",
    "DNAME %n",
    "NS %n",
    "PTR %n",
    "MX %s %n",
    "KX %s %n",
    "RT %s %n",
    "AFSDB %s %n",
    "TXT %t",
    "TXT %t %t %t",
    "SPF %t",
    "HINFO %t %t",
    "RP %n %n",
    "MINFO %n %n",
    "SRV %s %s %s %n",
    "CAA %b issue %t",
    "URI %s %s \"https://example.com/\"",
    "PX %s %n %n",
    "NAPTR %s %s \"u\" \"E2U+sip\" \"!^.*$!sip:a@example.com!\" .",
    "TLSA %b %b %b %x %x",
    "SMIMEA 3 1 1 %x",
    "SSHFP 4 2 %x %x",
    "DS %s 13 2 %x %x",
    "CDS %s ECDSAP256SHA256 SHA-256 %x%x",
    "DNSKEY 256 3 RSASHA256 AwEA AbCd",
    "CERT PGP 0 0 AQID",
    "OPENPGPKEY AQID BA==",
    "CSYNC %s 3 A NS TYPE1234",
    "EUI48 00-00-5e-00-53-2A",
    "EUI64 00-00-5e-ef-10-00-00-2a",
    "APL 1:%4/32 !2:2001:db8::/32",
    "APL",
    "DHCID AAIBY2/AuCccgoJbsaxcQc9TUapptP69lOjxfNuVAA2kjEA=",
    "ZONEMD %s 1 1 %x %x %x",
    "IPSECKEY %b 0 2 . AQID",
    "IPSECKEY %b 1 2 %4 AQID",
    "IPSECKEY %b 3 2 %n AQID",
    "X25 311061700956",
    "LOC %d %d %d.25 N %d E -%b.5m",
    "LOC %d S %d %d W %sm %sm 0.07m %b",
    "LOC 90 N 180 W 42849672.95m 90000000m",
    "HTTPS 0 %n",
    "HTTPS 1 . port=%s alpn=\"h2,h3\" no-default-alpn",
    "SVCB 2 %n ipv6hint=%6,%6 ipv4hint=%4 ech=AQID",
    "SVCB 3 . mandatory=port,alpn alpn=\"a\\\\,b,c\\\\\\\\d\" port=53 key667=\"x\\210 y\" key999",
    "SVCB 4 . alpn=h2 dohpath=/q{?dns}",
    "TYPE999 \\# 16 %x",
    "TYPE65280 \\# 0",
    "A \\# 4 c0000201",
    "TYPE15 %s %n",
    "NSEC %n A MX TYPE1234",
    "NSEC3PARAM 1 0 %b abcd",
    "RRSIG A 13 2 300 20300101000000 1500000000 %s example.com. AQID",
];

/// Arguments for `$GENERATE`.
const GENERATE_ARGUMENTS: &[&str] = &[
    "1-3 $ A 192.0.2.$",
    "10-30/7 x${-3,4} 60 IN PTR h${0,3,x}.${5,0,o}.",
    "250-260/5 ${0,7,n} CNAME ${0,0,N}.test.",
    "1-2 a\\$$ in MX \"$ m$$\"",
    "8-9 t${0,2,X} TXT \"\\\"a $\\\" b\"",
];

const NAMES: &[&str] =
    &["@", "host", "a.b", "example.net.", "a\\.b\\032c", "\\100\\200.", "0/25", "_x._y", "."];

const STRINGS: &[&str] = &[
    "word",
    "\"\"",
    "\"a; (b)\"",
    "\"\\\"q\\\" \\\\\"",
    "a\\ b\\;",
    "\"\\000\\255\"",
    "\"é\t\"",
    "@",
];

const TTLS: &[&str] = &["0", "300", "1h", "1W2d", "90M15s"];

fn pick<'a>(options: &[&'a str], rng: &mut Rng) -> &'a str {
    options[rng.usize(..options.len())]
}

fn random_field(placeholder: char, rng: &mut Rng) -> String {
    match placeholder {
        'n' => pick(NAMES, rng).into(),
        't' => pick(STRINGS, rng).into(),
        '4' => Ipv4Addr::from_bits(rng.u32(..)).to_string(),
        '6' => Ipv6Addr::from_bits(rng.u128(..) >> rng.u32(..128)).to_string(),
        'x' => format!("{:016x}{:016X}", rng.u64(..), rng.u64(..)),
        'b' => rng.u8(..).to_string(),
        'd' => rng.u8(..60).to_string(),
        's' => rng.u16(..).to_string(),
        _ => panic!("unknown placeholder %{placeholder}"),
    }
}

fn random_case(word: &str, rng: &mut Rng) -> String {
    if rng.bool() { word.to_lowercase() } else { word.to_uppercase() }
}

/// Returns a directive, a blank line or a record. `number` makes its names unique.
fn random_entry(number: usize, rng: &mut Rng) -> String {
    match rng.u8(..20) {
        0 => format!("{} {}", random_case("$ttl", rng), pick(TTLS, rng)),
        1 => format!("$ORIGIN o{number}{}", pick(&[".Example.COM.", ""], rng)),
        2 => pick(&["", "  ; a \"remark (", "\t"], rng).into(),
        3 => format!("$ORIGIN g{number}.example.com.\n$GENERATE {}", pick(GENERATE_ARGUMENTS, rng)),
        _ => random_record(number, rng),
    }
}

fn random_record(number: usize, rng: &mut Rng) -> String {
    let template = pick(TEMPLATES, rng);
    let (record_type, rdata_template) = template.split_once(' ').unwrap_or((template, ""));

    let mut pieces = rdata_template.split('%');
    let mut rdata = pieces.next().unwrap().to_owned();
    for piece in pieces {
        rdata += &random_field(piece.chars().next().unwrap(), rng);
        rdata += &piece[1..];
    }
    if rng.u8(..4) == 0 {
        rdata = format!("( ; opens\n\t{rdata}\n)");
    }

    // The TTL and the class are both optional, and may come in either order.
    let ttl = pick(TTLS, rng).to_owned();
    let class = random_case(pick(&["in", "class1"], rng), rng);
    let mut optional = [ttl, class];
    rng.shuffle(&mut optional);
    let optional = optional[..rng.usize(..=2)].join(" ");

    let prefix = pick(&["n", "N", "a\\.", "x.\\065"], rng);
    let suffix = pick(&[".example.com.", ""], rng);

    // A record that starts with white space inherits the previous owner.
    let is_alone = record_type == "CNAME" || record_type == "TXT" || rng.bool();
    let second_record = if is_alone { "" } else { "\n\tTXT more" };

    let record_type = random_case(record_type, rng);
    format!("{prefix}{number}{suffix}\t{optional} {record_type} {rdata}{second_record}")
}

fn take_bytes<'a>(input: &mut &'a [u8], count: usize) -> &'a [u8] {
    input.split_off(..count).unwrap()
}

/// Takes a big-endian integer of `width` bytes.
fn take_integer(input: &mut &[u8], width: usize) -> usize {
    take_bytes(input, width).iter().fold(0, |value, &byte| value << 8 | usize::from(byte))
}

/// Parses BIND's raw zone format, which is a header followed by length-prefixed RRsets.
fn parse_raw_format(raw: &[u8]) -> BTreeSet<ComparedRecord> {
    const HEADER_BYTES: usize = 24;

    let mut records = BTreeSet::new();
    let input = &mut &raw[HEADER_BYTES..];
    while !input.is_empty() {
        let [_length, _class, record_type, _covers, ttl, count, owner_length] =
            [4, 2, 2, 2, 4, 4, 2].map(|width| take_integer(input, width));
        let owner = name::to_text(&take_bytes(input, owner_length).to_ascii_lowercase());

        for _ in 0..count {
            let rdata_length = take_integer(input, 2);
            let rdata = take_bytes(input, rdata_length);
            records.insert(ComparedRecord::new(&owner, record_type as u16, ttl as u32, rdata));
        }
    }
    records
}

/// Returns the records that BIND finds in the file `zone`, or its error messages.
fn load_with_bind(dir: &TestDir) -> Result<BTreeSet<ComparedRecord>, String> {
    // With its integrity checks off, it sends no queries.
    let arguments =
        "-i none -k ignore -m ignore -n ignore -r ignore -F raw -o raw example.com zone";
    let output = Command::new("named-compilezone")
        .args(arguments.split(' '))
        .current_dir(dir.path())
        .output()
        .expect("named-compilezone; tests/run installs it");
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stdout).into());
    }

    Ok(parse_raw_format(&std::fs::read(dir.path().join("raw")).unwrap()))
}

fn records_of(zone: &Zone) -> BTreeSet<ComparedRecord> {
    let mut records = BTreeSet::new();
    for node in zone.nodes() {
        let owner = name::to_text(node.name());
        for rrset in node.rrsets() {
            for rdata in rrset.records() {
                records.insert(ComparedRecord::new(&owner, rrset.record_type.0, rrset.ttl, rdata));
            }
        }
    }
    records
}

#[test]
fn generated_zones_load_as_they_do_in_bind() {
    for seed in 0..40 {
        let mut rng = Rng::with_seed(seed);
        // Each start gives the zone its default TTL in a different way.
        let start = ["$TTL 1d\n@ SOA", "@ 77 SOA", "@ SOA"][seed as usize % 3];
        let entries: Vec<_> = (0..200).map(|number| random_entry(number, &mut rng)).collect();
        let text = format!(
            "{start} a. b. 1 2 3 4 55\n NS a.\n{}\n$INCLUDE part inc\nlast TXT x\n",
            entries.join("\n")
        );

        let dir = TestDir::default();
        dir.write("part", "one 5 TXT x\n$ORIGIN in\ntwo TXT x\n");
        dir.write("zone", &text);

        let bind = load_with_bind(&dir).unwrap_or_else(|errors| panic!("seed {seed}: {errors}"));
        let (zone, problems) = load(&dir);
        assert!(!problems.contains(": error"), "seed {seed}: {problems}");

        let ours = records_of(&zone);
        let extra: Vec<_> = ours.difference(&bind).take(4).collect();
        let missing: Vec<_> = bind.difference(&ours).take(4).collect();
        assert!(ours == bind, "seed {seed}: extra {extra:?}, missing {missing:?}");
        assert!(ours.len() > 150, "seed {seed}: only {} records", ours.len());
    }
}
