//! What configurations mean, and what is reported about faulty ones.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tempfile::TempDir;
use windrose_config::Config;
use windrose_model::{ChangeSet, FieldPath, Model, SteeringRule, parse_name};
use windrose_source::{Files, Problems};

const HEAD: &str = "[server]\nlisten = \"127.0.0.1\"\n[[zone]]\nname = \"example.com\"\nfile = \"example.com.zone\"\n";
const PROBLEMS: &str =
    concat!(env!("CARGO_MANIFEST_DIR"), "/../../../tests/fixtures/configuration-problems.txt");

fn write(dir: &TempDir, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
    let path = dir.path().join(name);
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::fs::write(&path, content).unwrap();
    path
}

/// Returns the problems as they are printed, with paths relative to `dir`.
fn print(dir: &TempDir, mut problems: Problems) -> String {
    problems.sort();
    problems.to_string().replace(&format!("{}/", dir.path().display()), "")
}

fn load(text: impl AsRef<[u8]>) -> (Option<Config>, String) {
    let dir = TempDir::new().unwrap();
    write(&dir, "example.com.zone", "");

    let mut problems = Problems::default();
    let config = Config::load(&write(&dir, "windrose.toml", text), &mut problems);
    (config, print(&dir, problems))
}

fn load_valid(text: impl AsRef<[u8]>) -> Config {
    let (config, problems) = load(text);
    assert_eq!(problems, "");
    config.unwrap()
}

fn problems(text: impl AsRef<[u8]>) -> String {
    load(text).1
}

/// Each case is some lines of TOML, and then the parser's problems with them after `=> `. Problems
/// after `-> ` come from later stages, and are tested in `tests/in-memory`.
#[test]
fn faults_are_reported_with_their_line_and_fix() {
    let run_case = |case: &str| {
        let lines = case.lines().filter(|line| !line.starts_with("=> "));
        let (later, toml): (Vec<_>, Vec<_>) = lines.partition(|line| line.starts_with("-> "));
        let toml = toml.join("\n") + "\n";

        let output = problems(format!("{HEAD}{toml}"));
        let found = output.lines().map(|line| format!("=> {line}\n"));
        let later = later.iter().map(|line| format!("{line}\n"));
        toml + &String::from_iter(found.chain(later))
    };
    let expected = std::fs::read_to_string(PROBLEMS).unwrap();
    let found = Vec::from_iter(expected.split("\n\n").map(run_case)).join("\n");

    if std::env::var_os("UPDATE_PROBLEMS").is_some() {
        return std::fs::write(PROBLEMS, &found).unwrap();
    }
    for (found, expected) in found.split("\n\n").zip(expected.split("\n\n")) {
        assert_eq!(found, expected, "if the change is meant, run this with UPDATE_PROBLEMS=1");
    }
}

#[test]
fn a_violation_has_the_line_of_its_item_even_after_an_unreadable_one() {
    let text = "[server]\nlisten = [\n'nowhere',\n'0.0.0.0',\n'127.0.0.1',\n]\n[forward]\nallow = []\n\
                upstreams = [\n'192.0.2.1',\n'192.0.2.1',\n'0.0.0.0',\n]\n\
                domains.'*.a' = ['192.0.2.1', '192.0.2.1']\ndomains.b = '192.0.2.1'\ndomains.'B.' = '192.0.2.1'";
    let output = problems(text);
    let lines: Vec<_> = output.lines().map(|line| line.split(':').nth(1).unwrap()).collect();
    assert_eq!(lines, ["3", "5", "12", "14", "16"], "{output}");
}

