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
const TYPES_WITH_NAMES: &[u16] = &[
    2, 5, 6, 12, 14, 15, 17, 18, 21, 23, 24, 26, 30, 33, 36, 38, 39, 45, 46, 47, 55, 58, 64, 65,
    66, 107, 260,
];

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
    "SIG A 13 2 300 20300101000000 20200101000000 %s example.com. AQID",
    "WKS %4 tcp %b 25",
    "WKS %4 17",
    "ISDN %t",
    "ISDN %t %t",
    "NSAP 0x47.%x",
    "NSAP-PTR %n",
    "KEY NOKEY DNSSEC 13",
    "DNSKEY ZONE|KSK 3 13 AQID",
    "GPOS -32.6 116.8 10.0",
    "NXT %n A MX 30",
    "EID %x 89",
    "NIMLOC %x",
    "ATMA +61.2.0000.0000",
    "ATMA 47.%x",
    "A6 0 %6",
    "A6 6%o %6 %n",
    "A6 128 %n",
    "SINK %b %b %b",
    "SINK %b %b %b AQID",
    "HIP %b %x AQID",
    "HIP 2 %x AQID %n %n",
    "NINFO %t %t",
    "AVC %t",
    "RESINFO qnamemin exterr=15,16",
    "WALLET %t %t",
    "RKEY 0 1 7 AQID",
    "TALINK %n %n",
    "DSYNC CDS NOTIFY %s %n",
    "DSYNC %s %b 53 %n",
    "HHIT AQID",
    "BRID AQ ID",
    "NID %s 14:4fff:FF20:e",
    "L64 %s 2001:0db8:1140:1000",
    "L32 %s %4",
    "LP %s %n",
    "DOA %s %s %b %t -",
    "DOA 0 1 2 \"\" AQID",
    "AMTRELAY %b 1 0 .",
    "AMTRELAY %b 0 1 %4",
    "AMTRELAY %b 0 2 %6",
    "AMTRELAY %b 1 3 %n",
    "TA %s 13 2 %x %x",
    "SSHFP 4 9",
    "UID \\# 1 01",
    "NSEC3PARAM 1 0 0 -",
    "NAPTR 1 1 u x \"!^(a|[b-d]{1,3})+([[:digit:]]*)$!\\\\2!i\" .",
    "SVCB 1 . dohpath=/a{/c*}{?b,dns:3}",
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
        'o' => rng.u8(..8).to_string(),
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

/// Changes one byte of the RDATA, or its length.
fn damage(rdata: &mut Vec<u8>, rng: &mut Rng) {
    const LIKELY: &[u8] = b"\0\0\x01\x02\x03\x80\xc0\xfd\xfe\xff{}()[]|*^\\!-,:%/1";
    let byte = if rng.bool() { rng.u8(..) } else { LIKELY[rng.usize(..LIKELY.len())] };
    let index = rng.usize(..=rdata.len());
    match rng.u8(..6) {
        0 => rdata.truncate(index),
        1 => rdata.push(byte),
        _ if index < rdata.len() => rdata[index] = byte,
        _ => drop(rdata.pop()),
    }
}

/// Returns the numbers of the lines that the messages are about.
fn lines_named_in<'a>(messages: impl Iterator<Item = &'a str>) -> BTreeSet<usize> {
    let number = |message: &str| message.split_once("zone:")?.1.split(':').next()?.parse().ok();
    messages.filter_map(number).collect()
}

#[test]
fn generic_data_that_bind_refuses_is_not_served() {
    const HEAD: &str = "@ 1 SOA a. b. 1 2 3 4 5\n@ NS a.\n";
    let seeds = std::env::var("WINDROSE_TEST_SEEDS").map_or(20, |count| count.parse().unwrap());
    let mut differences = Vec::new();

    for seed in 0..seeds {
        let mut rng = Rng::with_seed(seed);
        let dir = TestDir::default();
        let valid: Vec<_> = (0..800).map(|number| random_record(number, &mut rng)).collect();
        dir.write("zone", format!("{HEAD}{}\n", valid.join("\n")));

        let mut text = HEAD.to_owned();
        let records =
            records_of(&load(&dir).0).into_iter().filter(|record| record.record_type != 6);
        for (number, ComparedRecord { record_type, mut rdata, .. }) in records.take(900).enumerate()
        {
            damage(&mut rdata, &mut rng);
            let hex = data_encoding::HEXLOWER.encode(&rdata);
            text += &format!("n{number} TYPE{record_type} \\# {} {hex}\n", rdata.len());
        }
        dir.write("zone", &text);

        let messages = load_with_bind(&dir).unwrap_err();
        let by_bind = lines_named_in(messages.lines().filter(|line| line.starts_with("dns_rdata")));
        let (_, problems) = load(&dir);
        let is_refusal = |line: &&str| line.contains(": error: ") || line.contains("not served");
        let by_us = lines_named_in(problems.lines().filter(is_refusal));
        assert!(by_bind.len() > 100, "seed {seed}: BIND refuses only {} lines", by_bind.len());

        let lines: Vec<_> = text.lines().collect();
        // BIND checks the covered type only in messages, and private algorithms only in newer releases.
        let is_exempt = |line: &str| line.contains("covers a type") || line.contains("private alg");
        let left_out =
            problems.lines().filter(|line| line.contains("not served") && !is_exempt(line));
        let left_out = lines_named_in(left_out);

        for (verdict, numbers) in [("served", &by_bind - &by_us), ("dropped", &left_out - &by_bind)]
        {
            differences
                .extend(numbers.iter().map(|number| format!("{verdict}: {}", lines[number - 1])));
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}
