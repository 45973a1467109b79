//! The text and JSON formats of the log.

use std::process::Command;

use serde_json::Value;
use windrose_harness::{Process, free_port, wait_until};

use crate::assert_contains;
use crate::rig::{Agent, Successors, TestServer, service};

/// A file name with several kinds of line break and a terminal escape, and the same in TOML.
const HOSTILE_NAME: &str = "a\nFORGED\rFORGED\u{85}FORGED\u{2028}FORGED\u{1b}[2K\"}";
const HOSTILE_NAME_TOML: &str = r#""a\nFORGED\rFORGED\u0085FORGED\u2028FORGED\u001b[2K\"}""#;

/// Parses the complete lines of a log, which must all be JSON events.
#[track_caller]
fn parse_events(log: &str) -> Vec<Value> {
    let parse = |line: &str| {
        let event: Value =
            serde_json::from_str(line).unwrap_or_else(|error| panic!("{error}: {line}"));
        humantime::parse_rfc3339(event["timestamp"].as_str().unwrap()).unwrap();
        assert!(event["level"].is_string() && event["message"].is_string(), "{line}");
        event
    };
    log.split_inclusive('\n').filter(|line| line.ends_with('\n')).map(parse).collect()
}

/// Returns how many times a server has logged that it is listening.
fn count_starts(server: &TestServer) -> usize {
    let listen = server.dns.to_string();
    let is_start = |event: &&Value| event["listen"] == listen && event["level"] == "INFO";
    parse_events(&server.log()).iter().filter(is_start).count()
}

#[test]
fn the_json_log_has_top_level_fields_and_survives_an_upgrade() {
    let server = TestServer::new("", &service("", &["192.0.2.1"]));
    let log = server.dir.path().join("log");
    let mut process = Process::spawn(&mut server.command("serve --log-format json"), &log);
    wait_until("the server is ready", || count_starts(&server) == 1);

    let mut successors = Successors::default();
    successors.upgrade(&server);
    assert!(process.wait().success());
    wait_until("the new process logs JSON", || count_starts(&server) == 2);
}

#[test]
fn a_fatal_error_is_logged_as_json() {
    let server = TestServer::new("", &service("tll = 30", &["192.0.2.1"]));

    let events = parse_events(&server.run_failing("serve --log-format json"));

    assert_contains!(events[0]["problem"].as_str().unwrap(), "windrose.toml:", "`tll`");
    let last = events.last().unwrap();
    assert_eq!(last["level"], "ERROR");
    assert_contains!(last["error"].as_str().unwrap(), "1 error");
}

/// Runs an agent that is told to read a missing file with a hostile name, and returns its log.
fn log_hostile_name(format: &str) -> String {
    let agent = Agent::new();
    let config = format!(
        "[agent]\nservers = [{{ address = \"127.0.0.1:{}\", key = \"{}\" }}]\n\
         [[log]]\npath = {HOSTILE_NAME_TOML}\nservice = \"www.example.com\"\n",
        free_port(),
        Agent::new().key
    );
    agent.dir.write("windrose.toml", config);

    let mut command = Command::new(&agent.program);
    command.args(["agent", "--log-format", format]).current_dir(agent.dir.path());
    let process = Process::spawn(&mut command, &agent.dir.path().join("log"));
    agent.wait_for_log("cannot read an access log");

    drop(process);
    agent.dir.read("log")
}

#[test]
fn user_text_cannot_forge_a_line() {
    let text = log_hostile_name("text");
    let json = log_hostile_name("json");

    for log in [&text, &json] {
        let lines: Vec<_> = log.lines().filter(|line| line.contains("FORGED")).collect();
        assert_eq!(lines.len(), 1, "{log}");
        assert!(!log.contains(['\r', '\u{85}', '\u{2028}', '\u{1b}']), "{log:?}");
    }
    assert_contains!(text, r"a\nFORGED\u000dFORGED\u0085FORGED\u2028FORGED\u001b[2K");

    let events = parse_events(&json);
    let path = events.iter().find_map(|event| event["path"].as_str()).unwrap();
    assert!(path.ends_with(HOSTILE_NAME), "{path:?}");
}
