//! Generated zones must load as BIND's `named-compilezone` reads them.

use std::collections::BTreeSet;
use std::process::Command;

use fastrand::Rng;
use windrose_dns::name;
use windrose_harness::TestDir;

use crate::zone_files::load;

/// Owner, type, TTL and data.
type Records = BTreeSet<(String, u16, u32, Vec<u8>)>;

/// In these, `%` and a letter stand for a random field of some kind.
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

const GENERATED: &[&str] = &[
    "1-3 $ A 192.0.2.$",
    "10-30/7 x${-3,4} 60 IN PTR h${0,3,x}.${5,0,o}.",
    "250-260/5 ${0,7,n} CNAME ${0,0,N}.test.",
    "1-2 a\\$$ in MX \"$ m$$\"",
    "8-9 t${0,2,X} TXT \"\\\"a $\\\" b\"",
];

fn field(kind: char, random: &mut Rng) -> String {
    let mut pick = |options: &[&str]| options[random.usize(..options.len())].to_owned();
    match kind {
        'n' => pick(&[
            "@",
            "host",
            "a.b",
            "example.net.",
            "a\\.b\\032c",
            "\\100\\200.",
            "0/25",
            "_x._y",
            ".",
        ]),
        't' => pick(&[
            "word",
            "\"\"",
            "\"a; (b)\"",
            "\"\\\"q\\\" \\\\\"",
            "a\\ b\\;",
            "\"\\000\\255\"",
            "\"é\t\"",
            "@",
        ]),
        '4' => std::net::Ipv4Addr::from_bits(random.u32(..)).to_string(),
        '6' => std::net::Ipv6Addr::from_bits(random.u128(..) >> random.u32(..128)).to_string(),
        'x' => format!("{:016x}{:016X}", random.u64(..), random.u64(..)),
        'b' => random.u8(..).to_string(),
        'd' => random.u8(..60).to_string(),
        _ => random.u16(..).to_string(),
    }
}

fn any_case(word: &str, random: &mut Rng) -> String {
    if random.bool() { word.to_lowercase() } else { word.to_uppercase() }
}

fn entry(number: usize, random: &mut Rng) -> String {
    let period = |random: &mut Rng| ["0", "300", "1h", "1W2d", "90M15s"][random.usize(..5)];
    let template = match random.u8(..20) {
        0 => return format!("{} {}", any_case("$ttl", random), period(random)),
        1 => return format!("$ORIGIN o{number}{}", [".Example.COM.", ""][random.usize(..2)]),
        2 => return ["", "  ; a \"remark (", "\t"][random.usize(..3)].into(),
        3 => {
            return format!(
                "$ORIGIN g{number}.example.com.\n$GENERATE {}",
                GENERATED[random.usize(..GENERATED.len())]
            );
        }
        _ => TEMPLATES[random.usize(..TEMPLATES.len())],
    };
    let (record_type, data) = template.split_once(' ').unwrap_or((template, ""));
    let mut pieces = data.split('%');
    let mut data = pieces.next().unwrap().to_owned();
    for piece in pieces {
        data += &field(piece.chars().next().unwrap(), random);
        data += &piece[1..];
    }
    if random.u8(..4) == 0 {
        data = format!("( ; opens\n\t{data}\n)");
    }
    let mut optional =
        [period(random).to_owned(), any_case(["in", "class1"][random.usize(..2)], random)];
    random.shuffle(&mut optional);
    let optional = optional[..random.usize(..=2)].join(" ");
    let owner = format!(
        "{}{number}{}",
        ["n", "N", "a\\.", "x.\\065"][random.usize(..4)],
        [".example.com.", ""][random.usize(..2)]
    );
    // A second record at the name takes its owner from the first.
    let follower = if record_type == "CNAME" || record_type == "TXT" || random.bool() {
        ""
    } else {
        "\n\tTXT more"
    };
    format!("{owner}\t{optional} {} {data}{follower}", any_case(record_type, random))
}

/// Reads BIND's raw format: a header, then each set after its length.
fn read_raw(raw: &[u8]) -> Records {
    fn take<'a>(bytes: &mut &'a [u8], count: usize) -> &'a [u8] {
        bytes.split_off(..count).unwrap()
    }
    let number = |bytes: &mut &[u8], count| {
        take(bytes, count).iter().fold(0, |sum, &byte| sum << 8 | usize::from(byte))
    };
    let (mut records, rest) = (Records::new(), &mut &raw[24..]);
    while !rest.is_empty() {
        let [_length, _class, record_type, _covers, ttl, count, name_length] =
            [4, 2, 2, 2, 4, 4, 2].map(|size| number(rest, size));
        let owner = name::to_text(&take(rest, name_length).to_ascii_lowercase());
        for _ in 0..count {
            let length = number(rest, 2);
            records.insert((
                owner.clone(),
                record_type as u16,
                ttl as u32,
                take(rest, length).into(),
            ));
        }
    }
    records
}

/// Names in data keep their case in BIND and lose it here.
fn fold_names(records: Records) -> Records {
    let has_names = |record_type| {
        [2, 5, 6, 12, 14, 15, 17, 18, 21, 26, 33, 36, 39, 45, 46, 47, 64, 65].contains(&record_type)
    };
    let fold = |(owner, kind, ttl, data): (_, _, _, Vec<u8>)| {
        (owner, kind, ttl, if has_names(kind) { data.to_ascii_lowercase() } else { data })
    };
    records.into_iter().map(fold).collect()
}

#[test]
fn generated_zones_load_as_bind_reads_them() {
    for seed in 0..40 {
        let (folder, random) = (TestDir::default(), &mut Rng::with_seed(seed));
        let head = ["$TTL 1d\n@ SOA", "@ 77 SOA", "@ SOA"][seed as usize % 3];
        let entries: Vec<_> = (0..200).map(|number| entry(number, random)).collect();
        let text = format!(
            "{head} a. b. 1 2 3 4 55\n NS a.\n{}\n$INCLUDE part inc\nlast TXT x\n",
            entries.join("\n")
        );
        folder.write("part", "one 5 TXT x\n$ORIGIN in\ntwo TXT x\n");
        folder.write("zone", &text);
        let mut bind = Command::new("named-compilezone");
        // With its checks off it looks nothing up.
        bind.args(
            "-i none -k ignore -m ignore -n ignore -r ignore -F raw -o raw example.com zone"
                .split(' '),
        );
        let output = bind
            .current_dir(folder.path())
            .output()
            .expect("named-compilezone; tests/run installs it");
        assert!(
            output.status.success(),
            "seed {seed}: {}",
            String::from_utf8_lossy(&output.stdout)
        );
        let theirs = fold_names(read_raw(&std::fs::read(folder.path().join("raw")).unwrap()));

        let (zone, problems) = load(&folder);
        assert!(!problems.contains(": error"), "seed {seed}: {problems}");
        let sets = zone
            .nodes()
            .flat_map(|node| node.sets().map(move |set| (name::to_text(node.name()), set)));
        let ours = sets.flat_map(|(owner, set)| {
            set.records().map(move |data| (owner.clone(), set.record_type.0, set.ttl, data.into()))
        });
        let ours = fold_names(ours.collect());
        let difference: Vec<_> =
            ours.symmetric_difference(&theirs).take(4).map(|it| (ours.contains(it), it)).collect();
        assert!(
            difference.is_empty() && ours.len() > 150,
            "seed {seed}, with whether each is ours: {difference:?}"
        );
    }
}
