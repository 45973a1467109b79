//! What configurations mean, and what is said about the faulty ones.

use windrose_config::Config;
use windrose_harness::{TestDir, ZONE_HEAD};
use windrose_model::SteeringRule;
use windrose_source::Problems;

const HEAD: &str = "[server]\nlisten = \"127.0.0.1\"\n[[zone]]\nname = \"example.com\"\nfile = \"example.com.zone\"\n";

fn check(text: impl AsRef<[u8]>) -> String {
    let folder = TestDir::default();
    folder.write("example.com.zone", ZONE_HEAD);
    let (summary, problems) =
        windrose_control::check(&folder.write("windrose.toml", text)).unwrap();
    assert_eq!(summary.is_some(), problems.errors == 0);
    problems.to_string().replace(&format!("{}/", folder.path().display()), "")
}

/// Each case in the file is some lines of TOML, then what is said about them after `=> `.
#[test]
fn faults_are_reported_with_their_line_and_fix() {
    let expected = include_str!("../fixtures/configuration-problems.txt");
    let cases = expected.split("\n\n").map(|case| {
        let lines = case.lines().filter(|line| !line.starts_with("=> "));
        let text = String::from_iter(lines.map(|line| format!("{line}\n")));
        let problems = check(format!("{HEAD}{text}"));
        problems.lines().fold(text, |text, line| format!("{text}=> {line}\n"))
    });
    let said = Vec::from_iter(cases).join("\n");
    if std::env::var_os("UPDATE_PROBLEMS").is_some() {
        std::fs::write("tests/fixtures/configuration-problems.txt", &said).unwrap();
    }
    for (said, expected) in said.split("\n\n").zip(expected.split("\n\n")) {
        assert_eq!(said, expected, "if the change is meant, run this with UPDATE_PROBLEMS=1");
    }
}

#[test]
fn the_way_a_file_was_typed_or_saved_makes_no_difference() {
    let plain = format!(
        "{HEAD}[check.web]\ntype = \"http\"\n[[service]]\nname = \"xn--bcher-kva.example.com\"\n\
         select = \"failover\"\nttl = 300\ncheck = [\"web\"]\nendpoints = [{{ address = \"2001:db8::1\" }}]\n"
    );
    let loose = format!(
        "{HEAD}[Check.WEB]\r\nType = \"HTTP\"\r\n[[SERVICE]]\r\nname = \" Bücher.Example.COM. \"\r\n\
         select = \"Failover\"\r\nTTL = \"5M\"\r\ncheck = \"Web\"\r\nendpoints = [\"2001:DB8:0::1\"]"
    );
    let read = |bytes: Vec<u8>| {
        let (folder, mut problems) = (TestDir::default(), Problems::default());
        let config = Config::load(&folder.write("windrose.toml", bytes), &mut problems).unwrap();
        assert_eq!(
            (&*problems.to_string(), &config.model.services[0].steering.rules[1]),
            ("", &SteeringRule::Constant(300))
        );
        format!("{:?}", config.model.services)
    };
    let utf16 =
        "\u{feff}".encode_utf16().chain(loose.encode_utf16()).flat_map(u16::to_be_bytes).collect();
    let expected = read(plain.into());
    for bytes in
        [format!("\u{feff}{loose}").into(), utf16, [loose.as_bytes(), b" # caf\xe9"].concat()]
    {
        assert_eq!(read(bytes), expected);
    }
    let legacy_value =
        [HEAD.as_bytes(), b"[check.a]\ntype = \"http\"\nexpect = \"caf\xe9\""].concat();
    assert_eq!(
        check(legacy_value),
        "windrose.toml:8: error: `expect` holds bytes that are not UTF-8; save the file as UTF-8"
    );
}

#[test]
fn past_a_limit_the_refusal_names_it() {
    let service = |count: usize| {
        let endpoints: Vec<_> = (0..count).map(|it| format!("\"2001:db8::{it:x}\"")).collect();
        let keys = "name = \"www.example.com\"\nanswers = 64\nselect = \"hash\"";
        format!("{HEAD}[[service]]\n{keys}\nendpoints = [{}]", endpoints.join(","))
    };
    // The largest service is within every bundled policy's fuel.
    for policy in [
        "hash",
        "weighted",
        "least-load",
        "failover",
        "round-robin",
        "fastest",
        "score",
        "balanced",
        "dal",
        "mrl",
    ] {
        assert_eq!(check(service(1000).replace("hash", policy)), "");
    }
    let sites: String =
        (0..1000).map(|it| format!("\nsite.s{it}.location = [1, {}]", it % 180)).collect();
    let spread = (0..1000).fold(sites + "\n" + &service(1000), |text, it| {
        text.replace(
            &format!("\"2001:db8::{it:x}\""),
            &format!("{{ address = \"2001:db8::{it:x}\", site = \"s{it}\" }}"),
        )
    });
    for policy in
        ["\"nearest\"", "\"fastest\"", "\"score\"", "{ policy = \"geo-map\", default = \"s9\" }"]
    {
        assert_eq!(check(spread.replace("\"hash\"", policy).replace("answers = 64", "")), "");
    }
    assert!(check(service(1001)).contains("more than 1000 endpoints"));
    assert!(
        check(HEAD.to_owned() + &"[[service]]\n".repeat(100_001))
            .contains("more than 100000 services")
    );
    assert!(check(vec![b' '; (64 << 20) + 1]).contains("larger than the limit of 64 MiB"));
    assert!(check(format!("a = {}", "[".repeat(100_000))).starts_with("windrose.toml:1: error"));
}