#[test]
fn an_unreadable_value_causes_no_second_error() {
    let key = "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=";
    let zone = "[[zone]]\nname = 'a'\nfile = 'a'\n";
    let cases = [
        zone.to_owned(),
        format!("server = 3\n{zone}"),
        format!("[server]\n{zone}"),
        format!("[server]\nlisten = 'nowhere'\n{zone}"),
        format!("[server]\nlisten = '::1'\nagents = 'nowhere'\n[site.a]\nagents = '{key}'\n{zone}"),
        "[server]\nlisten = '::1'\n[[zone]]\nname = 'a..b'\nfile = 'a'".into(),
        "[server]\nlisten = '::1'\n[[zone]]\nname = 'a'\nfile = 3".into(),
        format!("{HEAD}[[service]]\nname = 'example.com'"),
        format!("{HEAD}[[service]]\nname = 'example.com'\nendpoints = ['192.0.2']"),
        format!("{HEAD}[fleet]\nnats = 'a'"),
        format!("{HEAD}dnssec = true\n[fleet]\nnats = 'a'\nnode = 'a'\nsecret.file = 'none'"),
        format!("{HEAD}[check.a]\ntype = 'icmp'\nfrom = 'fra'"),
        format!("{HEAD}[latency]\nmethods = 'tcp'"),
    ];
    for text in cases {
        let output = problems(&text);
        assert_eq!(output.lines().count(), 1, "{text}\n{output}");
    }
}

#[test]
fn letter_case_and_encoding_make_no_difference() {
    let plain = format!(
        "{HEAD}[check.web]\ntype = \"http\"\n[[service]]\nname = \"xn--bcher-kva.example.com\"\n\
         select = \"failover\"\nttl = 300\ncheck = [\"web\"]\nendpoints = [{{ address = \"2001:db8::1\" }}]\n"
    );
    let expected = load_valid(plain).model.services;
    assert_eq!(expected[0].steering.rules[1], SteeringRule::Constant(300));

    let loose = format!(
        "{HEAD}[Check.WEB]\r\nType = \"HTTP\"\r\n[[SERVICE]]\r\nname = \" Bücher.Example.COM. \"\r\n\
         select = \"Failover\"\r\nTTL = \"5M\"\r\ncheck = \"Web\"\r\nendpoints = [\"2001:DB8:0::1\"]"
    );
    let with_bom = format!("\u{feff}{loose}");
    let utf16 = with_bom.encode_utf16().flat_map(u16::to_be_bytes).collect();
    let with_legacy_comment = [loose.as_bytes(), b" # caf\xe9"].concat();
    for bytes in [with_bom.into(), utf16, with_legacy_comment] {
        assert_eq!(load_valid(bytes).model.services, expected);
    }

    let legacy_value =
        [HEAD.as_bytes(), b"[check.a]\ntype = \"http\"\nexpect = \"caf\xe9\""].concat();
    assert_eq!(
        problems(legacy_value),
        "windrose.toml:8: error: `expect` holds bytes that are not UTF-8; save the file as UTF-8"
    );
}

#[test]
fn an_error_names_the_limit_that_is_exceeded() {
    let service = |count: usize| {
        let endpoints: Vec<_> =
            (0..count).map(|number| format!("'2001:db8::{number:x}'")).collect();
        format!(
            "{HEAD}[[service]]\nname = 'www.example.com'\nendpoints = [{}]",
            endpoints.join(",")
        )
    };
    assert_eq!(problems(service(1000)), "");
    assert!(problems(service(1001)).contains("more than 1000 endpoints"));

    let services = HEAD.to_owned() + &"[[service]]\n".repeat(100_001);
    assert!(problems(services).contains("more than 100000 services"));
    assert!(problems(vec![b' '; (64 << 20) + 1]).contains("larger than the limit of 64 MiB"));
    assert!(problems(format!("a = {}", "[".repeat(100_000))).starts_with("windrose.toml:1: error"));
}

#[test]
fn a_model_with_every_section_survives_a_change_set_in_json() {
    let model = load_valid(include_str!("every-section.toml")).model;
    let empty = Model::new(load_valid(HEAD).model.settings);

    let json = serde_json::to_string(&empty.diff(&model)).unwrap();
    let changes: ChangeSet = serde_json::from_str(&json).unwrap();
    assert_eq!(empty.apply(&changes), Ok(model));
}

#[test]
fn a_field_has_its_own_line_or_that_of_its_nearest_parent() {
    let config = load_valid(format!(
        "{HEAD}[check.Web]\ntype = 'http'\n[site.fra]\n[[service]]\nname = 'www.example.com'\n\
         endpoints = ['192.0.2.1']\nttl = 5\n[geo]\ndatabase = [\n'/a.mmdb',\n'/b.mmdb',\n]"
    ));
    let www = parse_name("www.example.com").unwrap();
    let cases = [
        (FieldPath::admin_tls(), 1),
        (FieldPath::zone(&parse_name("example.com").unwrap()).field("file"), 3),
        (FieldPath::check("web").field("port"), 6),
        (FieldPath::site("fra"), 8),
        (FieldPath::endpoint(&www, &"192.0.2.1".parse().unwrap()), 9),
        (FieldPath::rule(&www, 0), 9),
        (FieldPath::rule(&www, 1), 12),
        (FieldPath::geo_database(1), 16),
        (FieldPath::zone(&www), 0),
        (FieldPath::default(), 0),
    ];
    for (path, line) in cases {
        assert_eq!(config.locate(&path).line, line, "{path}");
    }
}

#[test]
fn a_repeated_service_keeps_the_lines_of_the_first() {
    let service = "[[service]]\nname = 'example.com'\nendpoints = ['192.0.2.1']\n";
    let config = load(format!("{HEAD}{service}{service}")).0.unwrap();

    assert_eq!(config.model.services.len(), 1);
    assert_eq!(config.locate(&FieldPath::service(&config.model.services[0].name)).line, 6);
}

const NODE: &str =
    "[server]\nlisten = '::1'\n[fleet]\nnats = 'a'\nnode = 'a'\nca_file = 'nats.pem'\n";
const SHARED: &str = "[[zone]]\nname = 'a'\nfile = 'a.zone'\n[check.a]\ntype = 'https'\nca_file = 'ca.pem'\n\
                      [check.b]\ntype = 'ftp'\npassword.file = 'secrets/ftp'\n\
                      [[partition]]\nname = 'west'\nnetworks = '10.0.0.0/8'\n";

/// Writes the files that [`NODE`] and [`SHARED`] name.
fn dir_with_named_files() -> TempDir {
    let dir = TempDir::new().unwrap();
    for name in ["a.zone", "ca.pem", "nats.pem", "secrets/ftp"] {
        write(&dir, name, "-----BEGIN ");
    }
    dir
}

fn load_pushed(dir: &TempDir, node: &str, shared: &str) -> (Config, String) {
    let copies = HashMap::from([
        ("shared.toml".into(), write(dir, "blobs/1", shared)),
        ("ca.pem".into(), write(dir, "blobs/2", "-----BEGIN ")),
    ]);
    let files = Files::Bundle(Arc::new(copies));

    let mut problems = Problems::default();
    let node_file = write(dir, "node.toml", node);
    let config = Config::load_pushed(&node_file, Path::new("shared.toml"), files, &mut problems);
    (config.unwrap(), print(dir, problems))
}

#[test]
fn the_inputs_are_the_files_that_were_read() {
    let dir = dir_with_named_files();
    let paths = |names: &[&str]| Vec::from_iter(names.iter().map(|name| dir.path().join(name)));
    let path = write(&dir, "windrose.toml", format!("{NODE}{SHARED}"));

    let mut problems = Problems::default();
    let local = Config::load(&path, &mut problems).unwrap();
    assert_eq!(local.inputs, paths(&["ca.pem", "nats.pem", "secrets/ftp", "windrose.toml"]));

    let (for_push, _) = Config::load_for_push(&path, &mut problems).unwrap();
    assert_eq!(for_push.inputs, paths(&["ca.pem", "windrose.toml"]));
    assert_eq!(print(&dir, problems), "");

    let (pushed, problems) = load_pushed(&dir, NODE, SHARED);
    assert_eq!(
        pushed.inputs,
        paths(&["blobs/1", "blobs/2", "nats.pem", "node.toml", "secrets/ftp"])
    );
    assert_eq!(problems, "");
}

#[test]
fn a_violation_in_a_pushed_configuration_names_the_file_that_has_the_field() {
    let dir = dir_with_named_files();
    let node = format!("{NODE}partition = 'east'\n");
    let (_, problems) = load_pushed(&dir, &node, "[[partition]]\nname = 'west'\nnetworks = '::1'");

    let places: Vec<_> = problems.lines().map(|line| line.split_once(": ").unwrap().0).collect();
    assert_eq!(places, ["node.toml:7", "shared.toml", "shared.toml:3"], "{problems}");
    assert!(problems.contains("there is no zone"));
}
